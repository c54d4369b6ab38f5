"""The Knothe–Rosenblatt map between a Gaussian mixture and a standard Gaussian.

Given the coordinates before it, each coordinate follows a one-dimensional mixture. The map sends
it to the standard Gaussian's quantile of the same rank.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax.scipy.special import log_ndtr, logsumexp, ndtri
from jaxtyping import Array, Float

from ...._core import loops

# Much further into a tail, the derivative of `log_ndtr` is lost to rounding in float32.
_TAIL = 40.0


class Mixture(NamedTuple):
    log_shares: Float[Array, " k"]
    means: Float[Array, "k d"]
    roots: Float[Array, "k d d"]

    def responsibilities(self, x: Float[Array, "n d"]) -> Float[Array, "k n"]:
        _, log_densities = self._residuals(x)
        return jax.nn.softmax(self.log_shares[:, None] + log_densities.sum(axis=1), axis=0)

    def to_gaussian(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        residuals, log_densities = self._residuals(x)
        shifted = jnp.pad(log_densities[:, :-1], ((0, 0), (1, 0), (0, 0)))
        evidence = self.log_shares[:, None, None] + jnp.cumsum(shifted, axis=1)
        log_shares = jax.nn.log_softmax(evidence, axis=0)
        # A rank near 1 has no digits left, so work from the nearer tail.
        below = _log_rank(log_shares, residuals) < -math.log(2)
        side = jnp.where(below, 1, -jnp.ones_like(residuals[0]))
        return (side * _quantile(_log_rank(log_shares, side[None] * residuals))).T

    def from_gaussian(self, u: Float[Array, "n d"]) -> Float[Array, "n d"]:
        def coordinate(carry: tuple[Array, Array], row: tuple[Array, Array]):
            (evidence, means), (j, u) = carry, row
            mean, scale = means[:, j], self.roots[:, j, j][:, None]
            x = _invert(jax.nn.log_softmax(evidence, axis=0), mean, scale, u)
            residual = (x[None] - mean) / scale
            evidence = evidence - residual**2 / 2 - jnp.log(scale)
            return (evidence, means + self.roots[:, :, j, None] * residual[:, None]), x

        (n, d), k = u.shape, len(self.means)
        start = (
            jnp.broadcast_to(self.log_shares[:, None], (k, n)),
            jnp.broadcast_to(self.means[..., None], (k, d, n)),
        )
        return loops.scan(coordinate, start, (jnp.arange(d), u.T))[1].T

    def _residuals(self, x: Float[Array, "n d"]) -> tuple[Float[Array, "k d n"], ...]:
        """Each coordinate's standard score and log-density, given the coordinates before it."""
        residuals = jsl.solve_triangular(self.roots, x.T[None] - self.means[..., None], lower=True)
        scales = jnp.diagonal(self.roots, axis1=1, axis2=2)
        return residuals, -(residuals**2) / 2 - jnp.log(scales)[..., None]


def _log_rank(log_shares: Float[Array, "k ..."], residuals: Float[Array, "k ..."]) -> Array:
    return logsumexp(log_shares + log_ndtr(jnp.clip(residuals, -_TAIL, _TAIL)), axis=0)


def _root(function: Callable[[Array], Array], root: Array) -> Array:
    """Gives the known root of a rising, elementwise function its implicit derivative."""
    least_slope = float(jnp.finfo(root.dtype).eps)
    divide = lambda linear, y: y / jnp.maximum(linear(jnp.ones_like(y)), least_slope)
    return jax.lax.custom_root(function, jax.lax.stop_gradient(root), lambda _, x: x, divide)


def _quantile(log_rank: Array) -> Array:
    """The inverse of `log_ndtr`, also where the rank itself would underflow."""
    fixed = jax.lax.stop_gradient(log_rank)
    far = -jnp.sqrt(-2 * fixed - jnp.log(-4 * math.pi * fixed))
    # Newton's method; this far out, the slope of `log_ndtr` at z is close to −z − 1/z.
    far = jax.lax.fori_loop(0, 4, lambda _, z: z + (log_ndtr(z) - fixed) / (z + 1 / z), far)
    return _root(
        lambda z: log_ndtr(z) - log_rank, jnp.where(fixed > -60, ndtri(jnp.exp(fixed)), far)
    )


def _invert(
    log_shares: Float[Array, "k n"],
    mean: Float[Array, "k n"],
    scale: Float[Array, "k 1"],
    u: Float[Array, " n"],
) -> Float[Array, " n"]:
    """The point whose rank under each one-dimensional mixture is that of `u`."""
    u = jnp.clip(u, 1 - _TAIL, _TAIL - 1)
    side = jnp.where(u < 0, 1, -jnp.ones_like(u))
    wanted = log_ndtr(side * u)

    def excess(x: Array) -> Array:
        return side * (_log_rank(log_shares, side[None] * (x[None] - mean) / scale) - wanted)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = excess(middle) > 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    # The mixture's quantile lies between its components'. Newton's method would stall on the
    # flats between modes.
    quantiles = jax.lax.stop_gradient(mean + scale * u[None])
    bracket = quantiles.min(axis=0), quantiles.max(axis=0)
    low, high = jax.lax.fori_loop(0, jnp.finfo(u.dtype).nmant + 3, halve, bracket)
    return _root(excess, (low + high) / 2)
