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
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.series import float_dtype
from .._numerics.score import derivative_only
from .built_in import AbstractDistribution
from .discrete import AbstractDiscreteDistribution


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
    mixing = getattr(part, "mixing_distribution", None)
    if mixing is not None and (draw := getattr(part, "sample_with_intermediates", None)):
        # NumPyro's mixtures: the choice of component needs a score, and the rest is smooth.
        x, (component,) = draw(key)
        return x, _foreign_score(mixing, component)
    x = part.sample(key)
    if isinstance(part, AbstractDiscreteDistribution):
        return x, score_term(part.log_prob(x), invalid=x < 0)
    smooth = isinstance(part, AbstractDistribution) or getattr(part, "has_rsample", False)
    return x, None if smooth or not hasattr(part, "log_prob") else _foreign_score(part, x)


def _foreign_score(part: PyTree, x: PyTree) -> Float[Array, ""] | None:
    x = jax.tree.map(jnp.asarray, x)
    leaves, fixed = jax.tree.leaves(x), jax.lax.stop_gradient(x)
    integers = [leaf for leaf in leaves if not eqx.is_inexact_array(leaf)]

    def log_prob(part: PyTree) -> Float[Array, ""]:
        terms = jax.tree.leaves(part.log_prob(fixed))
        dtype = float_dtype(terms)
        return sum((jnp.sum(jnp.asarray(term, dtype)) for term in terms), jnp.zeros((), dtype))

    try:
        is_numpyro = hasattr(part, "arg_constraints")
        total = log_prob(_with_finite_slopes(part, log_prob) if is_numpyro and integers else part)
    except NotImplementedError:
        return None
    except Exception as error:  # the bootstrap filter's values need no density
        if integers:
            problem = f"`{type(part).__name__}.log_prob` failed on its own draw ({error!r})"
            warnings.warn(f"{problem}, so its parameters get no gradient.", stacklevel=2)
        return None
    # JAX's samplers give −1 for a bad parameter.
    negative = jnp.array([(leaf.astype(int) < 0).any() for leaf in integers], bool)
    return score_term(_unless_pathwise(total, leaves), negative.any() & ~(total > -jnp.inf))


def _with_finite_slopes(part: PyTree, log_prob: Callable) -> PyTree:
    """Stops each parameter at which the slope is 0 / 0, such as an empty compartment's rate."""
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    fixed = jax.lax.stop_gradient(arrays)
    slopes = jax.grad(lambda arrays: log_prob(eqx.combine(arrays, rest)))(fixed)
    keep = lambda slope, live, stopped: jnp.where(jnp.isnan(slope), stopped, live)
    return eqx.combine(jax.tree.map(keep, slopes, arrays, fixed), rest)


@jax.custom_jvp
def _unless_pathwise(log_prob: Float[Array, ""], draw: list[Array]) -> Float[Array, ""]:
    """`log_prob`, whose derivative is dropped if the draw has one of its own.

    JAX knows, as it traces, that nothing flows through a comparison, a rounding or an integer. So
    counts that are held as floats need no declaration.
    """
    return log_prob


def _unless_pathwise_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (log_prob, draw), (slope, moves) = primals, tangents
    pathwise = any(
        eqx.is_inexact_array(leaf) and not isinstance(move, SymbolicZero)
        for leaf, move in zip(draw, moves, strict=True)
    )
    if pathwise or isinstance(slope, SymbolicZero):
        return jax.lax.stop_gradient(log_prob), jnp.zeros_like(log_prob)
    return log_prob, slope


_unless_pathwise.defjvp(_unless_pathwise_jvp, symbolic_zeros=True)
