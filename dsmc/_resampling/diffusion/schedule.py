"""How one reverse diffusion is to be solved, once the particles' size is known."""

import dataclasses

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from . import adjoints
from .ensemble import Level
from .semilinear import Time


class Clock(eqx.Module):
    """Turns a solver's time, which rises from 0, into the diffusion's, which falls from `start`."""

    start: float = eqx.field(static=True)
    # The score is singular at time 0, where a solver's last stage may ask for it.
    earliest: float = eqx.field(static=True)

    def __call__(self, t: Time, like: Array) -> Float[Array, ""]:
        return jnp.maximum(self.start - jnp.asarray(t, like.dtype), self.earliest)


@dataclasses.dataclass(frozen=True)
class Schedule:
    solver: dfx.AbstractSolver
    adjoint: adjoints.Adjoint
    start: float
    grid: Float[np.ndarray, " points"]
    in_angle: bool
    stochastic: bool
    quasi_random: bool
    # In angle, the grid cannot follow the particles. So each coordinate keeps its own pace, and has
    # reached this angle when the clock shows 0.
    stop: Level = 0.0
    # The coordinates of `stop`, as the columns of a rotation, if they are not the particles' own.
    axes: Float[Array, "d d"] | None = None

    @property
    def pace(self) -> Level:
        return 1 - self.stop / self.start

    @property
    def clock(self) -> Clock:
        return Clock(self.start, earliest=float(self.grid[-1] - self.grid[-2]) / 2)

    def solve(self, terms: PyTree, y0: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return adjoints.solve(terms, self.solver, self.adjoint, jnp.asarray(self.grid), y0)
