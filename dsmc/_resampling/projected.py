import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.particles import Particles, evenly_weighted
from .._core.results import RESULTS
from .._core.series import float_dtype
from .._core.supports import (
    AbstractSupport,
    Circular,
    MovingCounts,
    Supports,
    is_fixed,
    leaf_supports,
    map_supports,
)
from .._numerics.attention import matmul
from .._numerics.frames import Frame, find_frame
from .._numerics.projection import projected_derivative
from .ancestors import systematic, take
from .base import AbstractCopyingResampler, TrialMove
from .stop_gradient import StopGradientResampler

_TRIAL_PARTICLES = 32
# A trial moves a coordinate this share of the way to another particle's.
_NUDGE = 0.05
# What later observations are taken to add to the noise, beside the next one's.
_LATER = 0.1
# A count cannot be nudged. Its slope has far less noise than its score, as measured on epidemics.
_MOBILITY_OF_COUNTS = 100


class ProjectedResampler(AbstractCopyingResampler):
    """The default. Copies particles, and passes on only the smooth part of their derivative.

    In stop-gradient resampling each copy inherits its ancestor's derivative, so noise builds up
    along the series. This resampler instead gives the copies new derivatives, chosen so that the
    weighted means of some features of the state keep the derivatives that they had before
    resampling. The features are polynomials of degree two, and bumps that cover the particles and
    so tell separate modes apart. That makes the gradient much less noisy on long series.

    The particles and the likelihood are those of systematic resampling, so the likelihood is
    unbiased and the state may be discrete. It takes O(N) time, needs no transition density, and has
    no settings.

    The gradient has a bias, which shrinks as more particles allow more bumps. The bumps vary along
    every discrete coordinate, and along the four continuous directions in which the particles are
    least Gaussian. Along any others, only the mean and the covariance keep their derivatives. With
    d continuous coordinates and fewer than 2d or d²/16 particles, the copies inherit their
    ancestors' derivatives, as in stop-gradient resampling.

    It supports first derivatives only, and its likelihood is not smooth at a fixed key.
    """

    has_unbiased_likelihood = True
    has_consistent_gradient = False

    def attempt_before(
        self, move: TrialMove, particles: Particles, ctx: Context, *, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        return self._copy(move, particles, ctx, key)[0], RESULTS.successful

    def _copy(
        self, move: TrialMove | None, particles: Particles, ctx: Context | None, key: PRNGKeyArray
    ) -> tuple[Particles, Int[Array, " n"]]:
        log_weights = particles.log_weights
        ancestors = systematic(log_weights, key)
        inherited = take(particles.values, ancestors)
        copies = jax.lax.stop_gradient(inherited)
        supports = particles.support if ctx is None or ctx.support is None else ctx.support
        layout = _Layout(copies, supports, float_dtype(copies, log_weights))
        # So few particles cannot show the covariance, or would cost far less than factorising it.
        if len(ancestors) < max(2 * (k := layout.num_continuous), k**2 / 16):
            return StopGradientResampler()._copy(move, particles, ctx, key)
        old = layout.rows(particles.values, copies)
        sample = old, log_weights.astype(old.dtype), ancestors
        fixed, weights = jax.lax.stop_gradient((old, jax.nn.softmax(sample[1])))
        frame = find_frame(fixed, weights, ancestors, layout.is_count)
        mobility = _mobility(move, copies, layout, frame)
        zero = projected_derivative(*sample, frame, mobility)
        # No moment carries the derivative of a count that is declared discrete, so its copies must.
        inherit = lambda support, x, copy: x if is_fixed(support) else copy
        copies = map_supports(inherit, supports, inherited, copies)
        even = evenly_weighted(layout.shifted(copies, zero[1:]), log_weights)
        log_weights = even.log_weights + zero[0].astype(log_weights.dtype)
        return Particles(even.values, log_weights), ancestors


class _Layout:
    """Particles as a matrix with a row for each coordinate, the continuous ones first."""

    def __init__(self, values: PyTree, supports: Supports, dtype: np.dtype):
        self.supports, self.dtype, each = supports, dtype, []
        for leaf, own in zip(jax.tree.leaves(values), leaf_supports(supports, values), strict=True):
            size = math.prod(leaf.shape[1:])
            each += own * (size // len(own)) if isinstance(own, tuple) else [own] * size
        self.order = np.argsort([*map(is_fixed, each)], kind="stable")
        self.is_count = np.array(
            [isinstance(s, MovingCounts) for s in each if not is_fixed(s)], bool
        )
        self.num_continuous = len(self.is_count)

    def rows(self, values: PyTree, like: PyTree) -> Float[Array, "d n"]:
        """Angles are unwrapped about the mean of those in `like`."""

        def unwrap(support: AbstractSupport, x: Array, like: Array) -> Array:
            even = jnp.full(len(like), 1 / len(like))
            return support.unconstrain(x, like, even) if isinstance(support, Circular) else x

        leaves = jax.tree.leaves(map_supports(unwrap, self.supports, values, like))
        rows = [x.reshape(len(x), math.prod(x.shape[1:])).T.astype(self.dtype) for x in leaves]
        return _permuted(jnp.concatenate(rows), self.order)

    def shifted(self, values: PyTree, shift: Float[Array, "continuous n"]) -> PyTree:
        shift = jnp.pad(shift, ((0, len(self.order) - len(shift)), (0, 0)))
        leaves, structure = jax.tree.flatten(values)
        ends = np.cumsum([math.prod(x.shape[1:]) for x in leaves])
        parts = jnp.split(_permuted(shift, np.argsort(self.order)), ends[:-1])
        return structure.unflatten(
            x + part.T.reshape(x.shape).astype(x.dtype) if eqx.is_inexact_array(x) else x
            for x, part in zip(leaves, parts, strict=True)
        )


def _permuted(rows: Float[Array, "d n"], order: np.ndarray) -> Float[Array, "d n"]:
    return rows if np.all(np.diff(order) > 0) else rows[order]


def _mobility(
    move: TrialMove | None, copies: PyTree, layout: _Layout, frame: Frame
) -> Float[Array, " directions"]:
    """How far each leading direction's derivative rides on the positions, and not on the weights.

    A weight passes on the noise in the next step's value, and a position the noise in its slope.
    A few particles take that step, as they are and nudged along each direction, to compare the two.
    """
    n, (r, k) = len(jax.tree.leaves(copies)[0]), frame.reads.shape
    if move is None or k == 0:
        return jnp.ones(r + (k > r), layout.dtype)
    if layout.is_count.any():
        return jnp.full(r + (k > r), _MOBILITY_OF_COUNTS, layout.dtype)
    m = min(n, _TRIAL_PARTICLES, max(n // 8, 4))
    few = take(copies, jnp.asarray((2 * np.arange(m) + 1) * n // (2 * m), "int32"))
    x, scale = layout.rows(few, few)[:k], frame.units.scale[:k]
    whole = _NUDGE * (jnp.roll(x, m // 2, 1) - x) / scale
    nudges, sizes = frame.moves[:, :, None] * matmul(frame.reads, whole)[:, None], frame.moves**2
    sizes = sizes.sum(axis=1)
    if k > r:
        nudges = jnp.concatenate([nudges, (whole - nudges.sum(axis=0))[None]])
        sizes = jnp.append(sizes, k - sizes.sum())
    nudges = jnp.pad(nudges * scale[None], ((1, 0), (0, 0), (0, 0)))

    def trial(nudge: Float[Array, "k m"]) -> tuple[PyTree, Array]:
        return move(layout.shifted(few, nudge))

    values, log_potentials = jax.lax.stop_gradient(jax.vmap(trial)(nudges))
    plain = jax.tree.map(lambda x: x[0], values)
    moved = jax.vmap(lambda values: layout.rows(values, plain)[:k])(values)
    finite = lambda x, otherwise: jnp.where(jnp.isfinite(x), x, otherwise)
    log_potentials = finite(log_potentials.astype(x.dtype), -jnp.inf)
    # Square roots, since one of so few particles often has all the weight.
    roots = jnp.exp((log_potentials - log_potentials[0].max()) / 2)
    roots /= jnp.sqrt(jnp.mean(roots[0] ** 2))
    slopes = jnp.mean((roots[1:] - roots[:1]) ** 2, axis=1) / (2 * _NUDGE**2)
    stretches = finite((moved[1:] - moved[:1]) / moved[:1].std(axis=2, keepdims=True), 0)
    stretch = jnp.mean(roots[:1] ** 2 * jnp.sum(stretches**2, axis=1), axis=1) / (2 * _NUDGE**2)
    stretch /= jnp.maximum(sizes, 1)
    # Later observations add to the slope's noise only where the step pulls neighbours apart.
    ratio = (jnp.var(roots[0]) + _LATER) / (slopes + _LATER * jnp.maximum(stretch - 2, 0))
    # The rule is measured, not derived. Too little mobility costs a little, and too much a lot.
    return jnp.clip(jnp.where(jnp.isnan(ratio), 1, ratio**2 / 10), 1e-6, 1e8)
