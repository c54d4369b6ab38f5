"""Work on all pairs of particles, a block of rows at a time and a share for each device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, PyTree


def split_rows(rows: PyTree, most: int) -> PyTree:
    """Reshapes (n, …) to (blocks, size, …), with size ≤ `most`. The last row pads the end."""
    n = len(jax.tree.leaves(rows)[0])
    blocks = -(-n // most)
    size = -(-n // blocks)

    def split(x: jax.Array) -> jax.Array:
        padding = jnp.broadcast_to(x[-1:], (blocks * size - n, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(blocks, size, *x.shape[1:])

    return jax.tree.map(split, rows)


def join_rows(blocks: PyTree, n: int) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:n], blocks)


def deal(rows: PyTree, most: int) -> tuple[PyTree, Bool[np.ndarray, "size blocks"]]:
    """Deals (n, …) like cards into the columns of (size, blocks, …), with size ≤ `most`.

    Also says which places are real. The last row pads the rest, at most one in a column.
    """
    n = len(jax.tree.leaves(rows)[0])
    blocks = -(-n // most)
    size = -(-n // blocks)

    def lay_out(x: jax.Array) -> jax.Array:
        if size * blocks > n:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (size * blocks - n, *x.shape[1:]))])
        return x.reshape(size, blocks, *x.shape[1:])

    return jax.tree.map(lay_out, rows), np.arange(size * blocks).reshape(size, blocks) < n


def map_rows(
    function: Callable[[PyTree, PyTree], PyTree],
    rows: PyTree,
    shared: PyTree,
    *,
    mesh: Mesh | None = None,
    block_size: int = 128,
) -> PyTree:
    """Stacks `function(row, shared)` over the rows. Its gradient, too, holds one block at a time.

    With a mesh, every traced array that `function` uses must come through its arguments.
    """

    def local(rows: PyTree, shared: PyTree) -> PyTree:
        n = len(jax.tree.leaves(rows)[0])
        block = jax.checkpoint(jax.vmap(lambda row: function(row, shared)))  # pyright: ignore[reportPrivateImportUsage]
        if n <= block_size:
            return block(rows)
        return join_rows(jax.lax.map(block, split_rows(rows, block_size)), n)

    return on_own_rows(local, mesh)(rows, shared)


def on_own_rows(
    function: Callable[[PyTree, PyTree], PyTree], mesh: Mesh | None
) -> Callable[[PyTree, PyTree], PyTree]:
    """Has each device call `function(rows, shared)` on its own share of the rows."""
    if mesh is None:
        return function
    own = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(own, PartitionSpec()), out_specs=own, check_vma=False
    )


def with_automatic_axes(mesh: Mesh) -> Mesh:
    """Leaves the layout of a model's own arrays to the compiler."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def shard(rows: PyTree, mesh: Mesh | None) -> PyTree:
    """Asks that the first axis of each leaf be divided among the mesh's devices."""
    if mesh is None:
        return rows
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return jax.lax.with_sharding_constraint(rows, sharding)
