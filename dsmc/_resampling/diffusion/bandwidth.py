"""Where the reverse diffusion stops."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .ensemble import Ensemble, Level

_WIDEST = 0.95
# A bandwidth below this would gain nothing, since the solver's last steps are wider.
_NARROWEST = 0.002


def default_bandwidth(total: int, n: int, d: int) -> float:
    """N^(−1/4), widened until about four of a block's n particles lie within the kernel's reach.

    A kernel of width σ covers about nσᵈ particles. Below one, each point is drawn to a single
    particle, the map is nearly a step function, and gradients grow without bound along a series.
    """
    for_neighbours = min((4 / n) ** (1 / d), 1)
    signal = (1 - total**-0.5) * (1 - for_neighbours**2)
    return min(math.sqrt(1 - signal), _WIDEST)


def stopping_angle(ensemble: Ensemble, total: int, precision: Level) -> Float[Array, "..."]:
    """The angle φ whose sine is the bandwidth, for all or one block of `total` particles.

    Uneven weights add to the default's tan² φ, and a narrow direction's `precision` to its inverse.
    """
    n, d = ensemble.z.shape
    # Below this effective sample size, the new particles are close to draws from the reference.
    # In one dimension the flow keeps the points in order, and needs far fewer. Blocks cannot take
    # that risk: where the dynamics expand, they are as unstable as one block alone.
    needed = 2 if d == 1 and n == total else 4 * d + 12
    uneven = needed * (jnp.sum(jnp.exp(2 * ensemble.log_weights)) - 1 / n)
    broad = 1 / (default_bandwidth(total, n, d) ** -2 - 1) + uneven**2
    return jnp.arctan(jnp.sqrt(1 / (1 / broad + precision) + _NARROWEST**2))
