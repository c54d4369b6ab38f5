"""Takes off the blur that the bandwidth leaves, where the particles resolve a narrow mode."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .ensemble import Ensemble, Scalar

# A kernel wider than this covers the whole particle set, and so resolves no mode.
_WIDEST = 0.8
# Keeps the derivative of √r bounded where one particle has all the attention.
LEAST_SLOPE = 1e-3
# A Gaussian's slope below this share of its usual one is too small to compare with.
LEAST_EXPECTED = 0.02


def default_sharpening(total: int, bandwidth: float) -> float:
    """Leaves 0.3 of the variance of a blur of N^(−1/4). With less, gradients grow heavy tails."""
    return 0.0 if bandwidth > _WIDEST else max(1 - 0.3 * total**-0.5 / bandwidth**2, 0)


def sharpened(
    ensemble: Ensemble, u: Float[Array, "n d"], bandwidth: float, signal: Scalar, ess: Scalar
) -> tuple[Float[Array, "n d"], Float[Array, "1 d"]]:
    """Finishes the flow in one step, which is exact if the particles are locally Gaussian.

    For a Gaussian of any mean and variance, the flow takes u to D + c·(u/α − D). Here D is the
    denoised point, c = √r / (1 + √r), and r = α² Var(z | u)/σ² is the slope of αD in u. So a narrow
    mode gets its own width back, and a particle set that matches the reference is left as it is.

    `signal` is the r of the reference itself. Also returns how sure it is, from 0 to 1, that each
    coordinate needs this.
    """
    alpha = math.sqrt(1 - bandwidth**2)
    denoised, second, squares = ensemble.moments(u, alpha, bandwidth**2)
    slope = _typical((alpha / bandwidth) ** 2 * jnp.maximum(second - denoised**2, 0))
    root = jnp.sqrt(slope + LEAST_SLOPE * signal)
    # A variance from weights p is too low by the factor 1 − Σp², and is 0 where one particle has
    # all the attention. Taking that for a narrow mode makes the gradient explode.
    expected = _typical(signal * (1 - squares[:, None]))
    shortfall = jnp.maximum(expected - slope, 0) / (expected + LEAST_EXPECTED * signal)
    # A variance's relative error is about √(2 / ESS).
    evidence = (2 * ess * shortfall**2) ** 2
    # Under a kernel as wide as the particle set, heavy tails would pass for a narrow mode.
    resolved = signal**4 / (signal**4 + (1 - signal) ** 4)
    sharp = denoised + root / (1 + root) * (u / alpha - denoised)
    return sharp, resolved * evidence / (1 + evidence)


def _typical(slopes: Float[Array, "n columns"]) -> Float[Array, "1 columns"]:
    """One slope for all points is smoother than each point's own.

    The few points between two modes have huge slopes, so the average is taken on a bounded scale.
    """
    mean = lambda x: jnp.mean(x / (1 + slopes), axis=0, keepdims=True)
    return mean(slopes) / mean(1)
