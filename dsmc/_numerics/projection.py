"""Hands the derivatives of a weighted sample's moments to an evenly weighted copy of it.

A sample is a matrix with a row for each coordinate and a column for each particle. Its tangent has
one more row in front, for the log-weights.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .attention import matmul
from .score import refuse_derivative

# Up to this many coordinates, weights and positions share the derivative. Beyond, a step's noise
# adds up in a weight but not in a position, so only discrete coordinates use the weights.
MOST_SHARED = 4
# Every pair of this many coordinates has a feature. More have only their squares.
_MOST_PAIRED = 8
# Degrees 3 and 4 are added while there are at most this many features. They tell modes apart.
_FEATURE_BUDGET = 10
# In standard deviations. A polynomial fitted to the copies says nothing of particles far from them.
_REACH = 5
# Relative to each feature's own size. It outweighs rounding in float32.
_RIDGE = 1e-5
_FIRST_ORDER_ONLY = (
    "`ProjectedResampler` gives first derivatives only. For a Hessian, use `DiffusionResampler` or "
    "`StopGradientResampler`. For standard errors, use `dsmc.standard_errors`."
)

_Exponents = tuple[tuple[int, ...], ...]
_Tangent = Float[Array, "rows n"]
_einsum = functools.partial(jnp.einsum, precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def projected_derivative(
    old: Float[Array, "d n"],
    log_weights: Float[Array, " n"],
    ancestors: Int[Array, " n"],
    mobility: Float[Array, " continuous"],
    num_continuous: int,
) -> Float[Array, "d+1 n"]:
    """Zero in value. Added to the log-weights and rows of the copies, it is their derivative.

    The continuous coordinates come first. Moving one by a standard deviation costs 1 / `mobility`
    times as much as adding 1 to a log-weight, and the cheapest tangent is taken.
    """
    # Plain zeros would be unbatched under `vmap`, beside a batched derivative, which JAX refuses.
    return jnp.where(False, jnp.pad(old, ((1, 0), (0, 0))) + log_weights[None] + mobility.sum(), 0)


@projected_derivative.defjvp
def _projected_derivative_jvp(k: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    old, log_weights, ancestors, mobility = refuse_derivative(primals, _FIRST_ORDER_ONLY)
    copy = lambda x: x.at[:, ancestors].get(mode="promise_in_bounds")
    z, scale = _standardise(old, copy(old))
    shared = len(z) <= MOST_SHARED
    featured = slice(None) if shared else slice(k, None)
    match_features = _feature_matcher(copy(z)[featured], mobility if shared else mobility[:0])
    match_covariance = None if shared else _covariance_matcher(copy(z)[:k])

    # Only `z` is then kept for the backward pass.
    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def carry(d_old: Array, d_log_weights: Array, weights: Array) -> Array:
        tangent = jnp.concatenate([d_log_weights[None], d_old[:k] / scale[:k]])
        tangent = jnp.where(weights[None] > 0, tangent, 0) * weights[None]
        carried = match_features(z[featured], copy(z)[featured], tangent if shared else tangent[:1])
        if match_covariance is not None:
            moved = match_covariance(z[:k], copy(z)[:k], tangent, carried)
            carried = jnp.concatenate([carried, moved])
        return jnp.concatenate([carried[:1], carried[1:] * scale[:k], jnp.zeros_like(z[k:])])

    return projected_derivative(*primals, k), carry(*tangents[:2], jax.nn.softmax(log_weights))


def _standardise(old: Float[Array, "d n"], new: Float[Array, "d n"]) -> tuple[Array, Array]:
    """The old sample in the copies' standard units, and that unit. A constant row becomes 0."""
    origin = new[:, :1]
    # Working in [-1, 1] keeps squares in range whatever the units.
    unit = jnp.max(jnp.abs(new - origin), axis=1, keepdims=True)
    constant = unit < jnp.finfo(new.dtype).tiny
    unit = jnp.where(constant, 1, unit)
    scaled = (new - origin) * (1 / unit)
    mean = scaled.mean(axis=1, keepdims=True)
    scale = jnp.where(constant, 1, unit * jnp.sqrt(((scaled - mean) ** 2).mean(1, keepdims=True)))
    z = (old - origin - unit * mean) * jnp.where(constant, 0, 1 / scale)
    # A zero-weight particle may be NaN.
    return jnp.where(jnp.isnan(z), 0, jnp.clip(z, -_REACH, _REACH)), scale


