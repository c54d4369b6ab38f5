"""Reads the matrices off a Gaussian model by differentiating it, and checks that it is linear."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._distributions.base import Distribution
from .._distributions.gaussians import as_gaussian
from .._numerics.attention import matmul


class Moments(NamedTuple):
    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]


class Linear(NamedTuple):
    """The distribution N(mean + matrix @ (x − m), noise), about the state's mean m."""

    mean: Float[Array, " e"]
    matrix: Float[Array, "e d"]
    noise: Float[Array, "e e"]
    nonlinear: Bool[Array, ""]


def moments(distribution: Distribution, like: PyTree, method: str) -> Moments:
    """Of a value shaped as `like`, flattened."""
    gaussian = as_gaussian(distribution, like)
    if gaussian is None:
        raise TypeError(
            f"The Kalman filter needs `dsmc.Normal` or `dsmc.MultivariateNormal`, but "
            f"`{method}` returned a {type(distribution).__name__}. Use `dsmc.smc` for this model."
        )
    # Squaring would pass a negative scale for its absolute value.
    root = jnp.where(jnp.any(gaussian.scales < 0), jnp.nan, gaussian.root_matrix)
    return Moments(gaussian.loc, matmul(root, root.T))


def linearise(moments_at: Callable[[Float[Array, " d"]], Moments], state: Moments) -> Linear:
    mean, noise = moments_at(state.mean)
    matrix = jax.jacfwd(lambda x: moments_at(x).mean)(state.mean)
    eps = float(jnp.finfo(mean.dtype).eps)
    scales = jnp.sqrt(jnp.diag(noise))

    def departs(offset: Float[Array, " d"]) -> Bool[Array, ""]:
        there = moments_at(state.mean + offset)
        size = jnp.abs(mean) + matmul(jnp.abs(matrix), jnp.abs(state.mean) + jnp.abs(offset))
        slack = 32 * eps * size + eps**0.5 * scales
        straight = jnp.abs(there.mean - mean - matmul(matrix, offset)) <= slack
        steady = jnp.abs(there.covariance - noise) <= 32 * eps * jnp.outer(scales, scales)
        return ~(straight.all() & steady.all())

    offsets = jnp.asarray(_probes(len(state.mean)), mean.dtype)
    departed = jax.vmap(departs)(offsets * jnp.sqrt(jnp.diag(state.covariance))[None])
    # A NaN in the model itself has another cause, and is reported as such.
    finite = jnp.isfinite(mean).all() & jnp.isfinite(noise).all()
    return Linear(mean, matrix, noise, departed.any() & finite)


def _probes(size: int) -> np.ndarray:
    """Where to test the model, in standard deviations: irregular points out to 5, on both sides."""
    directions = np.random.default_rng(0).uniform(0.5, 1, (3, size))
    directions[1:] *= np.random.default_rng(1).choice([-1, 1], (2, size))
    points = directions * np.array([[5.0], [3.0], [1.0]])
    return np.concatenate([points, -points])
