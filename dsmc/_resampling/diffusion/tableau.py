"""A solver's whole run on the Ornstein–Uhlenbeck flow, as a table for the native kernel.

The drift is linear in the point u and in its denoised point D. So a solver that evaluates it once
a step is a linear recurrence. The Diffrax solvers define it, and tests hold this to those.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core import loops
from .ensemble import Ensemble
from .schedule import Schedule
from .solvers import (
    AbstractExponentialSolver,
    AdamsBashforth,
    EulerMaruyama,
    JentzenKloeden,
    LordRougemont,
    Tweedie,
)


class Stage(NamedTuple):
    """The coefficients of one step, for each coordinate, in the order of native/flow_problem.h.

    D is the mean of z under the logits log w + gain·u·z − curvature·z²/2. The drift is
    f = pull·D + push·u. The next point is keep·u + step·f + last_step·(the last f) + a kick.
    """

    gain: ArrayLike
    curvature: ArrayLike
    pull: ArrayLike
    push: ArrayLike
    keep: ArrayLike
    step: ArrayLike
    last_step: ArrayLike


def _phi(z: np.ndarray) -> np.ndarray:
    return np.expm1(z) / z


# From the step h, the coefficients of u, of the drift, and of the noise's increment.
_STEPS = {
    EulerMaruyama: lambda h: (1, h, 1),
    AdamsBashforth: lambda h: (1, h, 1),
    JentzenKloeden: lambda h: (np.exp(h), np.expm1(h), np.sqrt(_phi(2 * h))),
    LordRougemont: lambda h: (np.exp(h), np.exp(h) * h, np.exp(h)),
    Tweedie: lambda h: (np.exp(h), np.exp(h) * h * _phi(-2 * h), np.sqrt(_phi(-2 * h))),
}


def has_tableau(schedule: Schedule) -> bool:
    return type(schedule.solver) in _STEPS


def tableau(schedule: Schedule, d: int) -> tuple[Float[Array, "k 7 d"], Float[np.ndarray, "k 1 1"]]:
    """Each step's `Stage`, and the factor that turns its Brownian increment into its kick."""
    dtype, grid = schedule.grid.dtype, schedule.grid.astype(float)[:, None]
    h, times = np.diff(grid, axis=0), schedule.start - grid[:-1]
    keep, step, kick = _STEPS[type(schedule.solver)](h)
    lead = np.zeros_like(h)
    if type(schedule.solver) is AdamsBashforth:
        lead[1:] = h[1:] ** 2 / (2 * h[:-1])
    if schedule.in_angle:
        # The first α must be exactly 0, which the cosine of a rounded π/2 is not.
        pace = schedule.pace
        alpha = jnp.sin(pace * grid[:-1].astype(dtype))
        sigma = jnp.sin(schedule.stop + pace * times.astype(dtype))
        gain, pull, push = alpha / sigma**2, pace / sigma, -pace * alpha / sigma
    else:
        alpha, variance = np.exp(-times), -np.expm1(-2 * times)
        gain, multiple = alpha / variance, 1 + schedule.stochastic
        # An exponential solver has the drift's linear part in `keep`.
        linear = not isinstance(schedule.solver, AbstractExponentialSolver)
        pull, push = multiple * gain, linear - multiple / variance
    stage = Stage(gain, gain * alpha, pull, push, keep, step + lead, -lead)
    table = jnp.stack([jnp.broadcast_to(jnp.asarray(x, dtype), (len(h), d)) for x in stage], 1)
    return table, np.broadcast_to(2**0.5 * kick, h.shape)[:, None].astype(dtype)


def follow(
    z: Float[Array, "n d"],
    log_weights: Float[Array, " n"],
    start: Float[Array, "n d"],
    table: Float[Array, "k 7 d"],
    kicks: Float[Array, "kicked n d"],
) -> Float[Array, "n d"]:
    """Takes the table's steps, as native/flow.h does. An ODE has no `kicks`."""
    ensemble = Ensemble(z, log_weights)

    def advance(carry: tuple[Array, Array], given: tuple[Array, Array | None]) -> tuple:
        (u, last), (row, kick) = carry, given
        stage = Stage(*row[:, None])
        drift = stage.pull * ensemble.attend(u, stage.gain, stage.curvature) + stage.push * u
        u = stage.keep * u + stage.step * drift + stage.last_step * last
        return (u if kick is None else u + kick, drift), None

    stages = table, kicks if len(kicks) else None
    return loops.scan(advance, loops.varying_with((start, 0 * start), ensemble), stages)[0][0]
