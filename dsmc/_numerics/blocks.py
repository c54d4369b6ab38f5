"""Work on all pairs of particles, a block of rows at a time and a share for each device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, PyTree

from .compiling import on_cpu

# An accelerator needs large blocks to keep it busy. An array of this many floats takes 256 MB.
_ACCELERATOR_NUMBERS = 2**26


def recomputed(function: Callable) -> Callable:
    """The backward pass runs `function` again, and so keeps only its arguments."""
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, most: int, width: int) -> PyTree:
    """Applies `function` to a block of rows at a time. So does its gradient.

    On a CPU a block has at most `most` rows. Elsewhere it may have more, at `width` numbers each.
    """
    most = most if on_cpu() else max(most, _ACCELERATOR_NUMBERS // max(width, 1))
    if (n := len(jax.tree.leaves(rows)[0])) <= most:
        return recomputed(function)(rows)
    blocks = jax.tree.map(lambda x: x.swapaxes(0, 1), deal(rows, most)[0])
    join = lambda x: x.swapaxes(0, 1).reshape(len(x) * x.shape[1], *x.shape[2:])[:n]
    return jax.tree.map(join, jax.lax.map(recomputed(function), blocks))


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
        width = sum(map(np.size, jax.tree.leaves(shared)))
        return map_blocks(jax.vmap(lambda row: function(row, shared)), rows, block_size, width)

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
