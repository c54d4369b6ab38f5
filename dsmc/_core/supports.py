"""The sets that a state can lie in, and coordinates in which its particles can move freely.

Arrays here have the particle axis first. `like` and `weights` are the particles that the
coordinates are fitted to.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .bijections import AbstractBijection, Positive, Shares
from .checks import check_number

_Values = Float[Array, "n ..."]


class AbstractSupport(eqx.Module):
    """By default every value is allowed, and is its own coordinate."""

    def contains(self, x: Array) -> Bool[Array, "n ..."]:
        return jnp.ones(x.shape, bool)

    def unconstrain(self, x: Array, like: Array, weights: Float[Array, "n ..."]) -> Array:
        return x

    def constrain(self, free: Array, like: Array, weights: Float[Array, "n ..."]) -> Array:
        return free


class Real(AbstractSupport):
    """The support of a state that can take any real value. It is the default for floats."""


class Discrete(AbstractSupport):
    """The support of a state that takes separate values, such as counts or categories.

    Integer and boolean arrays have it automatically. Declare it in `state_support` for whole
    numbers that are stored as floats. A discrete state needs a resampler that copies particles, as
    the default does.
    """


class MovingCounts(Discrete):
    """Counts held as floats that carry derivatives. A resampler copies them, and keeps those."""


def is_fixed(support: object) -> bool:
    """Whether values of this support are discrete and get no motion."""
    return isinstance(support, Discrete) and not isinstance(support, MovingCounts)


class NonNegative(AbstractSupport):
    """The support of a state that is at least 0, and can be exactly 0.

    If 0 cannot occur, prefer [`dsmc.Positive`][].

    A resampler that moves particles works on their square roots. It places the zeros apart from the
    positive values, so that nearly all of the probability at 0 survives resampling. At a fixed key,
    the likelihood has a small jump wherever a change of parameters takes a particle to 0.
    """

    def contains(self, x: _Values) -> Bool[Array, "n ..."]:
        return x >= 0

    def unconstrain(self, x: _Values, like: _Values, weights: _Values) -> _Values:
        roots = _root(like)
        std = _root(_average((roots - _average(roots, weights)) ** 2, weights))
        return jnp.where(x > 0, _root(x), -std / 2)

    def constrain(self, free: _Values, like: _Values, weights: _Values) -> _Values:
        # Zero may be absorbing, so it is not made where there was none.
        has_zeros = jnp.any(like == 0, axis=0, keepdims=True)
        return jnp.where(has_zeros & (free < 0), 0, free**2)


class Simplex(AbstractSupport):
    """The support of proportions, which are at least 0 and sum to 1 along the last axis.

    Use it in `state_support`, or as the constraint of a [`dsmc.parameter`][]. The proportions in a
    parameter must be strictly positive.
    """

    def contains(self, x: _Values) -> Bool[Array, "n ..."]:
        return (x >= 0) & (jnp.abs(x.sum(-1, keepdims=True) - 1) < 1e-3)

    def unconstrain(self, x: _Values, like: _Values, weights: _Values) -> _Values:
        return NonNegative().unconstrain(x, like, weights)

    def constrain(self, free: _Values, like: _Values, weights: _Values) -> _Values:
        shares = NonNegative().constrain(free, like, weights)
        shares = jnp.where(shares.any(-1, keepdims=True), shares, _average(like, weights))
        return shares / shares.sum(-1, keepdims=True)


class Circular(AbstractSupport):
    """The support of angles, or of any values that wrap around.

    Resampling then treats values on either side of the wrap as neighbours. Particles and means stay
    in the range that the model uses, such as [−π, π) or [0, 360), and a mean is the circular mean.
    Variances and quantiles are computed after unwrapping the angles around their mean, so a
    quantile may lie outside that range.

    **Arguments:**

    - `period`: the length of one full turn. The default is 2π, for radians.
    """

    period: float = eqx.field(default=2 * math.pi, static=True)

    def __check_init__(self):
        check_number("period", self.period, 0, ends="()")

    def mean(self, x: _Values, weights: _Values) -> Float[Array, "1 ..."]:
        radians = 2 * math.pi / float(self.period)
        sin, cos = (_average(f(radians * x), weights) for f in (jnp.sin, jnp.cos))
        return self.constrain(jnp.arctan2(sin, cos) / radians, x, weights)

    def nearest(self, x: Array, centre: Array) -> Array:
        """The angle that equals `x` and is within half a period of `centre`."""
        period = float(self.period)
        return x - period * jnp.round(jax.lax.stop_gradient(x - centre) / period)

    def unconstrain(self, x: _Values, like: _Values, weights: _Values) -> _Values:
        return self.nearest(x, self.mean(*jax.lax.stop_gradient((like, weights))))

    def constrain(self, free: Array, like: _Values, weights: _Values) -> Array:
        # Particles on both sides of the cut show where it is. Any others lie far from this one.
        half, like = float(self.period) / 2, jax.lax.stop_gradient(like)
        middle = (like.min(axis=0, keepdims=True) + like.max(axis=0, keepdims=True)) / 2
        return self.nearest(free, half * jnp.round(middle / half))


class _Image(AbstractSupport):
    """The values that a bijection reaches, and their limits."""

    bijection: AbstractBijection

    def contains(self, x: _Values) -> Bool[Array, "n ..."]:
        return ~jnp.isnan(self._trial(x))

    def unconstrain(self, x: _Values, like: _Values, weights: _Values) -> _Values:
        trial = self._trial(x)
        finite = jnp.isfinite(trial)
        inner = jnp.where(finite, x, jax.vmap(self.bijection.constrain)(jnp.zeros_like(x)))
        # A value at a limit joins the outermost particles: at infinity it would swamp the moments.
        edge = jnp.max(jnp.abs(trial), axis=0, keepdims=True, where=finite, initial=8)
        free = jax.vmap(self.bijection.unconstrain)(inner)
        free = jnp.where(finite, free, jnp.clip(trial, -edge, edge))
        return jnp.where(self._applies(like), free, x)

    def constrain(self, free: _Values, like: _Values, weights: _Values) -> _Values:
        applies = self._applies(like)
        value = jax.vmap(self.bijection.constrain)(jnp.where(applies, free, 0))
        return jnp.where(applies, value, free)

    def _applies(self, like: _Values) -> Bool[Array, "1 ..."]:
        """Not to an initial state that is outside the transition's support, or fixed at a limit."""
        trial = self._trial(like)
        fixed_at_limit = jnp.all(jnp.isinf(trial) & (like == like[:1]), axis=0, keepdims=True)
        return ~jnp.isnan(trial).any() & ~fixed_at_limit

    def _trial(self, x: _Values) -> _Values:
        return jax.vmap(self.bijection.unconstrain)(jax.lax.stop_gradient(x))


