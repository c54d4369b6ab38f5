"""Hands the derivatives of a weighted sample's moments to an evenly weighted copy of it.

A derivative can ride on the copies' positions or on their weights. It is handed over in three
stages, each taking what those before it have left:

1. The copies shift and stretch along the leading directions, as far as their mobility allows.
2. Their weights take the rest of the derivative of every feature of those directions.
3. They shift and stretch along the other directions, where weights would be noisy.

A sample is a matrix with a row for each coordinate and a column for each particle. Every copy of
a particle gets the same tangent, so all is computed on the old particles.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .attention import matmul
from .features import place_features
from .frames import RIDGE, Frame, leading_rows
from .score import refuse_derivative

# In standard deviations. The weight of a faint and distant mode must not stretch the others.
_CORE = 4
# In standard deviations. An affine motion that is fitted to outliers fits nothing else.
_REACH = 5
# A sample from a Gaussian is seldom rougher than this.
_NEARLY_GAUSSIAN = 1.2
# Relative to each bump's own size. Bumps that nearly repeat each other would amplify noise.
_BUMP_RIDGE = 1e-2
_FIRST_ORDER_ONLY = (
    "`ProjectedResampler` gives first derivatives only. For a Hessian, use `DiffusionResampler` or "
    "`StopGradientResampler`. For standard errors, use `dsmc.standard_errors`."
)


class _Change(NamedTuple):
    """The derivative of each particle's mass, and its mass times its velocity."""

    mass: Float[Array, " n"]
    flow: Float[Array, "k n"]


@jax.custom_jvp
def projected_derivative(
    old: Float[Array, "d n"],
    log_weights: Float[Array, " n"],
    ancestors: Int[Array, " n"],
    frame: Frame,
    mobility: Float[Array, " r"],
) -> Float[Array, "rows n"]:
    """Zero in value. It is the derivative of the copies' log-weights, then of their k coordinates.

    Moving by a standard deviation along a leading direction costs 1 / `mobility` times as much as
    adding 1 to a log-weight.
    """
    rows = jnp.pad(old[: frame.reads.shape[1]], ((1, 0), (0, 0)))
    # Plain zeros would be unbatched under `vmap`, beside a batched derivative, which JAX refuses.
    batched = log_weights + ancestors.astype(old.dtype) + mobility.sum()
    return jnp.where(False, rows + batched[None], 0)


@projected_derivative.defjvp
def _projected_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    old, log_weights = refuse_derivative(primals[:2], _FIRST_ORDER_ONLY)
    z, weights = primals[3].units(old), jax.nn.softmax(log_weights)
    return projected_derivative(*primals), _project(z, weights, *primals[2:], *tangents[:2])


# The backward pass finds the features again, and so keeps little more than the sample.
@functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
def _project(
    z: Float[Array, "d n"],
    weights: Float[Array, " n"],
    ancestors: Int[Array, " n"],
    frame: Frame,
    mobility: Float[Array, " r"],
    d_old: Float[Array, "d n"],
    d_log_weights: Float[Array, " n"],
) -> Float[Array, "rows n"]:
    (r, k), n = frame.reads.shape, len(weights)
    shares = jnp.zeros_like(weights).at[ancestors].add(1, indices_are_sorted=True) / n
    scale, u = frame.units.scale[:k], leading_rows(frame.reads, z)
    tangent = jnp.concatenate([d_log_weights[None], d_old[:k] / scale])
    tangent = jnp.where(weights[None] > 0, tangent, 0) * weights[None]
    mass, flow = tangent[0], tangent[1:]

    along = leading_rows(frame.reads, flow)
    velocity = _leading_velocity(u[:r], shares, mobility, frame.roughness[:r], _Change(mass, along))
    left = _Change(mass, along - shares[None] * velocity)
    reweighting = _reweighting(u, weights, shares, ancestors, frame.roughness, left)
    velocity = matmul(frame.moves.T, velocity)
    if k > r:
        left = _Change(mass - shares * reweighting, flow - shares[None] * velocity)
        velocity += _other_velocity(z[:k], frame, left)
    carried = jnp.concatenate([reweighting[None], velocity * scale])
    return carried.at[:, ancestors].get(mode="promise_in_bounds", indices_are_sorted=True)


