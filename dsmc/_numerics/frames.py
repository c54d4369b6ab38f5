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

from .attention import matmul

# Relative to a coordinate's variance. It outweighs rounding in float32.
RIDGE = 1e-5
_MOST_LEADING = 4
# With fewer particles for each coordinate, the correlations are mostly noise.
_PARTICLES_TO_CORRELATE = 8
_MOST_PURSUED = 16
_BINS = 512
_MOST_BINNED = 1024


class Units(NamedTuple):
    """What standardises the copies. `reach` bounds the result, a little beyond the farthest."""

    mean: Float[Array, "d 1"]
    scale: Float[Array, "d 1"]
    reach: Float[Array, "d 1"]

    def __call__(self, x: Float[Array, "d n"]) -> Float[Array, "d n"]:
        z = (x - self.mean) * (1 / self.scale)
        # A zero-weight particle may be NaN.
        return jnp.where(jnp.isnan(z), 0, jnp.clip(z, -self.reach, self.reach))


class Frame(NamedTuple):
    """The r leading directions are the roughest, and are uncorrelated with unit variance.

    `reads` gives the position along each, and `moves` the step that adds 1 to it. `roughness` is
    theirs, then that of the discrete coordinates. `eigen` factorises the correlation matrix.
    """

    units: Units
    reads: Float[Array, "r k"]
    moves: Float[Array, "r k"]
    roughness: Float[Array, " leading"]
    eigen: tuple[Float[Array, " k"], Float[Array, "k k"]] | None


def find_frame(
    old: Float[Array, "d n"],
    weights: Float[Array, " n"],
    ancestors: Int[Array, " n"],
    is_count: Bool[np.ndarray, " k"],
) -> Frame:
    k, n, dtype = len(is_count), len(weights), old.dtype
    copies = old.at[:, ancestors].get(mode="promise_in_bounds")
    units, stride = _units(copies), max(n // _MOST_BINNED, 1)
    z, weights = units(old[:, ::stride]), weights[::stride]
    weights /= jnp.maximum(weights.sum(), jnp.finfo(dtype).tiny)
    if is_count.any():  # Counts that move would look rough only because they are whole.
        dither = np.random.default_rng(0).uniform(-0.5, 0.5, z[:k].shape) * is_count[:, None]
        z = z.at[:k].add(dither.astype(dtype) / units.scale[:k])
    if k < 2:
        reads, moves, eigen = jnp.eye(k, dtype=dtype), jnp.eye(k, dtype=dtype), None
    elif n < _PARTICLES_TO_CORRELATE * k:
        roughest = jax.lax.top_k(_roughness(z[:k], weights), min(k, _MOST_LEADING))[1]
        reads = moves = jax.nn.one_hot(roughest, k, dtype=dtype)
        eigen = None
    else:
        new = units(copies)[:k]
        variances, axes = jnp.linalg.eigh(matmul(new, new.T) / n)
        eigen = jnp.maximum(variances, 0) + RIDGE, axes
        whiten, colour = axes.T * eigen[0][:, None] ** -0.5, axes * eigen[0][None] ** 0.5
        leading = _roughest_directions(matmul(whiten, z[:k]), weights, colour)
        reads, moves = matmul(leading, whiten), matmul(leading, colour.T)
    return Frame(units, reads, moves, _roughness(leading_rows(reads, z), weights), eigen)


def leading_rows(reads: Float[Array, "r k"], z: Float[Array, "d n"]) -> Float[Array, "leading n"]:
    """Positions along the leading directions, then the discrete coordinates."""
    k = reads.shape[1]
    return jnp.concatenate([matmul(reads, z[:k]), z[k:]])


def _units(copies: Float[Array, "d n"]) -> Units:
    origin = copies[:, :1]
    # Working in [-1, 1] keeps squares in range whatever the units.
    unit = jnp.max(jnp.abs(copies - origin), axis=1, keepdims=True)
    constant = unit < jnp.finfo(copies.dtype).tiny
    unit = jnp.where(constant, 1, unit)
    scaled = (copies - origin) * (1 / unit)
    mean = scaled.mean(axis=1, keepdims=True)
    std = jnp.where(constant, 1, jnp.sqrt(((scaled - mean) ** 2).mean(axis=1, keepdims=True)))
    reach = jnp.where(constant, 0, (1 + jnp.abs(mean)) / std + 1)
    return Units(origin + unit * mean, unit * std, reach)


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


def _roughest_directions(
    white: Float[Array, "k n"], weights: Float[Array, " n"], colour: Float[Array, "k k"]
) -> Float[Array, "r k"]:
    """Orthonormal rows, chosen greedily from the coordinates, the principal axes and a search."""
    k = len(white)
    candidates = jnp.concatenate([colour, jnp.eye(k, dtype=white.dtype)])
    if k > _MOST_LEADING:
        starts = candidates[-min(k, _MOST_PURSUED) :]
        candidates = jnp.concatenate([candidates, _pursue(white, weights, starts)])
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

    return jax.lax.fori_loop(0, 4, turn, starts)
