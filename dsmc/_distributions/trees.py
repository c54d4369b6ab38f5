"""Draws from, and densities of, whatever a model's method returned.

Each function takes `method`, such as "Nile.transition", to name in its errors.
"""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.checks import shapes
from .._core.series import float_dtype
from .._numerics import random
from .base import Distribution
from .built_in import AbstractDistribution, MultivariateNormal
from .score import draw_with_score


class NoDensityError(TypeError):
    """A density was needed of a distribution that can only be sampled."""


def is_distribution(node: object) -> bool:
    return hasattr(node, "sample") or hasattr(node, "log_prob")


def can_sample(distribution: Distribution) -> bool:
    parts = jax.tree.leaves(distribution, is_leaf=is_distribution)
    return all(_shape_of_draw(part) is not None for part in parts)


def sample(
    distribution: Distribution, key: PRNGKeyArray, method: str, like: PyTree = None
) -> PyTree:
    """One draw, which must have the structure and shapes of `like` if that is given."""
    return _sample(lambda part, key: (part.sample(key), None), distribution, key, method, like)[0]


def sample_scored(
    distribution: Distribution,
    key: PRNGKeyArray,
    method: str,
    like: PyTree = None,
    by_density: bool = False,
) -> tuple[PyTree, Float[Array, ""]]:
    """The same draw as `sample`, and its score term: see `score.draw_with_score`."""
    draw, scores = _sample(
        functools.partial(draw_with_score, by_density=by_density), distribution, key, method, like
    )
    dtype = float_dtype(scores)
    return draw, _total([jnp.zeros((), dtype), *(s.astype(dtype) for s in jax.tree.leaves(scores))])


def _sample(
    one: Callable, distribution: Distribution, key: PRNGKeyArray, method: str, like: PyTree
) -> tuple[PyTree, PyTree]:
    parts, structure = _flatten(distribution, method)
    keys = [key] if len(parts) == 1 else random.split(key, len(parts))
    draws, scores = zip(*map(one, parts, keys), strict=True)
    draw = jax.tree.map(jnp.asarray, structure.unflatten(draws))
    return draw if like is None else conform(draw, like, method), scores


def conform(state: PyTree, like: PyTree, method: str) -> PyTree:
    """Checks that a new state is shaped like the old one, and gives it the same precision."""
    if jax.tree.structure(state) != jax.tree.structure(like) or shapes(state) != shapes(like):
        raise ValueError(
            f"`{method}` returned a state of shape {shapes(state)}; expected {shapes(like)}, "
            "the shape of the initial state."
        )

    def cast(new: Array, old: Array) -> Array:
        new = jnp.asarray(new)
        if jnp.issubdtype(new.dtype, jnp.inexact) and not jnp.issubdtype(old.dtype, jnp.inexact):
            raise ValueError(
                f"`{method}` returned a state of dtype {new.dtype}, but the initial state has "
                f"{old.dtype}. Give both one kind of number: integers for a count, and floats "
                "for a real value."
            )
        return new.astype(old.dtype)

    return jax.tree.map(cast, state, like)


def log_density(distribution: Distribution, x: PyTree, method: str) -> Float[Array, ""]:
    """The log-density of all of `x`."""
    return _total(
        [_log_prob(part, value, method) for part, value in _pairs(distribution, x, method)]
    )


def log_density_present(distribution: Distribution, y: PyTree, method: str) -> Float[Array, ""]:
    """The log-density of `y`, with NaN elements marginalised out. NaN if they cannot be."""
    terms, inseparable = _present_terms(distribution, y, method)
    return jnp.where(inseparable, jnp.nan, _total(terms))


def cannot_marginalise(distribution: Distribution, y: PyTree, method: str) -> Bool[Array, ""]:
    """Whether a joint density covers both present and missing elements of `y`."""
    return _present_terms(distribution, y, method)[1]


def _flatten(distribution: Distribution, method: str) -> tuple[list[PyTree], PyTree]:
    parts, structure = jax.tree.flatten(distribution, is_leaf=is_distribution)
    if not parts or not all(map(is_distribution, parts)):
        raise TypeError(
            f"`{method}` returned a value of type {type(distribution).__name__}; expected a "
            "distribution: something with `sample` and `log_prob` such as `dsmc.Normal`, a "
            "`dsmc.Simulator`, or a PyTree of those. For a known value, use `dsmc.PointMass`."
        )
    return parts, structure


