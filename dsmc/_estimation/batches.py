"""Runs one compiled program over any number of starts, grid points or chains."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from .._numerics.blocks import with_automatic_axes
from .._numerics.compiling import on_cpu
from .._training.devices import over_devices, over_rows
from .._training.storage.migrations import Journal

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
        cls, num_rows: int, particles: int, mesh: Mesh | None, journal: Journal | None = None
    ) -> "Batches":
        """For rows that each filter this many `particles`."""
        devices = 1 if mesh is None else mesh.size
        limit = _CPU_PARTICLES if on_cpu() else _ACCELERATOR_PARTICLES
        each = math.ceil(num_rows / devices)
        # A divisor, so that no filter runs only as padding.
        fitting = [k for k in range(1, min(each, limit // particles) + 1) if each % k == 0]
        return cls(devices * max(fitting, default=1), mesh and with_automatic_axes(mesh), journal)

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
    def share(given: tuple, batch: tuple) -> PyTree:
        one = lambda row, index: (None, function(given[0], row, jr.fold_in(given[1], index)))
        return over_rows(one, batch)

    return over_devices(share, (shared, key), batch, mesh)[1]
