"""Solves on a fixed grid, by each of the ways that the solve can be differentiated."""

from typing import Literal

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._distributions.sde import scan_solve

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


def solve(
    terms: PyTree, solver: dfx.AbstractSolver, adjoint: Adjoint, grid: Array, y0: Array
) -> Array:
    """The state at the grid's end."""
    if (found := as_diffrax(adjoint)) is None:
        return scan_solve(terms, solver, grid, y0)

    def run(terms: PyTree, y0: Array) -> Array:
        solution: PyTree = dfx.diffeqsolve(
            terms,
            solver,
            grid[0],
            grid[-1],
            None,
            y0,
            stepsize_controller=_GridSteps(grid),
            adjoint=found,
            max_steps=len(grid) - 1,  # the checkpointed loops are sized by it
            throw=False,
        )
        return solution.ys[0]

    if isinstance(found, dfx.RecursiveCheckpointAdjoint):
        # Otherwise its loop fails under vmap(grad(cond)), as in adaptive resampling of a batch.
        run = eqx.filter_checkpoint(run)
    return run(terms, y0)


class _GridSteps(dfx.AbstractStepSizeController):
    """`StepTo` without its run-time checks, which misfire under vmap(grad(cond))."""

    grid: Float[Array, " points"]

    def wrap(self, direction: ArrayLike) -> "_GridSteps":
        return _GridSteps(jnp.where(direction == 1, self.grid, -self.grid[::-1]))

    def init(self, *args: object, **kwargs: object) -> tuple[Array, Array]:
        return self.grid[1], jnp.asarray(2)

    def adapt_step_size(self, *args: PyTree, **kwargs: PyTree) -> tuple:
        _, t1, *_, index = args
        following = self.grid.at[index].get(mode="clip").astype(t1.dtype)
        return True, t1, following, False, index + 1, dfx.RESULTS.successful
