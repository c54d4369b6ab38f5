"""Where the reverse diffusion stops, and how the blur that is left is taken off."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .ensemble import Ensemble

_WIDEST = 0.95
# Keeps the derivative of √r bounded where one particle has all the attention.
_LEAST_SLOPE = 1e-3


def default_bandwidth(total: int, n: int, d: int) -> float:
    """N^(−1/4), widened until about four of a block's n particles lie within the kernel's reach.

    A kernel of width σ covers about nσᵈ particles. Below one, each point is drawn to a single
    particle, the map is nearly a step function, and gradients grow without bound along a series.
    """
    for_neighbours = min((4 / n) ** (1 / d), 1)
    signal = (1 - total**-0.5) * (1 - for_neighbours**2)
    return min(math.sqrt(1 - signal), _WIDEST)


def default_sharpening(total: int, n: int, bandwidth: float) -> float:
    """Leaves half the variance of a blur of N^(−1/4). With less, gradients grow heavy tails."""
    share = max(1 - total**-0.5 / (2 * bandwidth**2), 0)
    # A block has few neighbours whatever N is. In seven dimensions, a share near 1 made the
    # gradient of the Dhaka cholera model 10⁸ and more, where this keeps it near 10².
    return share if n == total else min(share, 1 - bandwidth**2)


def with_moments(
    ensemble: Ensemble, u: Float[Array, "n d"], bandwidth: float
) -> Float[Array, "n 3*d+1"]:
    """Each point, its attention's means of z and z², and its sum of squared attention."""
    variance = bandwidth**2
    alpha, z = math.sqrt(1 - variance), ensemble.z
    moments = ensemble.expect(jnp.concatenate([z, z**2], axis=1), u, alpha, variance)
    return jnp.concatenate([u, moments, u[:, :1] * 0], axis=1)


def sharpen(end: Float[Array, "n columns"], bandwidth: float, share: float) -> Float[Array, "n d"]:
    """Finishes the flow in one step, which is exact if the particles are locally Gaussian.

    For a Gaussian of any mean and variance, the flow takes u to D + c·(u/α − D). Here D is the
    denoised point, c = √r / (1 + √r), and r = α² Var(z | u)/σ² is the slope of αD in u. So a narrow
    mode gets its own width back, and a particle set that matches the reference is left as it is.
    """
    variance = bandwidth**2
    alpha = math.sqrt(1 - variance)
    u, denoised, second = jnp.split(end[:, :-1], 3, axis=1)
    slopes = alpha**2 / variance * jnp.maximum(second - denoised**2, 0)
    # One slope for all points is smoother than each point's own. The few points between two
    # modes have huge slopes, so the average is taken on a bounded scale.
    slope = 1 / jnp.mean(1 / (1 + slopes), axis=0, keepdims=True) - 1
    root = jnp.sqrt(slope + _LEAST_SLOPE * alpha**2)
    return u + share * (denoised + root / (1 + root) * (u / alpha - denoised) - u)