def _leading_velocity(
    u: Float[Array, "r n"],
    shares: Float[Array, " n"],
    mobility: Float[Array, " r"],
    roughness: Float[Array, " r"],
    change: _Change,
) -> Float[Array, "r n"]:
    """The positions' part of the cheapest tangent, were the sample Gaussian."""
    core = jnp.all(jnp.abs(u) < _CORE, axis=0).astype(u.dtype)
    shares, mass, flow = core * shares, core * change.mass, core[None] * change.flow
    shares /= shares.sum() + RIDGE
    u = jnp.clip(u, -_CORE, _CORE)
    u -= matmul(u, shares)[:, None]
    # To carry a change in two modes' masses, positions would shift both. The next observation is
    # steep within a mode, and would hand back a greater change in their masses.
    smooth = 1 / (1 + 100 * jnp.maximum(roughness[:, None] - _NEARLY_GAUSSIAN, 0) ** 3)
    # No weight can carry a shift along a direction in which the sample is flat.
    own = jnp.where(roughness > 0, mobility, 1e16)[:, None]
    by_mass, half = u * (mass - shares * mass.sum())[None], matmul(flow, u.T)
    shift = jnp.sum(flow + smooth * by_mass, axis=1, keepdims=True)
    spread = half + half.T + jnp.minimum(smooth, smooth.T) * matmul(by_mass, u.T)
    variances = matmul(u**2, shares) + 100 * RIDGE
    return own / (1 + own) * shift + matmul(own / (1 + own + own.T) * spread / variances[None], u)


def _reweighting(
    u: Float[Array, "d n"],
    weights: Float[Array, " n"],
    shares: Float[Array, " n"],
    ancestors: Int[Array, " n"],
    roughness: Float[Array, " d"],
    change: _Change,
) -> Float[Array, " n"]:
    """The smallest tangent of the log-weights that changes each feature's mean as `change` does."""
    features = place_features(u, ancestors, roughness)
    # Fitted to the copies, the means are exact. Fitted to the weights, nothing can be amplified,
    # which matters more where there are few particles for each feature.
    caution = jnp.minimum(4 * (len(features.landmarks) * jnp.sum(weights**2)) ** 2, 1)
    roots = jnp.sqrt((1 - caution) * shares + caution * weights)
    roots, unroot = (jnp.where(roots > 1e-6, x, 0) for x in (roots, 1 / roots))
    values = features(u, roots)
    targets = features.tangent(u, values, change.mass * unroot, change.flow * unroot[None])

    gram = matmul(values, values.T)
    is_bump = jnp.arange(len(gram)) >= len(gram) - len(features.landmarks)
    size = jax.lax.rsqrt(jnp.diag(gram) + RIDGE / 100)
    gram = gram * size[:, None] * size[None] + jnp.diag(is_bump.astype(u.dtype) * _BUMP_RIDGE)
    inverse = jnp.linalg.inv(gram + RIDGE * jnp.eye(len(gram), dtype=u.dtype))
    coefficients = matmul(inverse, size * targets)
    # One refinement. Features that depend on each other leave the inverse only two digits.
    coefficients += matmul(inverse, size * targets - matmul(gram, coefficients))
    reweighting = matmul(size * coefficients, values) * unroot
    return reweighting + (change.mass.sum() - matmul(shares, reweighting))


def _other_velocity(z: Float[Array, "k n"], frame: Frame, change: _Change) -> Float[Array, "k n"]:
    """The affine motion that carries the mean and covariance, with none along `frame.reads`."""
    z = jnp.clip(z, -_REACH, _REACH)
    half = change.flow + z * change.mass[None] / 2
    shift = jnp.sum(change.flow + z * change.mass[None], axis=1, keepdims=True)
    if frame.eigen is None:
        other = 1 - frame.reads.sum(axis=0)[:, None]
        return other * (shift + jnp.sum(half * z, axis=1, keepdims=True) * z)
    (variances, axes), spread = frame.eigen, matmul(half, z.T)
    spread += spread.T
    other = jnp.eye(len(z), dtype=z.dtype) - matmul(frame.moves.T, frame.reads)
    # The symmetric A with AΣ + ΣA equal to the covariance's derivative.
    inside = matmul(axes.T, other)
    stretch = matmul(inside, matmul(spread, inside.T)) / (variances[:, None] + variances[None])
    motion = matmul(axes, matmul(stretch, inside))
    motion += matmul(spread, matmul(frame.reads.T, frame.reads))
    return matmul(other, shift) + matmul(matmul(other, motion), z)
