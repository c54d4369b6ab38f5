"""Standard coordinates for a weighted sample, and the directions in which it is least Gaussian.

A sample is a matrix with a row for each coordinate and a column for each particle. Its k
continuous coordinates come first.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._native.kernel import Kernel
from .attention import matmul

# Relative to a coordinate's variance. It outweighs rounding in float32.
RIDGE = 1e-5
_MOST_LEADING = 4
_MOST_PURSUED = 16
_BINS = 512
_MOST_BINNED = 1024


class Units(NamedTuple):
    """What standardises a sample. Particles far beyond all the copies are drawn in to `reach`."""

    origin: Float[Array, "d 1"]
    scale: Float[Array, "d 1"]
    reach: Float[Array, "d 1"]
    mean: Float[Array, "d 1"]

    def __call__(self, x: Float[Array, "d n"]) -> Float[Array, "d n"]:
        z = (x - self.origin) * (1 / self.scale)
        # A zero-weight particle may be NaN.
        return jnp.where(jnp.isnan(z), 0, jnp.clip(z, -self.reach, self.reach)) - self.mean


class Frame(NamedTuple):
    """A sample's shape under `measure`: the copies' shares, with `caution` of the weights mixed in.

    `variances` and `axes` factorise the continuous coordinates' covariance, in `units`. The r
    leading directions are the roughest, and are uncorrelated with unit variance. `reads` gives the
    position along each, and `moves` the step that adds 1 to it. `roughness` is theirs, then that of
    the discrete coordinates. `thickness` is near 0 if the sample lies on a curve or a surface.
    """

    measure: Float[Array, " n"]
    caution: Float[Array, ""]
    units: Units
    variances: Float[Array, " k"]
    axes: Float[Array, "k k"]
    reads: Float[Array, "r k"]
    moves: Float[Array, "r k"]
    roughness: Float[Array, " leading"]
    thickness: Float[Array, ""]


def find_frame(
    old: Float[Array, "d n"],
    weights: Float[Array, " n"],
    ancestors: Int[Array, " n"],
    is_count: Bool[np.ndarray, " k"],
) -> Frame:
    k, n, dtype = len(is_count), len(weights), old.dtype
    # A fit to the copies keeps the moments exactly. A fit to the weights cannot amplify anything,
    # which matters more where there are few particles for each thing that is fitted.
    caution = jnp.minimum(((4 * n ** (1 / 3) + 2 * len(old)) * jnp.sum(weights**2)) ** 3, 1)
    shares = jnp.zeros_like(weights).at[ancestors].add(1, indices_are_sorted=True) / n
    measure = (1 - caution) * shares + caution * weights
    units = _units(old, old.at[:, ancestors].get(mode="promise_in_bounds"), measure)
    z = units(old)

    correlation = matmul(z[:k] * measure[None], z[:k].T)
    variances, axes = jnp.diag(correlation), jnp.eye(k, dtype=dtype)
    if k > 1:
        variances, axes = jnp.linalg.eigh(correlation)
    variances = jnp.maximum(variances, 0) + RIDGE
    reads, moves = axes.T / jnp.sqrt(variances)[:, None], axes.T * jnp.sqrt(variances)[:, None]

    stride = max(n // _MOST_BINNED, 1)
    z, weights = z[:, ::stride], weights[::stride]
    weights /= jnp.maximum(weights.sum(), jnp.finfo(dtype).tiny)
    if is_count.any():  # Counts that move would look rough only because they are whole.
        dither = np.random.default_rng(0).uniform(-0.5, 0.5, z[:k].shape) * is_count[:, None]
        z = z.at[:k].add(dither.astype(dtype) / units.scale[:k])
    r, d = min(k, _MOST_LEADING), len(z)
    sizes = (r, k), (r + d - k,), (math.comb(r + 2, 2),) * 2
    results = [jax.ShapeDtypeStruct(size, dtype) for size in sizes]
    kernel = Kernel("shape", _shape, [z.shape, z.shape[1:], (k, k)], results)
    leading, roughness, moments = kernel(leading_rows(reads, z), weights, moves.T)
    reads, moves = matmul(leading, reads), matmul(leading, moves)
    # The least mean square of a polynomial of degree two, over its mean square for a Gaussian.
    thickness = (jnp.linalg.eigvalsh(moments)[0] if r > 1 else 1) + caution
    return Frame(measure, caution, units, variances, axes, reads, moves, roughness, thickness)


def leading_rows(reads: Float[Array, "r k"], z: Float[Array, "d n"]) -> Float[Array, "leading n"]:
    """Positions along the leading directions, then the discrete coordinates."""
    k = reads.shape[1]
    return jnp.concatenate([matmul(reads, z[:k]), z[k:]])


def _units(
    old: Float[Array, "d n"], copies: Float[Array, "d n"], measure: Float[Array, " n"]
) -> Units:
    origin = copies[:, :1]
    # Working in [-1, 1] keeps squares in range whatever the units.
    unit = jnp.max(jnp.abs(copies - origin), axis=1, keepdims=True)
    constant = unit < jnp.finfo(copies.dtype).tiny
    unit = jnp.where(constant, 1, unit)
    reach = jnp.where(constant, 0, 2).astype(old.dtype)
    scaled = Units(origin, unit, reach, 0 * reach)(old)
    mean = matmul(scaled, measure)[:, None]
    std = jnp.where(constant, 1, jnp.sqrt(matmul((scaled - mean) ** 2, measure))[:, None])
    return Units(origin, unit * std, reach / std, mean / std)


def _roughness(z: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
    """∫p² for each row's density p, over a Gaussian's. Modes of width σ give about 1 / σ."""
    alone = jnp.sum(weights**2)
    # Wide enough that many pairs share a bin.
    width = jnp.clip(20 * alone, 0.02, 0.5)
    bins = jnp.floor(z / width).astype("int32") % _BINS
    masses = jax.vmap(lambda bins: jnp.zeros(_BINS, z.dtype).at[bins].add(weights))(bins)
    paired = (jnp.sum(masses**2, axis=1) - alone) / (1 - alone + RIDGE)
    # A constant row has no shape at all.
    varies = matmul(z**2, weights) > 0.01
    return jnp.where(varies, jnp.maximum(paired, 0) / width * 2 * math.sqrt(math.pi), 0)


def _shape(z: Float[Array, "d n"], weights: Float[Array, " n"], colour: Array) -> list[Array]:
    """The leading directions of a whitened sample, their roughness, and their fourth moments."""
    k = len(colour)
    leading = _roughest_directions(z[:k], weights, colour) if k > 1 else jnp.ones_like(colour)
    rows = leading_rows(leading, z)
    u, (i, j) = rows[: len(leading)], np.triu_indices(len(leading), 1)
    values = jnp.concatenate([jnp.ones_like(weights)[None], u, (u**2 - 1) / 2**0.5, u[i] * u[j]])
    return [leading, _roughness(rows, weights), matmul(values * weights[None], values.T)]


def _roughest_directions(
    white: Float[Array, "k n"], weights: Float[Array, " n"], colour: Float[Array, "k k"]
) -> Float[Array, "r k"]:
    """Orthonormal rows, chosen greedily from the coordinates, the principal axes and a search."""
    k = len(white)
    candidates = jnp.concatenate([colour, jnp.eye(k, dtype=white.dtype)])
    found = _pursue(white, weights, candidates[-_MOST_PURSUED:])
    candidates = jnp.concatenate([candidates, found])
    roughness = _roughness(matmul(candidates, white), weights) + 0.01

    def choose(left: Array, _: None) -> tuple[Array, Array]:
        shares = jnp.sum(left**2, axis=1)
        best = left[jnp.argmax(jnp.where(shares > 0.3 / k, roughness * shares, -1))]
        best *= jax.lax.rsqrt(jnp.sum(best**2))
        return left - jnp.sum(left * best[None], axis=1, keepdims=True) * best[None], best

    return jax.lax.scan(choose, candidates, length=min(k, _MOST_LEADING))[1]


def _pursue(
    white: Float[Array, "k n"], weights: Float[Array, " n"], starts: Float[Array, "m k"]
) -> Float[Array, "m k"]:
    """Turns each row towards more skewness and kurtosis, as FastICA does (Hyvärinen, 1999)."""

    def turn(_: int | Array, rows: Array) -> Array:
        u = matmul(rows, white)
        skewness, kurtosis = (matmul(x, weights)[:, None] for x in (u**3, u**4 - 6 * u**2 + 3))
        slopes = 3 * skewness * (u**2 - 1) + kurtosis * (u**3 - 3 * u)
        rows = matmul(slopes * weights[None], white.T)
        return rows * jax.lax.rsqrt(jnp.sum(rows**2, axis=1, keepdims=True) + RIDGE**2)

    return jax.lax.fori_loop(0, 6, turn, starts)
