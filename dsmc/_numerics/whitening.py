"""Changes of coordinates that give weighted particles mean 0 and variance 1.

Each returns the new coordinates, and the function that leads back from them. Neither depends on
the state's units. The matrix and its normalised log-weights must come from `flatten_particles`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .attention import matmul

Whitened = tuple[Float[Array, "n d"], Callable[[Float[Array, "n d"]], Float[Array, "n d"]]]
# From the correlation matrix to the share of the way that it is to be moved towards I.
Shrinkage = Callable[[Float[Array, "d d"]], Array | float]
_unshrunk: Shrinkage = lambda correlation: 0.0


def whiten_diagonal(x: Float[Array, "n d"], log_weights: Float[Array, " n"]) -> Whitened:
    """Gives each coordinate variance 1. A coordinate of variance 0 is restored as it was."""
    z, mean, scale = _standardise(x, log_weights)
    return z, lambda u: mean + scale * u


@jax.custom_jvp
def _standardise(x: Float[Array, "n d"], log_weights: Float[Array, " n"]) -> tuple[Array, ...]:
    """The new coordinates, and the mean and the standard deviation as rows."""
    weights = jnp.exp(log_weights)[:, None]
    # XLA would fuse an index into each use of `origin`, and could then vectorise none of them.
    heaviest = jnp.arange(len(x)) == jnp.argmax(log_weights)
    origin = jnp.sum(jnp.where(heaviest[:, None], x, 0), axis=0, keepdims=True)
    # Working in [-n, n] keeps squares in range whatever the units. A maximum is far slower.
    unit = jnp.sum(jnp.abs(x - origin) / len(x), axis=0, keepdims=True)
    x = (x - origin) * _inverse(unit)
    mean = jnp.sum(weights * x, axis=0, keepdims=True)
    scale = jnp.sqrt(jnp.sum(weights * (x - mean) ** 2, axis=0, keepdims=True))
    return (x - mean) * _inverse(scale), origin + unit * mean, unit * scale


@_standardise.defjvp
def _standardise_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """Written out, the derivative keeps only z for the backward pass, and no square of x."""
    z, mean, scale = _standardise(*primals)
    weights, inverse = jnp.exp(primals[1])[:, None], _inverse(scale)
    d_x, reweighted = tangents[0], weights * tangents[1][:, None] * z
    total = lambda terms: jnp.sum(terms, axis=0, keepdims=True)
    d_mean = total(weights * d_x) + scale * total(reweighted)
    stretch = total(z * (weights * d_x * inverse + reweighted / 2))
    return (z, mean, scale), ((d_x - d_mean) * inverse - z * stretch, d_mean, scale * stretch)


def _inverse(std: Float[Array, "1 d"]) -> Float[Array, "1 d"]:
    """0 where `std` is 0."""
    flat = std < jnp.finfo(std.dtype).tiny
    return jnp.where(flat, 0, 1 / jnp.where(flat, 1, std))


def whiten_full(
    x: Float[Array, "n d"], log_weights: Float[Array, " n"], shrinkage: Shrinkage = _unshrunk
) -> Whitened:
    """Gives covariance I, once the correlations are moved by their `shrinkage` of the way to 0."""
    z, rescale = whiten_diagonal(x, log_weights)
    if x.shape[1] == 1:
        return z, rescale
    correlation = matmul(z.T * jnp.exp(log_weights)[None], z)
    root = _shrunk_root(correlation, shrinkage(correlation))
    return matmul(z, _inverted(root).T), lambda u: rescale(matmul(u, root.T))


def whiten_auto(
    x: Float[Array, "n d"], log_weights: Float[Array, " n"], shrinkage: Shrinkage = _unshrunk
) -> Whitened:
    """Full where there are at least 8 particles for each coordinate, and diagonal otherwise."""
    n, d = x.shape
    return whiten_full(x, log_weights, shrinkage) if n >= 8 * d else whiten_diagonal(x, log_weights)


def whiten_cautiously(x: Float[Array, "n d"], log_weights: Float[Array, " n"]) -> Whitened:
    """As `whiten_auto`, but it keeps only the correlations that are not sampling noise.

    Those that are noise would be handed on to the new particles, and add up along a series until
    the particles lie in a plane.
    """
    d = x.shape[1]

    def shrinkage(correlation: Float[Array, "d d"]) -> Array:
        ess = 1 / jnp.sum(jnp.exp(2 * log_weights))
        # So few effective particles lie near a plane whatever their distribution.
        least = jnp.exp(-((ess / d) ** 2) / 2)
        # tr C⁻¹ − d is about d(d − 1)/ESS for independent coordinates. It is huge if a combination
        # of them is conserved, which shrinkage would blur.
        inverse = _inverted(_shrunk_root(correlation, least))
        signal = (jnp.sum(inverse**2) - d) * ess / (2 * d * (d - 1))
        return least + (1 - least) / (1 + signal**2)

    return whiten_auto(x, log_weights, shrinkage)


def _inverted(root: Float[Array, "d d"]) -> Float[Array, "d d"]:
    # To solve for every particle instead would wake BLAS's threads, which then compete with XLA's.
    return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)


def _shrunk_root(correlation: Float[Array, "d d"], share: Array | float) -> Float[Array, "d d"]:
    d, dtype = len(correlation), correlation.dtype
    # The floor outweighs rounding, so a particle set confined to a plane still has a Cholesky
    # factor.
    floor = 16 * d * float(jnp.finfo(dtype).eps)
    share = floor + (1 - floor) * jnp.asarray(share, dtype)
    # A constant coordinate has 0 on the diagonal, and would pass for a conserved combination.
    shrunk = jnp.where(jnp.eye(d, dtype=bool), 1, (1 - share) * correlation)
    return jax.lax.linalg.cholesky(shrunk, symmetrize_input=False)
