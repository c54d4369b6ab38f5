"""The Ornstein–Uhlenbeck process, in terms of its step over one unit of time."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._distributions.built_in import Normal


def stationary_scale(persistence: Array, scale: Array) -> Array:
    return scale / jnp.sqrt((1 - persistence) * (1 + persistence))


def revert(
    x: Array, centre: ArrayLike, persistence: Array, scale: Array, dt: Float[Array, ""]
) -> Normal:
    """The state after `dt`, if a unit step is centre + persistence (x − centre) + N(0, scale²)."""
    log_decay = dt * jnp.log(persistence)
    renewed = -jnp.expm1(2 * log_decay)
    # The root's derivative is infinite at dt = 0.
    root = jnp.where(dt == 0, 0, jnp.sqrt(jnp.where(dt == 0, 1, renewed)))
    mean = x + jnp.expm1(log_decay) * (x - centre)
    return Normal(mean, stationary_scale(persistence, scale) * root)
