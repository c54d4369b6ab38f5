"""Score terms: how a draw that is not a smooth function of the parameters gets a gradient.

A score term is 0, and has the derivative of the draw's log-probability. Added to a particle's
log-weight, it leaves the filter's values alone and completes its gradient. It is NaN for an invalid
draw, which an integer cannot show by itself.
"""

import abc
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.series import float_dtype
from .._numerics.score import derivative_only
from .built_in import AbstractDistribution
from .discrete import AbstractDiscreteDistribution
from .tracing import find_dependence

_Scored = tuple[PyTree, Float[Array, ""] | None]


class AbstractScoredSampler(eqx.Module):
    """A sampler of several draws, which keeps account of its own score terms."""

    @abc.abstractmethod
    def _sample_scored(self, key: PRNGKeyArray) -> tuple[PyTree, PyTree]: ...

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self._sample_scored(key)[0]


def score_term(log_prob: Float[Array, "..."], invalid: Bool[Array, "..."]) -> Float[Array, ""]:
    return jnp.where(invalid.any(), jnp.nan, derivative_only(log_prob.sum()))


def add_score(log_weight: Array, score: Float[Array, "..."]) -> Array:
    dtype = float_dtype(log_weight)
    return log_weight.astype(dtype) + score.astype(dtype)


def draw_with_score(part: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
    """A draw from one distribution, and its score terms: `None` if it needs or has none."""
    kind = type(part)
    # A subclass that overrides `sample` must be sampled by that.
    if isinstance(part, AbstractScoredSampler) and kind.sample is AbstractScoredSampler.sample:
        return part._sample_scored(key)
    if _is_smooth_mixture(part):
        return _draw_from_mixture(part, key)
    x = part.sample(key)
    if isinstance(part, AbstractDiscreteDistribution):
        return x, score_term(part.log_prob(x), invalid=x < 0)
    if isinstance(part, AbstractDistribution) or not hasattr(part, "log_prob"):
        return x, None
    return _with_foreign_score(part, x, key)


def _draw_from_mixture(part: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
    """The choice of component needs a score. This holds even if one of them is a point mass."""
    x, (component,) = part.sample_with_intermediates(key)
    return x, _with_foreign_score(part.mixing_distribution, component, key)[1]


def _is_smooth_mixture(part: PyTree) -> bool:
    """One of NumPyro's, in which no component needs a score of its own."""
    if not (hasattr(part, "mixing_distribution") and hasattr(part, "sample_with_intermediates")):
        return False
    parts = getattr(part, "component_distributions", None) or [part.component_distribution]
    return all(x.has_rsample and not hasattr(x, "mixing_distribution") for x in parts)


def _with_foreign_score(part: PyTree, x: PyTree, key: PRNGKeyArray) -> _Scored:
    x = jax.tree.map(jnp.asarray, x)
    leaves = jax.tree.leaves(x)
    integers = [leaf for leaf in leaves if not eqx.is_inexact_array(leaf)]
    try:
        if len(integers) < len(leaves):
            x, total = _with_log_prob_of_jumps(part, x, key)
        else:
            log_prob, is_numpyro = lambda part: _log_prob(part, x), hasattr(part, "arg_constraints")
            total = log_prob(_with_finite_slopes(part, log_prob) if is_numpyro else part)
    except NotImplementedError:
        return x, None
    except Exception as error:  # the bootstrap filter's values need no density
        if integers:
            problem = f"`{type(part).__name__}.log_prob` failed on its own draw ({error!r})"
            warnings.warn(f"{problem}, so its parameters get no gradient.", stacklevel=2)
        return x, None
    if total is None:
        return x, None
    # JAX's samplers give −1 for a bad parameter.
    negative = jnp.array([(leaf.astype(int) < 0).any() for leaf in integers], bool)
    return x, score_term(total, negative.any() & ~(total > -jnp.inf))


def _log_prob(part: PyTree, x: PyTree) -> Float[Array, ""]:
    terms = jax.tree.leaves(part.log_prob(x))
    dtype = float_dtype(terms)
    return sum((jnp.sum(jnp.asarray(term, dtype)) for term in terms), jnp.zeros((), dtype))


def _with_log_prob_of_jumps(part: PyTree, x: PyTree, key: PRNGKeyArray) -> _Scored:
    """The draw, and a log-probability with just those derivatives that the draw does not carry."""
    # One trace, so that the sampler and the density number the parameters alike.
    program = jax.make_jaxpr(lambda key, x: (part.sample(key), _log_prob(part, x)))(key, x)
    found = find_dependence(program, len(leaves := jax.tree.leaves(x)))
    if not found.is_continuous:
        # In a draw such as `x + births`, the derivative of `x` cancels, and leaves that of births.
        return x, _log_prob(part, x) if found.is_random else None
    if found.is_tangled:
        return (x := jax.lax.stop_gradient(x)), _log_prob(part, x)
    if not found.steering:
        return x, None
    # An importance weight of 1, against the distribution whose steering parameters are fixed.
    hold = lambda i, value: jax.lax.stop_gradient(value) if i in found.steering else value
    constants = [hold(*pair) for pair in enumerate(program.consts)]
    run = jax.core.eval_jaxpr  # pyright: ignore[reportAttributeAccessIssue]
    return x, _log_prob(part, x) - run(program.jaxpr, constants, key, *leaves)[-1]


def _with_finite_slopes(part: PyTree, log_prob: Callable) -> PyTree:
    """Stops each parameter at which the slope is 0 / 0, such as an empty compartment's rate."""
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    fixed = jax.lax.stop_gradient(arrays)
    slopes = jax.grad(lambda arrays: log_prob(eqx.combine(arrays, rest)))(fixed)
    keep = lambda slope, live, stopped: jnp.where(jnp.isnan(slope), stopped, live)
    return eqx.combine(jax.tree.map(keep, slopes, arrays, fixed), rest)
