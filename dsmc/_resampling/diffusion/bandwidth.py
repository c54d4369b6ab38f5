"""Where the reverse diffusion stops."""

import math

from jaxtyping import Array, Float

_WIDEST = 0.95


def default_bandwidth(total: int, n: int, d: int) -> float:
    """N^(−1/4), widened until about four of a block's n particles lie within the kernel's reach.

    A kernel of width σ covers about nσᵈ particles. Below one, each point is drawn to a single
    particle, the map is nearly a step function, and gradients grow without bound along a series.
    """
    for_neighbours = min((4 / n) ** (1 / d), 1)
    signal = (1 - total**-0.5) * (1 - for_neighbours**2)
    return min(math.sqrt(1 - signal), _WIDEST)


def needed_ess(d: int) -> int:
    """Below this effective sample size, the new particles are close to draws from the reference."""
    # In one dimension the flow keeps the points in order, and so needs far fewer.
    return 2 if d == 1 else 4 * d + 12


def contraction(ess: Float[Array, ""], needed: int, n: int, bandwidth: float) -> Float[Array, ""]:
    """A factor a for the particles that widens the bandwidth where the weights are uneven.

    Stopping at αaz + σξ, and rescaling to unit variance, is the same as stopping earlier. So the
    bandwidth can follow the effective sample size, though the solver's grid is fixed.
    """
    extra_noise = (needed * (1 / ess - 1 / n)) ** 2
    return (1 + extra_noise * (1 / bandwidth**2 - 1)) ** -0.5
