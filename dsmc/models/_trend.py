"""A level and a damped slope over any length of time, in terms of their step over one unit."""

import functools
import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions.built_in import Normal
from .._distributions.coupled import CoupledNormals
from .._numerics.roots import safe_sqrt
from ._reverting import revert

_Scalar = Float[Array, ""]
# Highest power first: of the means over (0, x) of (1 − e⁻ˢ) / x, and of its square.
_POWERS = range(17, -1, -1)
_FIRST_SERIES = [(-1) ** k / math.factorial(k + 2) for k in _POWERS]
_SECOND_SERIES = [(-1) ** k * (2 ** (k + 2) - 2) / math.factorial(k + 3) for k in _POWERS]


def move_trend(
    level: _Scalar,
    slope: _Scalar,
    damping: _Scalar,
    level_scale: _Scalar,
    slope_scale: _Scalar,
    dt: _Scalar,
) -> CoupledNormals:
    """Exactly what `dt` unit steps give, in each of which the slope is added and then damped."""
    rate = -jnp.log(damping)
    reach = lambda t: jnp.expm1(-rate * t) / jnp.expm1(-rate)
    # What the slope's noise adds on the way, in units of its variance over one step.
    shared = reach(dt) * reach(dt - 1) * damping / (1 + damping)
    spread = _mean_excess(rate, dt) - _mean_excess(rate, jnp.ones_like(dt))
    added = jnp.where(dt == 1, 0, spread * dt * 2 * rate / -jnp.expm1(-2 * rate))
    kept = jnp.expm1(-2 * rate * dt) / jnp.expm1(-2 * rate)
    # Within one step, no noises add up to the step's if the level's own is too small beside the
    # slope's. The two then fade to being independent.
    own = level_scale**2 * dt
    lacking = slope_scale**2 * (shared**2 / jnp.where(dt > 0, kept, 1) - added)
    fails = (dt < 1) & (lacking > own)
    weight = slope_scale**2 * jnp.where(fails, own / jnp.where(fails, lacking, 1), 1) ** 2
    parts = {
        "level": Normal(level + reach(dt) * slope, safe_sqrt(jnp.maximum(own + weight * added, 0))),
        "slope": revert(slope, 0.0, damping, slope_scale, dt),
    }
    return CoupledNormals(parts, ("level", "slope"), weight * shared)


def _mean_excess(rate: _Scalar, t: _Scalar) -> _Scalar:
    """The mean over (0, t) of r² − r, where r is how far a unit slope has carried the level."""
    x = rate * t
    # The closed forms cancel where the damping is slight.
    small, large = jnp.where(x < 1, x, 0), jnp.where(x < 1, 1, x)
    series = lambda terms: functools.reduce(lambda total, term: total * small + term, terms)
    first = (large + jnp.expm1(-large)) / large**2
    second = (large + 2 * jnp.expm1(-large) - jnp.expm1(-2 * large) / 2) / large**3
    first, second = (
        jnp.where(x < 1, series(terms), closed)
        for terms, closed in ((_FIRST_SERIES, first), (_SECOND_SERIES, second))
    )
    length = x / -jnp.expm1(-rate)
    return length * (length * second - first)