def _pairs(distribution: Distribution, x: PyTree, method: str) -> Iterator[tuple[PyTree, PyTree]]:
    """Each independent part of the distribution with its part of `x`, checked to fit."""
    parts, structure = _flatten(distribution, method)
    try:
        values = structure.flatten_up_to(x)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{method}` returned distributions with the tree structure {structure}; expected "
            f"one for a value of shape {shapes(x)}."
        ) from None
    for part, value in zip(parts, values, strict=True):
        draw = _shape_of_draw(part)
        if draw is not None and not _fits(draw, value):
            raise ValueError(
                f"`{method}` returned a distribution of shape {shapes(draw)}; "
                f"expected {shapes(value)}."
            )
        yield part, value


def _shape_of_draw(part: PyTree) -> PyTree:
    """`None` for a distribution that is known by its density alone."""
    if not hasattr(part, "sample"):
        return None
    try:
        return jax.eval_shape(lambda: part.sample(jr.key(0)))
    except NotImplementedError:
        return None


def _fits(draw: PyTree, value: PyTree) -> bool:
    """Whether the distribution broadcasts to the value, so that no element is counted twice."""

    def fits(drawn: tuple[int, ...], given: tuple[int, ...]) -> bool:
        given = (1,) * (len(drawn) - len(given)) + given
        return all(a in (1, b) for a, b in zip(drawn[::-1], given[::-1], strict=False))

    leaves = zip(jax.tree.leaves(draw), jax.tree.leaves(value), strict=False)
    return jax.tree.structure(draw) == jax.tree.structure(value) and all(
        fits(a.shape, np.shape(b)) for a, b in leaves
    )


def _log_prob(part: PyTree, value: PyTree, method: str) -> PyTree:
    problem = f"`{method}` returned a {type(part).__name__}, which has no density (`log_prob`)."
    if not hasattr(part, "log_prob"):
        raise NoDensityError(problem)
    try:
        return jax.tree.map(jnp.asarray, part.log_prob(value))
    except NotImplementedError as error:
        raise NoDensityError(problem) from error


def _present_terms(
    distribution: Distribution, y: PyTree, method: str
) -> tuple[PyTree, Bool[Array, ""]]:
    terms, inseparable = [], jnp.array(False)
    for part, value in _pairs(distribution, y, method):
        missing = jax.tree.map(jnp.isnan, value)
        while _is_numpyro(part, "Independent"):
            part = part.base_dist
        if _is_numpyro(part, "MultivariateNormal", "LowRankMultivariateNormal"):
            one = lambda mean, matrix, *y: MultivariateNormal(mean, matrix).log_prob_present(*y)
            each = jnp.vectorize(one, signature="(d),(d,d),(d),(d)->()")
            terms.append(each(part.mean, part.covariance_matrix, *jnp.atleast_1d(value, missing)))
            continue
        if isinstance(part, AbstractDistribution):
            terms.append(part.log_prob_present(value, missing))
            continue
        log_prob = _log_prob(part, _fill_missing(part, value, missing), method)
        if jax.tree.structure(log_prob) != jax.tree.structure(value):
            # One joint density covers every leaf.
            log_prob = _total(log_prob)
            missing = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(missing)])
        for term, absent in zip(jax.tree.leaves(log_prob), jax.tree.leaves(missing), strict=True):
            absent = _missing_behind(term, absent, method)
            terms.append(jnp.where(absent.all(-1), 0, term))
            inseparable |= jnp.any(absent.any(-1) & ~absent.all(-1))
    return terms, inseparable


def _is_numpyro(part: object, *names: str) -> bool:
    """NumPyro need not be installed, and a subclass may have another density."""
    return type(part).__module__.startswith("numpyro.") and type(part).__name__ in names


def _missing_behind(
    term: Array, absent: Bool[Array, "..."], method: str
) -> Bool[Array, "... event"]:
    """Groups the missing values by the element of the log-density that covers them."""
    if term.size not in (1, absent.size) and term.shape != absent.shape[: term.ndim]:
        raise ValueError(
            f"`{method}` returned a distribution whose `log_prob` has shape {term.shape}; "
            f"expected a scalar or the observation's shape, {absent.shape}."
        )
    return absent.reshape(*term.shape, -1)


def _fill_missing(part: PyTree, value: PyTree, missing: PyTree) -> PyTree:
    """Fills with a draw, since a value outside the support would give NaN gradients."""
    draw = _shape_of_draw(part)
    if draw is None:
        return jax.tree.map(lambda is_missing, y: jnp.where(is_missing, 1, y), missing, value)

    def fill(is_missing: Array, y: Array, filler: Array) -> Array:
        filler = filler.reshape(y.shape) if filler.size == y.size else filler
        return jnp.where(is_missing, filler.astype(y.dtype), y)

    filler = jax.lax.cond(
        jnp.any(jnp.array([is_missing.any() for is_missing in jax.tree.leaves(missing)])),
        lambda: jax.lax.stop_gradient(part.sample(jr.key(0))),
        lambda: jax.tree.map(jnp.zeros_like, draw),
    )
    return jax.tree.map(fill, missing, value, filler)


def _total(terms: PyTree) -> Float[Array, ""]:
    first, *rest = (jnp.sum(term) for term in jax.tree.leaves(terms))
    return sum(rest, first)
