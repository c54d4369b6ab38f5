"""Solves on a fixed grid, by each of the ways that the solve can be differentiated."""

from typing import Literal

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

Adjoint = (
    Literal["scan", "recursive_checkpoint", "direct", "forward", "backsolve"] | dfx.AbstractAdjoint
)

ADJOINTS = {
    "scan": None,
    "recursive_checkpoint": dfx.RecursiveCheckpointAdjoint(),
    "direct": dfx.DirectAdjoint(),
    "forward": dfx.ForwardMode(),
    "backsolve": dfx.BacksolveAdjoint(),
}


def as_diffrax(adjoint: Adjoint) -> dfx.AbstractAdjoint | None:
    """`None` stands for the plain scan."""
    found = ADJOINTS[adjoint] if isinstance(adjoint, str) else adjoint
    if isinstance(found, dfx.BacksolveAdjoint) and "solver" not in found.kwargs:
        # Diffrax would reuse the forward solver, whose linear part is not the adjoint system's.
        return dfx.BacksolveAdjoint(solver=dfx.Heun(), **found.kwargs)
    return found


def allows_forward_mode(adjoint: Adjoint) -> bool:
    return isinstance(as_diffrax(adjoint), dfx.ForwardMode | dfx.DirectAdjoint)


def solve(
    terms: PyTree,
    solver: dfx.AbstractSolver,
    adjoint: Adjoint,
    grid: Float[np.ndarray, " points"],
    y0: Float[Array, "n d"],
    first_terms: PyTree = None,
) -> Float[Array, "n d"]:
    """The state at the grid's end. `first_terms` may stand in for `terms` over the first step."""
    found = as_diffrax(adjoint)
    if found is None:
        return _scan(terms, solver, jnp.asarray(grid), y0, first_terms)

    def run(terms: PyTree, y0: Array) -> Array:
        solution = dfx.diffeqsolve(
            terms,
            solver,
            jnp.asarray(grid[0]),
            jnp.asarray(grid[-1]),
            None,
            y0,
            stepsize_controller=_GridSteps(jnp.asarray(grid)),
            adjoint=found,
            max_steps=len(grid) - 1,  # the checkpointed loops are sized by it
            throw=False,
        )
        return solution.ys[0]  # pyright: ignore[reportOptionalSubscript]

    if isinstance(found, dfx.RecursiveCheckpointAdjoint):
        # Otherwise its loop fails under vmap(grad(cond)), as in adaptive resampling of a batch.
        run = eqx.filter_checkpoint(run)
    return run(terms, y0)


def _scan(
    terms: PyTree, solver: dfx.AbstractSolver, grid: Array, y0: Array, first_terms: PyTree
) -> Array:
    def step(carry: tuple[Array, PyTree], times: tuple[Array, Array], terms: PyTree = terms):
        y, _, _, state, _ = solver.step(terms, *times, carry[0], None, carry[1], False)
        return (y, state), None

    carry = y0, solver.init(terms, grid[0], grid[1], y0, None)
    if first_terms is not None:
        carry, _ = step(carry, (grid[0], grid[1]), first_terms)
        grid = grid[1:]
    return jax.lax.scan(step, carry, (grid[:-1], grid[1:]))[0][0]


class _GridSteps(dfx.AbstractStepSizeController):
    """`StepTo` without its run-time checks, which misfire under vmap(grad(cond))."""

    grid: Float[Array, " points"]

    def wrap(self, direction: ArrayLike) -> "_GridSteps":
        return _GridSteps(jnp.where(direction == 1, self.grid, -self.grid[::-1]))

    def init(self, *args: object, **kwargs: object) -> tuple[Array, Array]:
        return self.grid[1], jnp.asarray(2)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t0: Array,
        t1: Array,
        y0: PyTree,
        y1: PyTree,
        args: PyTree,
        error: PyTree,
        order: PyTree,
        index: Array,
    ) -> tuple[bool, Array, Array, bool, Array, dfx.RESULTS]:
        following = self.grid.at[index].get(mode="clip").astype(t1.dtype)
        return True, t1, following, False, index + 1, dfx.RESULTS.successful