Support = AbstractSupport | AbstractBijection
# A tuple has one support for each element of the leaf's last axis.
LeafSupport = Support | tuple[Support, ...]
# One for each leaf of a state, or `None` if all are real.
Supports = tuple[LeafSupport, ...] | None


def as_constraint(name: str, constraint: object) -> AbstractBijection | None:
    """The bijection that keeps a parameter inside a support."""
    if isinstance(constraint, AbstractBijection | None):
        return constraint
    known = {Simplex: Shares(), NonNegative: Positive(), Real: None, Circular: None}
    if type(constraint) not in known:
        raise TypeError(
            f"The constraint on {name!r} must be an instance of `dsmc.AbstractBijection`, "
            f"such as `dsmc.Positive()`, or `dsmc.Simplex()`, not {constraint!r}."
        )
    return known[type(constraint)]


def leaf_supports(supports: Supports, values: PyTree) -> tuple[LeafSupport, ...]:
    """One support for each leaf of `values`. A leaf that is not a float is `Discrete`."""
    leaves = jax.tree.leaves(values)
    # A resampler may pass the context on with values that it has rearranged.
    if supports is None or len(supports) != len(leaves):
        supports = (Real(),) * len(leaves)
    floats = (jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
    return tuple(s if real else Discrete() for s, real in zip(supports, floats, strict=True))


def has(kind: type, supports: Supports | LeafSupport) -> bool:
    """Whether any part of a state, or of one leaf, has a support of this class."""
    if isinstance(supports, tuple):
        return any(has(kind, support) for support in supports)
    return isinstance(supports, kind)


def has_discrete(supports: Supports | LeafSupport) -> bool:
    return has(Discrete, supports)


def map_supports(function: Callable[..., Array], supports: Supports, *trees: PyTree) -> PyTree:
    """Maps `function(support, *arrays)` over the leaves, or the elements that have their own."""

    def apply(support: LeafSupport, *arrays: Array) -> Array:
        if isinstance(support, tuple):
            parts = [apply(part, *(x[..., i] for x in arrays)) for i, part in enumerate(support)]
            return jnp.stack(parts, axis=-1)
        bijective = isinstance(support, AbstractBijection)
        return function(_Image(support) if bijective else support, *arrays)

    leaves = map(apply, leaf_supports(supports, trees[0]), *map(jax.tree.leaves, trees))
    return jax.tree.structure(trees[0]).unflatten(leaves)


def _average(x: _Values, weights: _Values) -> Float[Array, "1 ..."]:
    weights = weights.reshape(weights.shape + (1,) * (x.ndim - weights.ndim))
    return jnp.sum(weights.astype(x.dtype) * x, axis=0, keepdims=True)


def _root(x: Array) -> Array:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
