"""Score terms: how a draw that is not a smooth function of the parameters gets a gradient.

A score term is 0, and has the derivative of the draw's log-probability. Added to a particle's
log-weight, it leaves the filter's values alone and completes its gradient. It is NaN for an invalid
draw, which an integer cannot show by itself.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.checks import is_traced
from .._core.series import float_dtype
from .._numerics.score import derivative_only
from .built_in import AbstractDistribution, LogNormal, Normal, PointMass, StudentT
from .discrete import AbstractDiscreteDistribution
from .jumps import NOISELESS, SCORED, unscored
from .tracing import Dependence, find_dependence

_Scored = tuple[PyTree, Float[Array, "..."] | None]
_SCALED = Normal, LogNormal, StudentT


class AbstractScoredSampler(eqx.Module):
    """A sampler of several draws, which keeps account of its own score terms."""

    @abc.abstractmethod
    def _sample_scored(self, key: PRNGKeyArray) -> tuple[PyTree, PyTree]: ...

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return unscored(*self._sample_scored(key))


def score_term(log_prob: Float[Array, "..."], invalid: Bool[Array, "..."]) -> Float[Array, ""]:
    return jnp.where(invalid.any(), jnp.nan, derivative_only(log_prob.sum()))


def add_score(log_weight: Array, score: Float[Array, "..."]) -> Array:
    dtype = float_dtype(log_weight)
    return log_weight.astype(dtype) + score.astype(dtype)


def draw_with_score(part: PyTree, key: PRNGKeyArray, by_density: bool = False) -> _Scored:
    """A draw from one distribution, and its score terms: `None` if it needs or has none.

    With `by_density`, a continuous draw that has a density is held fixed and scored too.
    """
    # A subclass that overrides `sample` must be sampled by that.
    if getattr(type(part), "sample", None) is AbstractScoredSampler.sample:
        return part._sample_scored(key)
    if isinstance(part, PointMass) or not hasattr(part, "log_prob"):
        return part.sample(key), None
    if _is_smooth_mixture(part, by_density):
        # The choice of component needs a score. This holds even if one of them is a point mass.
        with jax.named_scope(SCORED):
            x, (component,) = part.sample_with_intermediates(key)
        return x, _with_foreign_score(part.mixing_distribution, component, False)[1]
    with jax.named_scope(SCORED):
        x = part.sample(key)
    if isinstance(part, AbstractDiscreteDistribution):
        return x, score_term(part.log_prob(x), invalid=x < 0)
    if isinstance(part, AbstractDistribution):
        if not by_density:
            return x, None
        x = jax.lax.stop_gradient(x)
        return with_noiseless_motion(part, x), derivative_only(_log_prob(noisy_part(part), x))
    try:
        return _with_foreign_score(part, jax.tree.map(jnp.asarray, x), by_density)
    except NotImplementedError:  # It has no density, so any random choice that it makes is a jump.
        return part.sample(key), None


def is_noiseless(part: PyTree) -> Bool[Array, "..."]:
    """The elements whose scale is 0. They have no density, and so no score."""
    return jnp.equal(part.scale, 0) if isinstance(part, _SCALED) else jnp.array(False)


def noisy_part(part: PyTree) -> PyTree:
    """The same, but with a constant density for each noiseless element."""
    fill = lambda parameter: jnp.where(is_noiseless(part), 1.0, parameter)
    return jax.tree.map(fill, part) if isinstance(part, _SCALED) else part


def with_noiseless_motion(part: PyTree, x: PyTree) -> PyTree:
    """Gives the noiseless elements of a draw that is held fixed the derivative of their value."""
    if not isinstance(part, _SCALED):
        return x
    # A scale that is always 0 makes a `PointMass`, which the search for jumps must see.
    is_point = not is_traced(part.scale) and not np.any(part.scale)
    with jax.named_scope("point" if is_point else NOISELESS):
        motion = jnp.where(is_noiseless(part), derivative_only(jnp.asarray(part.loc, x.dtype)), 0)
        motion = jnp.broadcast_to(motion, x.shape) * (x if isinstance(part, LogNormal) else 1)
    return x + motion


def _is_smooth_mixture(part: PyTree, by_density: bool) -> bool:
    """One of NumPyro's, in which no component needs a score of its own."""
    if not (hasattr(part, "mixing_distribution") and hasattr(part, "sample_with_intermediates")):
        return False
    parts = getattr(part, "component_distributions", None) or [part.component_distribution]
    if by_density and all(_dependence(x).is_continuous for x in parts):
        return False
    return all(x.has_rsample and not hasattr(x, "mixing_distribution") for x in parts)


def _dependence(part: PyTree) -> Dependence:
    return find_dependence(lambda key: part.sample(key))


def _with_foreign_score(part: PyTree, x: PyTree, by_density: bool) -> _Scored:
    leaves, log_prob = jax.tree.leaves(x), lambda part: _log_prob(part, x)
    integers = [leaf for leaf in leaves if not eqx.is_inexact_array(leaf)]
    if len(integers) == len(leaves):
        is_numpyro = hasattr(part, "arg_constraints")
        total = log_prob(_with_finite_slopes(part, log_prob) if is_numpyro else part)
    elif not (found := _dependence(part)).is_random:
        return x, None
    elif not found.is_continuous:
        # In a draw such as `x + births`, the derivative of `x` cancels, and leaves that of births.
        total = log_prob(part)
    elif found.is_tangled or by_density:
        total = _log_prob(part, x := jax.lax.stop_gradient(x))
    elif found.steering:
        # An importance weight of 1, against the distribution whose steering parameters are fixed.
        program = jax.make_jaxpr(lambda x: _log_prob(part, x))(x)
        held = [jax.lax.stop_gradient(c) if id(c) in found.steering else c for c in program.consts]
        (fixed,) = core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, held))(*leaves)
        total = log_prob(part) - fixed
    else:
        return x, None
    # JAX's samplers give −1 for a bad parameter.
    negative = jnp.array([(leaf.astype(int) < 0).any() for leaf in integers], bool)
    return x, score_term(total, negative.any() & ~(total > -jnp.inf))


def _log_prob(part: PyTree, x: PyTree) -> Float[Array, ""]:
    terms = jax.tree.leaves(part.log_prob(x))
    dtype = float_dtype(terms)
    return sum((jnp.sum(jnp.asarray(term, dtype)) for term in terms), jnp.zeros((), dtype))


def _with_finite_slopes(part: PyTree, log_prob: Callable) -> PyTree:
    """Stops each parameter at which the slope is 0 / 0, such as an empty compartment's rate."""
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    fixed = jax.lax.stop_gradient(arrays)
    slopes = jax.grad(lambda arrays: log_prob(eqx.combine(arrays, rest)))(fixed)
    keep = lambda slope, live, stopped: jnp.where(jnp.isnan(slope), stopped, live)
    return eqx.combine(jax.tree.map(keep, slopes, arrays, fixed), rest)
