"""Draws observations, and folds them into the state with `after_observation`."""

import math

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import shapes
from .._core.context import Context
from .._core.particles import Particles
from .._distributions import trees
from .._distributions.built_in import MultivariateNormal
from .._distributions.score import add_score
from .._numerics import random
from .._numerics.attention import matmul
from .base import Model
from .missing import any_nan, can_be_missing
from .state_space import AbstractStateSpaceModel, blank_state, method_name


def observer_name(model: Model) -> str:
    inner = model.state_space_model
    owner = inner if inner is not None and inner.has_after_observation else model
    return method_name(owner, "after_observation")


def fold(model: Model, x: PyTree, y: PyTree, ctx: Context) -> PyTree:
    """One state after its observation."""
    if not model.has_after_observation:
        return x
    return trees.conform(model.after_observation(x, y, ctx), x, observer_name(model))


def fold_all(
    model: Model, particles: Particles, y: PyTree, ctx: Context, filter_key: PRNGKeyArray
) -> Particles:
    """The particles after the observation. Draws that fill its gaps add a score to the weights."""
    if y is None or not model.has_after_observation:
        return particles
    inner, values, n = model.state_space_model, particles.values, particles.num_particles
    fills = (
        inner is not None
        and inner.has_after_observation
        and not inner.after_observation_takes_nan
        and can_be_missing(y)
        and shapes(blank_state(inner, ctx)) == shapes(values, 1)
    )
    if inner is None or not fills:
        return Particles(jax.vmap(lambda x: fold(model, x, y, ctx))(values), particles.log_weights)
    # The filter's own keys are folded from numbers no lower than -2.
    keys = random.split(random.fold_in(filter_key, -3 - ctx.index), n)
    fill = lambda x, key: _fill_by_drawing(inner, x, y, ctx, key)
    as_given = lambda: jax.vmap(lambda: (y, jnp.zeros_like(ctx.time)), axis_size=n)()
    # One choice for a whole batch: under `vmap`, a choice for each member would run both paths.
    some_missing = eqxi.unvmap_any(any_nan(y))
    ys, scores = jax.lax.cond(some_missing, lambda: jax.vmap(fill)(values, keys), as_given)
    values = jax.vmap(lambda x, y: fold(model, x, y, ctx))(values, ys)
    return Particles(values, add_score(particles.log_weights, scores))


def _fill_by_drawing(
    model: AbstractStateSpaceModel, x: PyTree, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[PyTree, Float[Array, ""]]:
    """`y` with its missing elements drawn given the others, and the draw's score term."""
    distribution = model.observation(x, ctx)
    if not trees.can_sample(distribution):
        return y, jnp.zeros_like(ctx.time)
    draw, score = observe(model, x, ctx, y, key)
    draw = jax.tree.map(_given_present, distribution, draw, y, is_leaf=trees.is_distribution)
    filled = jax.tree.map(lambda y, new: jnp.where(jnp.isnan(y), new.astype(y.dtype), y), y, draw)
    return filled, jnp.where(any_nan(y), score.astype(ctx.time.dtype), 0)


def _given_present(part: PyTree, draw: PyTree, y: PyTree) -> PyTree:
    """Only a joint Gaussian can be partly missing and yet have elements that are dependent."""
    if not isinstance(part, MultivariateNormal):
        return draw
    missing, covariance = jnp.isnan(y).ravel(), part.covariance.astype(draw.dtype)
    present = jnp.where(
        missing[:, None] | missing[None], jnp.eye(y.size, dtype=draw.dtype), covariance
    )
    residual = jnp.where(missing, 0, (y.astype(draw.dtype) - draw).ravel())
    return draw + matmul(covariance, jnp.linalg.solve(present, residual)).reshape(draw.shape)


def observe(
    model: AbstractStateSpaceModel, x: PyTree, ctx: Context, like: PyTree, key: PRNGKeyArray
) -> tuple[PyTree, Float[Array, ""]]:
    """A draw and its score term. Where it broadcasts to `like`, each copy has its own noise."""
    method = method_name(model, "observation")
    draw = lambda key: trees.sample_scored(model.observation(x, ctx), key, method)
    if like is None:
        return draw(key)
    drawn = jax.eval_shape(draw, key)[0]
    copies = jax.tree.leaves(jax.tree.map(lambda a, b: b.size // max(a.size, 1), drawn, like))
    draws, scores = jax.vmap(draw)(jr.split(key, max(*copies, 1)))
    return jax.tree.map(_tile, draws, like), scores.sum()


def _tile(draws: Array, like: Array) -> Array:
    """Fills `like`'s shape with a different one of `draws` at each place that broadcasts."""
    own = ((1,) * like.ndim + draws.shape[1:])[draws.ndim - 1 :]
    repeats = tuple(full // max(size, 1) for full, size in zip(like.shape, own, strict=True))
    which = np.arange(math.prod(repeats)).reshape(1, *repeats)
    return jnp.take_along_axis(draws.reshape(len(draws), *own), which, axis=0)[0]
