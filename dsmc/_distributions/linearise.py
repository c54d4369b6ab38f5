"""Reads the matrices off a Gaussian model by differentiating it, and checks that it is linear."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.attention import matmul
from .base import Distribution
from .gaussians import Gaussian, as_gaussian


class Linear(NamedTuple):
    """The distribution N(mean + matrix @ (x − m), root @ rootᵀ), about the point m.

    `intercept` is the mean at x = 0, which is of use only if the model is linear that far.
    """

    mean: Float[Array, "*time e"]
    matrix: Float[Array, "*time e d"]
    root: Float[Array, "*time e e"]
    intercept: Float[Array, "*time e"]
    nonlinear: Bool[Array, "*time"]


def gaussian(
    distribution: Distribution, like: PyTree, method: str, dtype: DTypeLike | None = None
) -> Gaussian:
    """Of a value shaped as `like`, flattened, with a matrix for its root."""
    found = as_gaussian(distribution, like, dtype, singular=True)
    if found is None:
        raise TypeError(
            f"The Kalman filter needs `dsmc.Normal` or `dsmc.MultivariateNormal`, but "
            f"`{method}` returned a {type(distribution).__name__}. Use `dsmc.smc` for this model."
        )
    # Squaring would pass a negative scale for its absolute value.
    return Gaussian(found.loc, jnp.where(found.scales[:, None] < 0, jnp.nan, found.root_matrix))


def linearise(
    gaussian_at: Callable[[Float[Array, " d"]], Gaussian],
    centre: Float[Array, " d"],
    variances: Float[Array, " d"],
) -> Linear:
    """About `centre`. The test of linearity reaches as far as the state's `variances` say."""
    both = lambda x: (lambda found: (found.loc, found))(gaussian_at(x))
    matrix, (mean, root) = jax.jacfwd(both, has_aux=True)(centre)
    fixed = jax.lax.stop_gradient((centre, variances, mean, matrix, root))
    return Linear(mean, matrix, root, *jax.lax.stop_gradient(_probe(gaussian_at, *fixed)))


def _probe(
    gaussian_at: Callable, centre: Array, variances: Array, mean: Array, matrix: Array, root: Array
) -> tuple[Array, Bool[Array, ""]]:
    eps = float(jnp.finfo(mean.dtype).eps)
    offsets = _directions(len(centre)).astype(mean.dtype) * jnp.sqrt(variances)[None]
    points = jnp.concatenate([jnp.zeros_like(centre)[None], centre[None] + offsets])
    means, roots = jax.vmap(gaussian_at)(points)
    scales = jnp.sqrt(jnp.sum(root**2, axis=1))[None]
    size = jnp.abs(mean)[None] + (jnp.abs(centre)[None] + jnp.abs(offsets)) @ jnp.abs(matrix).T
    slack = 32 * eps * size + eps**0.5 * scales
    straight = jnp.abs(means[1:] - mean[None] - matmul(jnp.asarray(offsets), matrix.T)) <= slack
    steady = jnp.abs(roots[1:] - root[None]) <= 32 * eps * scales[..., None]
    # A NaN in the model itself has another cause, and is reported as such.
    finite = jnp.isfinite(mean.sum() + scales.sum() + variances.sum())
    return means[0], ~(straight.all() & steady.all()) & finite


def _directions(size: int) -> np.ndarray:
    """Where to test the model, in standard deviations: irregular points out to 5, on both sides."""
    directions = np.random.default_rng(0).uniform(0.5, 1, (3, size))
    directions[1:] *= np.random.default_rng(1).choice([-1, 1], (2, size))
    points = directions * np.array([[5.0], [3.0], [1.0]])
    return np.concatenate([points, -points])
