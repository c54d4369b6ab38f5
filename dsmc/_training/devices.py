"""Shards a batch over devices, which may belong to several processes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._numerics.random import is_key


def over_devices(
    function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    shared: PyTree,
    rows: PyTree,
    mesh: Mesh | None,
) -> tuple[PyTree, PyTree]:
    """Calls `function` on each device's own rows. Sums its first outputs and joins its second."""
    if mesh is None:
        return function(shared, rows)
    arrays, static = eqx.partition(shared, eqx.is_array)
    axes = mesh.axis_names

    def local(arrays: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        total, each = function(eqx.combine(arrays, static), rows)
        return jax.lax.psum(total, axes), jax.lax.all_gather(each, axes, tiled=True)

    whole, own = PartitionSpec(), PartitionSpec(axes)
    shard = jax.shard_map(in_specs=(whole, own), out_specs=whole, mesh=mesh, check_vma=False)
    return shard(local)(arrays, rows)


def over_rows(function: Callable, rows: tuple) -> tuple[PyTree, PyTree]:
    """Calls `function(*row)` on each row. Sums its first outputs and stacks its second."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        # Under `vmap`, adaptive resampling would pay for the resampler at every step.
        total, each = function(*jax.tree.map(lambda x: x[0], rows))
        return total, jax.tree.map(lambda x: x[None], each)
    terms, each = jax.vmap(function)(*rows)
    return jax.tree.map(lambda x: x.sum(axis=0), terms), each


def replicate(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Copies each array to every device. Each process must hold the same values."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec())
    return _move(tree, lambda x: jax.make_array_from_callback(x.shape, sharding, lambda _: x))


def localise(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Undoes `replicate`, without communicating with other processes."""
    return tree if mesh is None else _move(tree, jnp.asarray)


def is_first_process(mesh: Mesh | None) -> bool:
    """Whether this process is the one that prints and writes."""
    return mesh is None or jax.process_index() == min(d.process_index for d in mesh.devices.flat)


def gather_numbers(number: int, mesh: Mesh | None) -> list[int]:
    """Waits for each of the mesh's processes, and returns the numbers that they gave."""
    if mesh is None or not mesh.is_multi_process:
        return [number]
    own, whole = (NamedSharding(mesh, PartitionSpec(axes)) for axes in (mesh.axis_names, None))
    numbers = jax.make_array_from_callback((mesh.size,), own, lambda _: np.full(1, number, "int32"))
    return np.asarray(jax.jit(jnp.asarray, out_shardings=whole)(numbers)).tolist()


def to_numpy(leaf: PyTree) -> np.ndarray:
    return np.asarray(jr.key_data(leaf) if is_key(leaf) else leaf)


def from_numpy(array: np.ndarray, like: PyTree, put: Callable = jnp.asarray) -> Array:
    """Undoes `to_numpy`, giving the dtype of `like`."""
    if is_key(like):
        return jr.wrap_key_data(put(array), impl=jr.key_impl(like))
    return put(array.astype(jax.dtypes.canonicalize_dtype(like.dtype)))


def _move(tree: PyTree, put: Callable[[np.ndarray], Array]) -> PyTree:
    one = lambda x: from_numpy(to_numpy(x), x, put) if isinstance(x, jax.Array) else x
    return jax.tree.map(one, tree)
