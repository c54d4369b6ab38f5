"""Hands the derivatives of a weighted sample's moments to an evenly weighted copy of it.

A sample changes in two ways: its particles' masses change, and they flow. A flow can always be
recast as a change of masses, which is noisy but safe. The reverse is safe only on one smooth mode.

1. Along each leading direction, the mobility decides how much of the flow stays a flow. Where the
   sample is smooth, it also turns that share of the change of masses into a shift and a stretch.
2. The weights take all that is left of the derivative of each feature of those directions.
3. Along the other directions, where weights would be noisy, the copies shift and stretch.

A sample is a matrix with a row for each coordinate and a column for each particle. Every copy of
a particle gets the same tangent, so all is computed on the old particles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .attention import matmul
from .blocks import recomputed
from .features import fit_features
from .frames import RIDGE, Frame, leading_rows
from .score import refuse_derivative

# In standard deviations. The weight of a faint and distant mode must not stretch the others.
_CORE = 4
# A sample from a Gaussian is seldom rougher than this.
_NEARLY_GAUSSIAN = 1.2
# A Gaussian's thickness is 1, and that of a chaotic attractor with noise is seldom below this.
_THIN = 0.04
# The other directions have ten times this mobility or more, unless a narrow mode lies across them.
_STEEP = 0.01
# Principal axes of the correlation matrix with less variance than this count as thin.
_FLAT = 0.1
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
    mobility: Float[Array, " directions"],
) -> Float[Array, "rows n"]:
    """Zero in value. It is the derivative of the copies' log-weights, then of their k coordinates.

    Moving by a standard deviation along a leading direction costs 1 / `mobility` times as much as
    adding 1 to a log-weight. If there are other directions, they share one more mobility.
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
@recomputed
def _project(
    z: Float[Array, "d n"],
    weights: Float[Array, " n"],
    ancestors: Int[Array, " n"],
    frame: Frame,
    mobility: Float[Array, " directions"],
    d_old: Float[Array, "d n"],
    d_log_weights: Float[Array, " n"],
) -> Float[Array, "rows n"]:
    (r, k), measure = frame.reads.shape, frame.measure
    scale, u = frame.units.scale[:k], leading_rows(frame.reads, z)
    tangent = jnp.concatenate([d_log_weights[None], d_old[:k] / scale])
    tangent = jnp.where(weights[None] > 0, tangent, 0) * weights[None]
    z, mass, flow = z[:k], tangent[0], tangent[1:]
    # No weight can carry a shift along a direction in which the sample is flat.
    mobility, other = jnp.where(frame.roughness[:r] > 0, mobility[:r], 1e16)[:, None], mobility[r:]
    # To carry a change in two modes' masses, positions would shift both. The next observation is
    # steep within a mode, and would hand back a greater change in their masses.
    excess = jnp.maximum(frame.roughness[:r, None] - _NEARLY_GAUSSIAN, 0)
    smooth = (1 - frame.caution) / (1 + 100 * excess**3)

    # No weight can move a thin curve sideways, and in a large state a weight's noise reaches every
    # direction. In both cases a flow stays a flow, except along the steepest directions.
    freedom = 1 if k > r else jnp.maximum(1 - frame.thickness / _THIN, 0) ** 2
    recast = 1 / (1 + mobility + 3e5 * freedom * mobility**2)
    if k > r:  # Masses follow more warily, since an oblique direction can hide a narrow mode.
        mobility *= 1 + 1000 * jnp.minimum(mobility, 1)

    # A flow across a thin plane spans many widths and would take huge weights, so it stays a flow.
    breadth = frame.variances**2 / (frame.variances**2 + _FLAT**2 * (k > 1))
    broad = matmul(frame.reads, matmul(frame.axes * breadth[None], frame.axes.T))

    given, pushed = matmul(recast * broad, flow), _push(u[:r], measure, mobility, smooth, mass)
    kept = matmul(frame.reads, flow) - given
    changes = jnp.concatenate([mass[None], given - measure[None] * pushed, kept])
    fitted = fit_features(u, ancestors, frame, changes)
    reweighting, velocity = fitted[0], fitted[1:]
    if k == r:
        velocity = matmul(frame.moves.T, velocity + pushed)
    else:
        left = _Change(mass - measure * reweighting, kept - measure[None] * velocity)
        linear = _regress(z, frame, jnp.concatenate([left.mass[None], left.flow]))
        # The other directions are taken to be as smooth as the smoothest leading one.
        trust = smooth.max() * other[0] ** 2 / (other[0] ** 2 + _STEEP**2)
        reweighting += (1 - trust) * linear[0]
        velocity = matmul(frame.moves.T, velocity + linear[1:] + pushed)
        left = _Change(trust * left.mass, flow - measure[None] * velocity)
        velocity += _other_velocity(z, frame, left)
    carried = jnp.concatenate([reweighting[None], velocity * scale])
    carried = carried.at[:, ancestors].get(mode="promise_in_bounds", indices_are_sorted=True)
    # The total is the derivative of the likelihood so far, which must come through exactly.
    return carried.at[0].add(mass.sum() - carried[0].mean())


def _push(
    u: Float[Array, "r n"],
    measure: Float[Array, " n"],
    mobility: Float[Array, "r 1"],
    smooth: Float[Array, "r 1"],
    mass: Float[Array, " n"],
) -> Float[Array, "r n"]:
    """The velocity that takes over part of a change in the masses, were the sample Gaussian."""
    core = jnp.all(jnp.abs(u) < _CORE, axis=0).astype(u.dtype)
    measure, mass = core * measure, core * mass
    measure /= measure.sum() + RIDGE
    u = jnp.clip(u, -_CORE, _CORE)
    u -= matmul(u, measure)[:, None]
    moments = u * (mass - measure * mass.sum())[None]
    shift = smooth * mobility / (1 + mobility) * moments.sum(axis=1, keepdims=True)
    share = jnp.minimum(smooth, smooth.T) * mobility / (1 + mobility + mobility.T)
    variances = matmul(u**2, measure) + 100 * RIDGE
    return shift + matmul(share * matmul(moments, u.T) / variances[None], u)


def _regress(
    z: Float[Array, "k n"], frame: Frame, rows: Float[Array, "m n"]
) -> Float[Array, "m n"]:
    """The linear function that is nearest to each row divided by the measure."""
    inverse = matmul(frame.axes / frame.variances[None], frame.axes.T)
    return matmul(matmul(matmul(rows, z.T), inverse), z)


def _other_velocity(z: Float[Array, "k n"], frame: Frame, change: _Change) -> Float[Array, "k n"]:
    """The affine motion that carries the mean and covariance, with none along `frame.reads`."""
    half = change.flow + z * change.mass[None] / 2
    shift = jnp.sum(change.flow + z * change.mass[None], axis=1, keepdims=True)
    variances, axes, spread = frame.variances, frame.axes, matmul(half, z.T)
    spread += spread.T
    other = jnp.eye(len(z), dtype=z.dtype) - matmul(frame.moves.T, frame.reads)
    # The symmetric A with AΣ + ΣA equal to the covariance's derivative.
    inside = matmul(axes.T, other)
    stretch = matmul(inside, matmul(spread, inside.T)) / (variances[:, None] + variances[None])
    motion = matmul(axes, matmul(stretch, inside))
    motion += matmul(spread, matmul(frame.reads.T, frame.reads))
    return matmul(other, shift) + matmul(matmul(other, motion), z)
