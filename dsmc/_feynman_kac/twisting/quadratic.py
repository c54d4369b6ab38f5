"""Quadratic log-densities: how one is fitted, and what it does to a Gaussian."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.gaussians import Gaussian
from ..._numerics.symmetric import positive_part, root_and_inverse

# Three-point Gauss–Hermite quadrature looks this many standard deviations to each side.
_REACH = math.sqrt(3)


class Quadratic(NamedTuple):
    """slope·δ − δᵀ curvature δ / 2, for δ = x − centre."""

    centre: Float[Array, "*time d"]
    slope: Float[Array, "*time d"]
    curvature: Float[Array, "*time d d"]

    def flattened(self) -> "Quadratic":
        return Quadratic(*map(jnp.zeros_like, self))


class Twist(NamedTuple):
    """A Gaussian times the exponential of a quadratic, in units of the Gaussian's own noise.

    The product has mean `shift`, and the triangular root `spread`. `gain` takes a change in the
    quadratic's gradient to one in `shift`.
    """

    prior: Gaussian
    shift: Float[Array, " d"]
    spread: Float[Array, "d d"]
    gain: Float[Array, "d d"]
    log_mean: Float[Array, ""]

    @jax.default_matmul_precision("highest")
    def draw(self, z: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """From standard noise: a draw, and the log of the prior's density over the product's."""
        noise = self.shift + self.spread @ z
        return self.prior.colour(noise), (z - noise) @ (z + noise) / 2 + _log_det(self.spread)


@jax.default_matmul_precision("highest")
def twist(prior: Gaussian, psi: Quadratic) -> Twist:
    """`log_mean` is the log of the mean of exp(psi) under `prior`. Nothing inverts the prior."""
    root, offset = prior.root_matrix, prior.loc - psi.centre
    precision = jnp.eye(len(root), dtype=root.dtype) + root.T @ psi.curvature @ root
    spread = root_and_inverse(precision)[1].T
    gain = spread @ (root @ spread).T
    shift = gain @ (psi.slope - psi.curvature @ offset)
    # At the product's mode, where a sharp quadratic has no large terms to cancel.
    mode = Gaussian(offset, prior.root).colour(shift)
    height = mode @ (psi.slope - psi.curvature @ mode / 2) - shift @ shift / 2
    return Twist(prior, shift, spread, gain, height + _log_det(spread))


def fit_quadratic(
    log_density: Callable[[Float[Array, " d"]], Float[Array, ""]],
    mean: Float[Array, " d"],
    covariance: Float[Array, "d d"],
) -> tuple[Quadratic, Float[Array, ""]]:
    """The concave quadratic with the same mean slope and curvature under a Gaussian.

    It takes 2d + 1 gradients. The second result is the log-density at `mean`.
    """
    eps, d, variances = float(jnp.finfo(mean.dtype).eps), len(mean), jnp.diag(covariance)
    # A direction with no variance still needs points that differ.
    least = jnp.where(variances > 0, eps**0.5 * variances, eps**0.5) + (64 * eps * mean) ** 2
    root, inverse = root_and_inverse(covariance + jnp.diag(least))
    points = mean[None] + _REACH * jnp.concatenate([root.T, -root.T, jnp.zeros_like(mean)[None]])
    values, gradients = jax.vmap(jax.value_and_grad(log_density))(points)
    above, below, middle = gradients[:d], gradients[d:-1], gradients[-1]
    slope = middle + jnp.sum(above + below - 2 * middle[None], axis=0) / (2 * _REACH**2)
    whitened = (below - above) @ root / (2 * _REACH)
    curvature = inverse.T @ positive_part((whitened + whitened.T) / 2) @ inverse
    return Quadratic(mean, slope, curvature), values[-1]


def _log_det(triangular: Float[Array, "d d"]) -> Float[Array, ""]:
    return jnp.sum(jnp.log(jnp.diag(triangular)))
