"""Sets each observation beside what the model expected one step earlier."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import typechecked
from .._core.context import Context, initial_context
from .._core.particles import Particles, per_particle
from .._core.series import float_dtype
from .._core.solution import Solution
from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.built_in import LogNormal, MultivariateNormal, Normal
from .._feynman_kac.observing import observe
from .._feynman_kac.state_space import AbstractStateSpaceModel, draw_state
from .._inference.guards import state_space_model, successful, without_future
from .._inference.kalman import kalman_filter
from .._inference.smc import smc
from .._training.estimators import DEFAULT
from .._training.likelihood import AbstractParticleLikelihood, KalmanLikelihood
from .._training.panel import for_series
from .._training.problem import Subject, pose


class PredictiveCheck(eqx.Module):
    """The result of [`dsmc.predictive_check`][].

    **Attributes:**

    - `pit`: the probability integral transform of each observed value. This is the probability that
        the model, given all earlier steps, assigns to a smaller value. It is uniform on (0, 1) if
        the model is right. It is shaped like the observations, with NaN where they are missing.
    - `residuals`: `pit` mapped through the standard Gaussian quantile function.
    - `times`: the time of each step.
    """

    pit: PyTree
    residuals: PyTree
    times: Float[Array, " time"]


@typechecked
def predictive_check(
    model: Subject, ys: PyTree = None, *, key: PRNGKeyArray | None = None, **settings: Any
) -> PredictiveCheck:
    """Checks a model by comparing each observation with its one-step-ahead prediction.

    If the model is right, the residuals of each element of the observation are independent standard
    Gaussians over time. Autocorrelation, heavy tails or a variance far from 1 show where it is
    wrong.

    For Gaussian and log-normal observations, the check uses the exact distribution function. For
    any other kind, each particle simulates an observation, and the real one is ranked among those.
    Ties are broken at random, so the check is valid for counts too. A rank cannot resolve
    probabilities much below 1 / N, which limits the size of those residuals.

    **Arguments:**

    - `model`, `ys`, `settings`: as in [`dsmc.fit`][], so a fit's result stands for them all. The
        checks of several series are joined end to end.
    - `key`: the source of randomness. With `exact=True`, none is needed.
    - `length`, `mesh`: as in [`dsmc.smc`][].

    **Returns:** a [`dsmc.PredictiveCheck`][].
    """
    options = {name: settings.pop(name) for name in ("length", "mesh", "throw") if name in settings}
    problem = pose("predictive_check", model, ys, settings)
    likelihood, count = problem.likelihood, len(problem.series)

    def one(index: int) -> PredictiveCheck:
        model, series = for_series(problem.model, index), problem.series[index].arguments
        inner = state_space_model(model, "predictive_check")
        likelihood.check(model)
        if isinstance(likelihood, KalmanLikelihood):
            exact = kalman_filter(model, **series, **options)
            pit = jax.tree.map(ndtr, exact.residuals)
            return PredictiveCheck(pit, exact.residuals, exact.contexts.time)
        if key is None or not isinstance(likelihood, AbstractParticleLikelihood):
            raise TypeError(
                "`predictive_check` needs `num_particles` and a `key`, or `exact=True`."
            )
        filter_key, check_key = jr.split(key if count == 1 else jr.fold_in(key, index))
        names = "num_particles", "resampler", "ess_threshold"
        filtering = {name: getattr(likelihood, name) for name in names} | options
        model = without_future((problem.choice or DEFAULT).wrap(model), "predictive_check")
        solution = smc(model, **series, **filtering, save_history=True, key=filter_key)
        return _check(inner, successful(solution), check_key)

    return jax.tree.map(lambda *x: jnp.concatenate(x), *map(one, range(count)))


@eqx.filter_jit
def _check(
    model: AbstractStateSpaceModel, solution: Solution, key: PRNGKeyArray
) -> PredictiveCheck:
    n = solution.particles.num_particles

    def tails(particles: Particles | None, y: PyTree, ctx: Context) -> tuple[PyTree, PyTree]:
        move_key, rank_key, start_key = jr.split(jr.fold_in(key, ctx.index), 3)
        keys = jr.split(move_key, n)
        move = jax.vmap(lambda x, key: draw_state(model, x, ctx, key)[0])
        if particles is None:
            first = jax.vmap(lambda key: draw_state(model, None, initial_context(ctx), key)[0])
            values = first(jr.split(start_key, n))
            values = move(values, keys) if ctx.starts_earlier else values
            particles = Particles(values, jnp.full(n, -math.log(n), ctx.time.dtype))
        else:
            particles = Particles(move(particles.values, keys), particles.log_weights)
        y = jax.tree.map(lambda y: jnp.where(ctx.index < solution.length, y, jnp.nan), y)
        return _tails(model, particles, y, ctx, rank_key)

    ys = jax.tree.map(lambda y: y.astype(float_dtype(solution.ess, y)), solution.observations)
    rows = ys, solution.contexts
    first = tails(None, *jax.tree.map(lambda x: x[0], rows))
    history = jax.tree.map(lambda x: x[:-1], solution.history)
    later = jax.lax.map(lambda row: tails(*row), (history, *jax.tree.map(lambda x: x[1:], rows)))
    lower, upper = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
    return PredictiveCheck(lower, jax.tree.map(_residual, lower, upper), solution.contexts.time)


def _tails(
    model: AbstractStateSpaceModel, states: Particles, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[PyTree, PyTree]:
    """The probabilities of a smaller and of a larger value. Near 1, one alone loses precision."""
    leaves, structure = jax.tree.flatten(y)
    draw_key, *tie_keys = jr.split(key, len(leaves) + 1)

    def scores(x: PyTree) -> list[Array | None]:
        parts, tree = jax.tree.flatten(model.observation(x, ctx), is_leaf=trees.is_distribution)
        return list(map(_standardise, parts, leaves)) if tree == structure else [None] * len(leaves)

    exact = jax.vmap(scores)(states.values)
    draws = leaves
    if any(score is None for score in exact):
        draw = lambda x, key: jax.tree.leaves(observe(model, x, ctx, y, key)[0])
        draws = jax.vmap(draw)(states.values, jr.split(draw_key, states.num_particles))

    def average(x: Array) -> Array:
        weights = per_particle(states.weights, x)
        return jnp.sum(jnp.where(weights > 0, weights * x.astype(weights.dtype), 0), axis=0)

    lower, upper = [], []
    for leaf, score, draw, tie_key in zip(leaves, exact, draws, tie_keys, strict=True):
        if score is None:
            draw = draw.astype(leaf.dtype)
            below, above = average(draw < leaf[None]), average(draw > leaf[None])
            # The observation counts as one more draw, so that its rank is never 0 or 1.
            below, above = (share * states.ess / (states.ess + 1) for share in (below, above))
            u, tied = jr.uniform(tie_key, leaf.shape, below.dtype), 1 - below - above
            below, above = below + u * tied, above + (1 - u) * tied
        else:
            below, above = average(ndtr(score)), average(ndtr(-score))
        lower.append(jnp.where(jnp.isnan(leaf), jnp.nan, jnp.minimum(below, 1)))
        upper.append(above)
    return structure.unflatten(lower), structure.unflatten(upper)


def _standardise(dist: Distribution, y: Array) -> Array | None:
    """How many standard deviations each element of `y` lies above its mean, for a Gaussian."""
    if isinstance(dist, MultivariateNormal):
        dist = Normal(dist.loc, jnp.sqrt(jnp.diag(dist.covariance)))
    elif isinstance(dist, LogNormal):
        dist, y = Normal(dist.loc, dist.scale), jnp.log(y)
    if not isinstance(dist, Normal):
        return None
    value, loc, scale = jnp.broadcast_arrays(y, dist.loc, dist.scale)
    return ((value - loc) / scale).reshape(y.shape)


def _residual(lower: Array, upper: Array) -> Array:
    depth = ndtri(jnp.maximum(jnp.minimum(lower, upper), jnp.finfo(lower.dtype).tiny))
    return jnp.where(lower < upper, depth, -depth)
