"""Where the reverse diffusion stops."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .ensemble import Scalar

_WIDEST = 0.95


def default_bandwidth(total: int, n: int, d: int) -> float:
    """N^(−1/4), widened until about four of a block's n particles lie within the kernel's reach.

    A kernel of width σ covers about nσᵈ particles. Below one, each point is drawn to a single
    particle, the map is nearly a step function, and gradients grow without bound along a series.
    """
    for_neighbours = min((4 / n) ** (1 / d), 1)
    signal = (1 - total**-0.5) * (1 - for_neighbours**2)
    return min(math.sqrt(1 - signal), _WIDEST)


def needed_ess(z: Float[Array, "n d"], log_weights: Float[Array, " n"], in_blocks: bool) -> Scalar:
    """Below this effective sample size, the new particles are close to draws from the reference.

    In one dimension the flow keeps the points in order, and needs far fewer. Blocks take that risk
    only to keep modes apart: where the dynamics expand, they are as unstable as one block alone.
    """
    cautious = 4.0 * z.shape[1] + 12
    if z.shape[1] > 1:
        return cautious
    return 2.0 if not in_blocks else 1 + (cautious - 1) * _one_mode(z[:, 0], jnp.exp(log_weights))


def _one_mode(z: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Falls from 1 to 0 with the evidence that standardised values have several modes."""
    # Skewness² less excess kurtosis is 0 for a Gaussian, to within √(24 / ESS), and 2 for two
    # points. It is negative for heavy tails.
    squares = weights * z**2
    flatness = jnp.sum(squares * z) ** 2 + 3 - jnp.sum(squares * z**2)
    score = jnp.clip(flatness, 0, 3) ** 2 / (24 * jnp.sum(weights**2))
    return 1 / (1 + score**2)


def contraction(ess: Scalar, needed: Scalar, n: int, bandwidth: float) -> Scalar:
    """A factor a for the particles that widens the bandwidth where the weights are uneven.

    Stopping at αaz + σξ, and rescaling to unit variance, is the same as stopping earlier. So the
    bandwidth can follow the effective sample size, though the solver's grid is fixed.
    """
    extra_noise = (needed * (1 / ess - 1 / n)) ** 2
    return (1 + extra_noise * (1 / bandwidth**2 - 1)) ** -0.5