def _feature_matcher(new: Float[Array, "d n"], mobility: Float[Array, " k"]) -> Callable:
    """From the old tangent times the weights, to a new one that moves each feature's mean alike."""
    d, n = new.shape
    exponents = _exponents(d, budget=min(_FEATURE_BUDGET, n // 8))
    derivatives = _derivatives(exponents, len(mobility)).astype(new.dtype)
    shares = jnp.concatenate([jnp.ones(1, new.dtype), mobility])[:, None, None] * derivatives
    features = _hermite(new, exponents)
    gram = _einsum("jab,bc,jdc->ad", shares, matmul(features, features.T) / n, derivatives)
    size = jax.lax.rsqrt(jnp.diag(gram) + _RIDGE**2)
    size = size[:, None] * size[None]
    inverse = size * jnp.linalg.inv(size * gram + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype))

    def match(old: Array, new: Array, tangent: _Tangent) -> _Tangent:
        sums = matmul(tangent, _hermite(old, exponents).T)
        targets = _einsum("jab,jb->a", derivatives, sums)
        coefficients = matmul(inverse, targets)
        # One refinement. Features that depend on each other leave the inverse only two digits.
        coefficients += matmul(inverse, targets - matmul(gram, coefficients))
        return matmul(_einsum("a,jab->jb", coefficients, shares), _hermite(new, exponents))

    return match


def _covariance_matcher(new: Float[Array, "k n"]) -> Callable:
    """To the affine motion that carries what the new weights leave of two moments' derivatives."""
    k, n = new.shape
    # With few particles for each coordinate, the correlations are mostly noise.
    eigen = jnp.linalg.eigh(matmul(new, new.T) / n) if k > 0 and n >= 8 * k else None

    def match(old: Array, new: Array, tangent: _Tangent, reweighted: Array) -> Array:
        by_old, by_new = old * tangent[:1], new * reweighted / n
        shift = jnp.sum(tangent[1:] + by_old - by_new, axis=1, keepdims=True)
        half = tangent[1:] + by_old / 2
        if eigen is None:
            return shift + new * jnp.sum(half * old - by_new * new / 2, axis=1, keepdims=True)
        # The symmetric A with AΣ + ΣA equal to the covariance's derivative.
        variances, axes = eigen
        change = matmul(half, old.T) - matmul(by_new, new.T) / 2
        change = matmul(axes.T, matmul(change + change.T, axes))
        stretch = change / (variances[:, None] + variances[None] + 10 * _RIDGE)
        return shift + matmul(matmul(axes, matmul(stretch, axes.T)), new)

    return match


@functools.cache
def _exponents(d: int, budget: int) -> _Exponents:
    """Each feature as the coordinates that it multiplies, with repeats. The first is constant."""
    if d > _MOST_PAIRED:
        return (), *((j,) * power for j in range(d) for power in (1, 2))
    degree = max(p for p in (2, 3, 4) if p == 2 or math.comb(d + p, p) <= budget)
    choose = itertools.combinations_with_replacement
    return tuple(feature for p in range(degree + 1) for feature in choose(range(d), p))


def _derivatives(exponents: _Exponents, k: int) -> Float[np.ndarray, "rows features features"]:
    """The identity, then the matrices that differentiate the features by each of k coordinates."""
    matrices = np.zeros((1 + k, len(exponents), len(exponents)))
    matrices[0] = np.eye(len(exponents))
    for (row, feature), j in itertools.product(enumerate(exponents), range(k)):
        if j in feature:
            at = feature.index(j)
            matrices[1 + j, row, exponents.index(feature[:at] + feature[at + 1 :])] = feature.count(
                j
            )
    return matrices


def _hermite(z: Float[Array, "d n"], exponents: _Exponents) -> Float[Array, "features n"]:
    """Products of Hermite polynomials, which are far better conditioned than plain powers."""
    one = jnp.ones(z.shape[1], z.dtype)
    table = [None, z]
    for p in range(1, max(map(len, exponents))):
        table.append(z * table[p] - p * (table[p - 1] if p > 1 else 1))
    factors = lambda feature: (table[feature.count(j)][j] for j in dict.fromkeys(feature))
    return jnp.stack([math.prod(factors(feature), start=one) for feature in exponents])
