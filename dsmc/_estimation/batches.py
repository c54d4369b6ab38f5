"""Runs one compiled program over any number of starts, grid points or chains."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PRNGKeyArray, PyTree

from .._numerics.blocks import with_automatic_axes
from .journal import Journal

# How many particles to vectorise at once. Beyond this a CPU gains nothing, and needs more memory.
_CPU_PARTICLES, _ACCELERATOR_PARTICLES = 2**12, 2**18


@dataclasses.dataclass(frozen=True)
class Batches:
    """Cuts rows into batches of one size, and shards each batch over the mesh."""

    size: int
    mesh: Mesh | None
    journal: Journal | None = None

    @classmethod
    def plan(
        cls,
        num_rows: int,
        particles_per_row: int,
        mesh: Mesh | None,
        journal: Journal | None = None,
    ) -> "Batches":
        devices = 1 if mesh is None else mesh.size
        limit = _CPU_PARTICLES if jax.default_backend() == "cpu" else _ACCELERATOR_PARTICLES
        each = math.ceil(num_rows / devices)
        # A divisor, so that no filter runs only as padding.
        fitting = [
            k for k in range(1, each + 1) if each % k == 0 and k * particles_per_row <= limit
        ]
        mesh = None if mesh is None else with_automatic_axes(mesh)
        return cls(devices * max(fitting, default=1), mesh, journal)

    def map(self, function: Callable, shared: PyTree, rows: PyTree, key: PRNGKeyArray) -> PyTree:
        """Stacks `function(shared, row, key)` in NumPy. Each row has a key of its own."""
        count, parts = len(jax.tree.leaves(rows)[0]), []
        for start in range(0, count, self.size):
            index = np.minimum(np.arange(start, start + self.size, dtype=np.int32), count - 1)
            batch = jax.tree.map(lambda x, index=index: x[index], rows)
            run = functools.partial(_run, function, shared, (batch, index), key, self.mesh)
            name = function.__name__
            parts.append(self.journal.recall(name, batch, run) if self.journal else run())
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


@eqx.filter_jit
def _run(
    function: Callable, shared: PyTree, batch: PyTree, key: PRNGKeyArray, mesh: Mesh | None
) -> PyTree:
    arrays, static = eqx.partition((shared, key), eqx.is_array)

    def local(arrays: PyTree, batch: PyTree) -> PyTree:
        shared, key = eqx.combine(arrays, static)
        one = lambda row, index: function(shared, row, jr.fold_in(key, index))
        if len(batch[1]) == 1:
            # Under `vmap`, adaptive resampling would pay for the resampler at every step.
            return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], batch)))
        return jax.vmap(one)(*batch)

    if mesh is None:
        return local(arrays, batch)
    gathered = lambda *args: jax.lax.all_gather(local(*args), mesh.axis_names, tiled=True)
    whole, own = PartitionSpec(), PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, own), out_specs=whole, check_vma=False
    )(arrays, batch)
