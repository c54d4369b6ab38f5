"""The Ornstein–Uhlenbeck process, in terms of its step over one unit of time."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._distributions.built_in import Normal
from .._numerics.roots import safe_sqrt


def stationary_scale(persistence: Array, scale: Array) -> Array:
    return scale / jnp.sqrt((1 - persistence) * (1 + persistence))


def revert(
    x: Array, centre: ArrayLike, persistence: Array, scale: Array, dt: Float[Array, ""]
) -> Normal:
    """The state after `dt`, if a unit step is centre + persistence (x − centre) + N(0, scale²)."""
    log_decay = dt * jnp.log(persistence)
    root = safe_sqrt(-jnp.expm1(2 * log_decay))
    mean = x + jnp.expm1(log_decay) * (x - centre)
    return Normal(mean, stationary_scale(persistence, scale) * root)
