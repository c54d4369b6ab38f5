"""The density of the next state under all the particles: log Σⱼ wⱼ p(x′ | xⱼ), for each x′."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.particles import Particles
from .._core.supports import Circular, has, map_supports
from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.built_in import PointMass
from .._distributions.gaussians import Gaussian, as_gaussian, flatten
from .._numerics.attention import attend
from .._numerics.blocks import deal, map_rows
from .state_space import AbstractStateSpaceModel, method_name

# The most that rounding may add to a logit of the attention.
_LOGIT_ERROR = 0.01
# Written out, a sum over this many coordinates runs several times as fast.
_MOST_UNROLLED = 4


class Remembering(AbstractStateSpaceModel):
    """`model`, with each `PointMass` of its transition met by any value within rounding of it."""

    model: AbstractStateSpaceModel

    def initial(self, ctx: Context) -> Distribution:
        return self.model.initial(ctx)

    def transition(self, x: PyTree, ctx: Context) -> Distribution:
        relax = lambda part: _Near(part.value) if isinstance(part, PointMass) else part
        return jax.tree.map(relax, self.model.transition(x, ctx), is_leaf=trees.is_distribution)

    def observation(self, x: PyTree, ctx: Context) -> Distribution:
        return self.model.observation(x, ctx)


class _Near(eqx.Module):
    value: PyTree

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.value

    def log_prob(self, x: PyTree) -> PyTree:
        def one(x: Array, value: ArrayLike) -> Array:
            exact = not eqx.is_inexact_array(x)
            slack = 0 if exact else float(jnp.finfo(x.dtype).eps) ** 0.75 * jnp.abs(x).max()
            value = jnp.asarray(value, x.dtype)
            return jnp.where(jnp.all(x == value if exact else abs(x - value) <= slack), 0, -jnp.inf)

        return jax.tree.map(one, x, self.value)


def log_transition(
    model: AbstractStateSpaceModel, x: PyTree, later: PyTree, ctx: Context
) -> Float[Array, ""]:
    """log p(later | x), where `later` is as it was drawn, before any `after_observation`."""
    method = method_name(model, "transition")
    transition = (Remembering(model) if model.has_after_observation else model).transition(x, ctx)
    direct = trees.log_density(transition, later, method)
    if not has(Circular, ctx.support):
        return direct
    # A density such as `Normal`'s does not know that an angle a whole turn away is the same.
    typical = trees.sample(transition, jax.random.key(0), method, like=x)
    nearest = lambda own, x, centre: own.nearest(x, centre) if isinstance(own, Circular) else x
    turned = map_supports(nearest, ctx.support, later, typical)
    return jnp.fmax(direct, trees.log_density(transition, turned, method))


def log_predictive(
    model: AbstractStateSpaceModel, parents: Particles, children: PyTree, ctx: Context
) -> Float[Array, " n"]:
    """Takes O(N²) time and O(N) memory. Every value must be finite, even at a weight of 0."""
    dtype = parents.log_weights.dtype
    by_pairs = lambda: log_predictive_by_pairs(model, parents, children, ctx).astype(dtype)
    standardised = _standardise(model, parents, children, ctx)
    if standardised is None:
        return by_pairs()
    x, loc, scale, log_det = standardised

    def by_attention() -> Float[Array, " n"]:
        # −(x − μ)² / 2s², multiplied out. The x² term stays in the logits even if s is the same
        # for all, so that rounding in the softmax is not magnified in the derivative.
        precision = scale**-2
        queries = jnp.concatenate([x, x**2], axis=1)
        keys = jnp.concatenate([loc * precision, -precision / 2], axis=1)
        constant = loc**2 * precision / 2 + jnp.log(scale) + math.log(2 * math.pi) / 2
        bias = parents.log_weights.astype(x.dtype) - jnp.sum(constant, axis=1)
        return (attend(queries, keys, bias, loc[:, :0], mesh=ctx.mesh)[1] - log_det).astype(dtype)

    # Multiplying out cancels digits when the noise is far below the particles' own scale.
    reach = jnp.maximum(jnp.abs(x).max(axis=0), jnp.abs(loc).max(axis=0)) / scale.min(axis=0)
    accurate = jnp.sum(reach**2) * jnp.finfo(x.dtype).eps < _LOGIT_ERROR
    # One choice for a whole batch: under `vmap`, a choice for each member would run both paths.
    return jax.lax.cond(eqxi.unvmap_all(accurate), by_attention, by_pairs)


def log_predictive_by_pairs(
    model: AbstractStateSpaceModel, parents: Particles, children: PyTree, ctx: Context
) -> Float[Array, " n"]:
    """For any transition that has a density."""
    method = method_name(model, "transition")
    arrays, rest = eqx.partition((model, parents, ctx), eqx.is_array)

    def row(child: PyTree, arrays: PyTree) -> Float[Array, ""]:
        model, parents, ctx = eqx.combine(arrays, rest)
        density = lambda parent: trees.log_density(model.transition(parent, ctx), child, method)
        logits = jax.vmap(density)(parents.values).astype(parents.log_weights.dtype)
        return _log_sum(logits + parents.log_weights)

    return map_rows(row, children, arrays, mesh=ctx.mesh)


def log_predictive_in_blocks(
    model: AbstractStateSpaceModel, parents: Particles, children: PyTree, ctx: Context, most: int
) -> Float[Array, " n"]:
    """Each child's sum is over a block of parents that holds its own, the one at its index.

    A block's children sample that partial sum, so its derivative is an unbiased score for them.
    Copies lie side by side, and dealing them out gives each block parents from all over.
    """
    dtype, standardised = parents.log_weights.dtype, _standardise(model, parents, children, ctx)
    if standardised is None:
        method = method_name(model, "transition")
        one = lambda parent, child: trees.log_density(model.transition(parent, ctx), child, method)
        # The blocks lie along the last axis, where a CPU's vector units work.
        pairs = jax.vmap(jax.vmap(jax.vmap(one), (None, 0)), (0, None))
        sources, bias = parents.values, parents.log_weights
    else:
        children, loc, scale, log_det = standardised
        constant = jnp.sum(jnp.log(scale) + math.log(2 * math.pi) / 2, axis=1) + log_det
        pairs, sources = _gaussian_exponents, (loc, 1 / scale)
        bias = parents.log_weights - constant.astype(dtype)
    (sources, bias, children), is_real = deal((sources, bias, children), most)

    # Recomputing the pairs is quicker than storing them.
    @eqx.filter_checkpoint
    def total(sources: PyTree, bias: Array, children: PyTree) -> Array:
        bias = jnp.where(is_real, bias, -jnp.inf)
        return _log_sum(pairs(sources, children).astype(dtype) + bias[:, None])

    return total(sources, bias, children).ravel()[: parents.num_particles]


def _gaussian_exponents(
    sources: tuple[Array, Array], x: Float[Array, "size blocks d"]
) -> Float[Array, "size size blocks"]:
    loc, inverse_scale, x = (jnp.moveaxis(part, 2, 0) for part in (*sources, x))
    square = lambda x, loc, inverse: ((x[None] - loc[:, None]) * inverse[:, None]) ** 2
    if len(x) > _MOST_UNROLLED:
        return -jax.vmap(square)(x, loc, inverse_scale).sum(axis=0) / 2
    return -functools.reduce(jnp.add, map(square, x, loc, inverse_scale)) / 2


def _log_sum(logits: Float[Array, "parents *children"]) -> Float[Array, "*children"]:
    # The floors give a child that no parent can reach a derivative of 0, in place of NaN.
    floors = jnp.finfo(logits.dtype)
    top = jax.lax.stop_gradient(jnp.maximum(logits.max(axis=0), floors.min))
    return top + jnp.log(jnp.maximum(jnp.exp(logits - top[None]).sum(axis=0), floors.eps))


def _standardise(
    model: AbstractStateSpaceModel, parents: Particles, children: PyTree, ctx: Context
) -> tuple[Array, Array, Array, Array] | None:
    """The children and each parent's mean and scales, standardised by the heaviest parent's.

    Also the log-determinant of that change. `None` unless the transition is Gaussian, with either
    independent elements or one covariance for all states.
    """
    distribution: Callable = lambda x: as_gaussian(model.transition(x, ctx), x)
    each = jax.vmap(distribution)(parents.values)
    if each is None:
        return None
    heaviest = jnp.argmax(parents.log_weights)
    x = jax.vmap(flatten)(children)
    if each.root.ndim == 2:
        unit = jax.lax.stop_gradient(Gaussian(each.loc[heaviest], each.root[heaviest]))
        scale = each.root / unit.root[None]
    else:
        try:
            root = jax.vmap(lambda x: distribution(x).root, out_axes=None)(parents.values)
        except ValueError:  # the covariance depends on the state
            return None
        unit = Gaussian(jax.lax.stop_gradient(each.loc[heaviest]), root)
        scale = jnp.ones_like(each.loc)
    whiten = jax.vmap(unit.whiten)
    return whiten(x), whiten(each.loc), scale, jnp.sum(jnp.log(unit.scales))
