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
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.series import float_dtype
from .._numerics.score import derivative_only, refusal
from .built_in import AbstractDistribution, PointMass
from .discrete import AbstractDiscreteDistribution
from .jumps import SCORED, unscored
from .tracing import Dependence, find_dependence

_Scored = tuple[PyTree, Float[Array, ""] | None]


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


def draw_with_score(
    part: PyTree, key: PRNGKeyArray, by_density: bool = False
) -> tuple[PyTree, PyTree]:
    """A draw from one distribution, and its score terms: `None` if it needs or has none.

    With `by_density`, a continuous draw that has a density is held fixed and scored too.
    """
    kind = type(part)
    # A subclass that overrides `sample` must be sampled by that.
    if isinstance(part, AbstractScoredSampler) and kind.sample is AbstractScoredSampler.sample:
        return part._sample_scored(key)
    if isinstance(part, PointMass) or not hasattr(part, "log_prob"):
        return part.sample(key), None
    if _is_smooth_mixture(part) and not (by_density and all(map(_is_spread, _components(part)))):
        return _draw_from_mixture(part, key)
    with jax.named_scope(SCORED):
        x = part.sample(key)
    if isinstance(part, AbstractDiscreteDistribution):
        return x, score_term(part.log_prob(x), invalid=x < 0)
    if not isinstance(part, AbstractDistribution):
        return _with_foreign_score(part, x, key, by_density)
    if not by_density:
        return x, None
    return (x := jax.lax.stop_gradient(x)), derivative_only(_log_prob(part, x))


def _draw_from_mixture(part: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
    """The choice of component needs a score. This holds even if one of them is a point mass."""
    with jax.named_scope(SCORED):
        x, (component,) = part.sample_with_intermediates(key)
    return x, _with_foreign_score(part.mixing_distribution, component, key)[1]


def _is_smooth_mixture(part: PyTree) -> bool:
    """One of NumPyro's, in which no component needs a score of its own."""
    if not (hasattr(part, "mixing_distribution") and hasattr(part, "sample_with_intermediates")):
        return False
    return all(x.has_rsample and not hasattr(x, "mixing_distribution") for x in _components(part))


def _components(mixture: PyTree) -> list[PyTree]:
    return getattr(mixture, "component_distributions", None) or [mixture.component_distribution]


def _is_spread(part: PyTree) -> bool:
    return _dependence_of_draw(part)[0].is_continuous


def _dependence_of_draw(part: PyTree) -> tuple[Dependence, list[PyTree]]:
    """And the parameters that it numbers."""
    program = jax.make_jaxpr(lambda key: part.sample(key))(jax.random.key(0))
    return find_dependence(program, len(program.out_avals)), program.consts


def _with_foreign_score(
    part: PyTree, x: PyTree, key: PRNGKeyArray, by_density: bool = False
) -> _Scored:
    x = jax.tree.map(jnp.asarray, x)
    leaves = jax.tree.leaves(x)
    integers = [leaf for leaf in leaves if not eqx.is_inexact_array(leaf)]
    try:
        if len(integers) < len(leaves):
            x, total = _with_log_prob_of_jumps(part, x, key, by_density)
        else:
            log_prob, is_numpyro = lambda part: _log_prob(part, x), hasattr(part, "arg_constraints")
            total = log_prob(_with_finite_slopes(part, log_prob) if is_numpyro else part)
    except Exception as error:  # The filter's values need no density, so only a gradient fails.
        return x, _refuse_choices(part, error)
    if total is None:
        return x, None
    # JAX's samplers give −1 for a bad parameter.
    negative = jnp.array([(leaf.astype(int) < 0).any() for leaf in integers], bool)
    return x, score_term(total, negative.any() & ~(total > -jnp.inf))


def _refuse_choices(part: PyTree, error: Exception) -> Float[Array, ""] | None:
    """A score term that refuses a derivative in whatever steers the draw's random choices."""
    found, parameters = _dependence_of_draw(part)
    needed = found.steering | (found.moving if found.is_tangled else set())
    message = (
        f"`{type(part).__name__}` makes a discrete draw, whose gradient needs its `log_prob`, and "
        f"that raised {error!r} on its own draw. Mend `log_prob`, or draw in a `dsmc.Simulator` "
        "with `returns_log_prob=True`."
    )
    floats = [parameters[i] for i in sorted(needed) if eqx.is_inexact_array(parameters[i])]
    zeros = [refusal(jnp.asarray(x), message) for x in floats if found.is_random]
    return jnp.stack(zeros).sum() if zeros else None


def _log_prob(part: PyTree, x: PyTree) -> Float[Array, ""]:
    terms = jax.tree.leaves(part.log_prob(x))
    dtype = float_dtype(terms)
    return sum((jnp.sum(jnp.asarray(term, dtype)) for term in terms), jnp.zeros((), dtype))


def _with_log_prob_of_jumps(
    part: PyTree, x: PyTree, key: PRNGKeyArray, by_density: bool
) -> _Scored:
    """The draw, and a log-probability with just those derivatives that the draw does not carry."""
    # One trace, so that the sampler and the density number the parameters alike.
    program = jax.make_jaxpr(lambda key, x: (part.sample(key), _log_prob(part, x)))(key, x)
    found = find_dependence(program, len(leaves := jax.tree.leaves(x)))
    if not found.is_continuous:
        # In a draw such as `x + births`, the derivative of `x` cancels, and leaves that of births.
        return x, _log_prob(part, x) if found.is_random else None
    if found.is_tangled or by_density:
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
