"""Runs a model forwards, from its initial distribution or from the end of a filter."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, shapes, typechecked
from .._core.context import Context
from .._core.particles import Particles
from .._core.series import Times, as_arrays, float_dtype, make_contexts, series_length
from .._core.solution import Solution
from .._distributions import trees
from .._feynman_kac.base import Model
from .._feynman_kac.state_space import AbstractStateSpaceModel, method_name
from .._resampling.ancestors import multinomial, take
from .guards import check_times, refuse_if, state_space_model, successful

Levels = ArrayLike | Sequence[float]


class Paths(eqx.Module):
    """Draws from [`dsmc.simulate`][], [`dsmc.smooth_paths`][] or [`dsmc.forecast`][].

    **Attributes:**

    - `states`, `observations`: each leaf has shape `(paths, time, ...)`.
    - `times`: of shape `(time,)`.
    - `num_paths`: or `None` for a single path, whose leaves have time first.
    """

    states: PyTree
    observations: PyTree
    times: Float[Array, " time"]
    num_paths: int | None = eqx.field(static=True)

    def quantiles(self, levels: Levels = (0.05, 0.5, 0.95)) -> "Paths":
        """Each element's quantiles at each time, with one level in place of each path."""
        if self.num_paths is None:
            raise ValueError("A single path has no quantiles. Simulate with `num_paths`.")
        levels = check_levels(levels)

        floats = jax.tree.map(lambda x: x.astype(float_dtype(x)), (self.states, self.observations))
        found = jax.tree.map(lambda x: jnp.quantile(x, jnp.asarray(levels, x.dtype), 0), floats)
        return Paths(*found, self.times, len(levels))


def check_levels(levels: Levels) -> np.ndarray:
    array = np.atleast_1d(np.asarray(levels, float))
    if array.ndim != 1 or not array.size or not np.all((array >= 0) & (array <= 1)):
        raise ValueError(f"Give levels from 0 to 1, such as (0.05, 0.95), not {levels!r}.")
    return array


@typechecked
def simulate(
    model: Model,
    *,
    num_steps: Count | None = None,
    num_paths: Count | None = None,
    inputs: PyTree = None,
    times: Times | None = None,
    key: PRNGKeyArray,
) -> Paths:
    """Draws states and observations from a model.

    **Arguments:**

    - `num_steps`: the series' length. It may be left out if `inputs` or `times` show it.
    - `num_paths`: how many series. By default there is one, with time as its first axis.
    - `inputs`, `times`: as for [`dsmc.smc`][].

    **Returns:** a [`dsmc.Paths`][].
    """
    model = state_space_model(model, "simulate")
    check_count("num_paths", 1 if num_paths is None else num_paths)
    steps = _count_steps(num_steps, inputs, times)
    contexts = check_times(model, make_contexts(steps, times, inputs, float_dtype(model)))
    draws = _from_start(model, contexts, int(num_paths or 1), key)
    if num_paths is None:
        return Paths(*jax.tree.map(lambda x: x[0], draws), contexts.time, None)
    return Paths(*draws, contexts.time, int(num_paths))


@typechecked
def forecast(
    model: Model,
    solution: Solution,
    *,
    num_steps: Count | None = None,
    num_paths: Count,
    inputs: PyTree = None,
    times: Times | None = None,
    key: PRNGKeyArray,
) -> Paths:
    """Draws the future, given every observation that the filter saw.

    **Arguments:**

    - `solution`: from [`dsmc.smc`][]. It needs no history.
    - `num_steps`: how far ahead. It may be left out if `inputs` or `times` show it.
    - `num_paths`: how many futures.
    - `inputs`: a row for each future step, if the filter had inputs.
    - `times`: of the future steps. By default they go on by the series' median time step.

    **Returns:** a [`dsmc.Paths`][], whose first step is the one after the last observation.
    """
    model = state_space_model(model, "forecast")
    check_count("num_paths", num_paths)
    solution = successful(solution)
    contexts = _future_contexts(solution, _count_steps(num_steps, inputs, times), inputs, times)
    draws = _from_particles(model, solution, check_times(model, contexts), int(num_paths), key)
    has_nan = [jnp.isnan(x).any(axis=(0, *range(2, x.ndim))) for x in jax.tree.leaves(draws)]
    problem = "The model returned NaN. Look for NaN in `inputs`, or a state that overflows."
    draws = refuse_if(draws, jnp.stack(has_nan).any(0), problem)
    return Paths(*draws, contexts.time, int(num_paths))


def _count_steps(num_steps: Count | None, inputs: PyTree, times: Times | None) -> int:
    if num_steps is not None:
        check_count("num_steps", num_steps)
        return int(num_steps)
    if times is None and inputs is None:
        raise ValueError("Give `num_steps`, or `times` or `inputs` with a row for each step.")
    name, rows = ("inputs", inputs) if times is None else ("times", times)
    return series_length(name, as_arrays(name, rows))


def _future_contexts(
    solution: Solution, steps: int, inputs: PyTree, times: Times | None
) -> Context:
    past = solution.contexts
    future = make_contexts(steps, times, inputs, past.time.dtype)
    if shapes(future.inputs, 1) != shapes(past.inputs, 1):
        raise ValueError(
            f"The filter had inputs of shape {shapes(past.inputs, 1)} at each step, but the "
            f"forecast has {shapes(future.inputs, 1)}. Pass `inputs` like the filter's, with a "
            "row for each future step."
        )
    now = past.time[solution.length - 1]
    if times is None:
        real = (past.index < solution.length) & (past.dt > 0)
        step = jnp.nan_to_num(jnp.nanquantile(jnp.where(real, past.dt, jnp.nan), 0.5), nan=1.0)
        time, dt = now + step * (future.time + 1), jnp.full_like(future.dt, step)
    else:
        time, dt = future.time, future.dt.at[0].set(future.time[0] - now)
        dt = refuse_if(
            dt,
            _too_coarse(past.time, now, dt)[None],
            f"The times are too large beside their steps for {dt.dtype} to hold. Count them from "
            "the first observation, here and in `smc`.",
        )
    return Context(future.index + solution.length, time, dt, future.inputs)


def _too_coarse(past: Float[Array, " time"], now: Array, dt: Float[Array, " steps"]) -> Array:
    """Whether rounding may have changed the step between past and future by a twentieth."""
    rounding = jnp.abs(jnp.spacing(now))
    whole = jnp.all(past == jnp.round(past)) & jnp.all(dt == jnp.round(dt)) & (rounding <= 1)
    return ~whole & (dt[0] >= 0) & (rounding > jnp.where(dt[0] > 0, dt[0], 1) / 20)


@eqx.filter_jit
def _from_start(
    model: AbstractStateSpaceModel, contexts: Context, num_paths: int, key: PRNGKeyArray
) -> tuple[PyTree, PyTree]:
    first, later = (jax.tree.map(lambda x, at=at: x[at], contexts) for at in (0, slice(1, None)))

    def path(key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        start_key, move_key, observe_key = jr.split(key, 3)
        x = trees.sample(model.initial(first), start_key, method_name(model, "initial"))
        rest = _walk(model, x, later, move_key)
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), x, rest)
        return states, _observe_all(model, states, contexts, None, observe_key)

    return jax.vmap(path)(jr.split(key, num_paths))


@eqx.filter_jit
def _from_particles(
    model: AbstractStateSpaceModel,
    solution: Solution,
    contexts: Context,
    num_paths: int,
    key: PRNGKeyArray,
) -> tuple[PyTree, PyTree]:
    like = jax.tree.map(lambda y: y[0], solution.observations)

    def path(x: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        move_key, observe_key = jr.split(key)
        states = _walk(model, x, contexts, move_key)
        return states, _observe_all(model, states, contexts, like, observe_key)

    start_key, path_key = jr.split(key)
    starts = draw_from(solution.particles, num_paths, start_key)
    return jax.vmap(path)(starts, jr.split(path_key, num_paths))


def draw_from(particles: Particles, count: int, key: PRNGKeyArray) -> PyTree:
    """Independent draws, in memory linear in `count` and in the number of particles."""
    keys = jr.split(key, -(-count // particles.num_particles))
    chosen = jax.vmap(lambda key: multinomial(particles.log_weights, key))(keys)
    return take(particles.values, chosen.ravel()[:count])


def _walk(
    model: AbstractStateSpaceModel, x: PyTree, contexts: Context, key: PRNGKeyArray
) -> PyTree:
    def step(x: PyTree, ctx: Context) -> tuple[PyTree, PyTree]:
        method = method_name(model, "transition")
        x = trees.sample(model.transition(x, ctx), jr.fold_in(key, ctx.index), method, like=x)
        return x, x

    return jax.lax.scan(step, x, contexts)[1]


def _observe_all(
    model: AbstractStateSpaceModel, xs: PyTree, contexts: Context, like: PyTree, key: PRNGKeyArray
) -> PyTree:
    one = lambda x, ctx: observe(model, x, ctx, like, jr.fold_in(key, ctx.index))
    return jax.vmap(one)(xs, contexts)


def observe(
    model: AbstractStateSpaceModel, x: PyTree, ctx: Context, like: PyTree, key: PRNGKeyArray
) -> PyTree:
    """Draws an observation. Where it broadcasts to `like`, each copy has its own noise."""
    method = method_name(model, "observation")
    draw = lambda key: trees.sample(model.observation(x, ctx), key, method)
    if like is None:
        return draw(key)
    drawn = jax.eval_shape(draw, key)
    copies = jax.tree.leaves(jax.tree.map(lambda a, b: b.size // max(a.size, 1), drawn, like))
    return jax.tree.map(_tile, jax.vmap(draw)(jr.split(key, max(*copies, 1))), like)


def _tile(draws: Array, like: Array) -> Array:
    """Fills `like`'s shape with a different one of `draws` at each place that broadcasts."""
    own = ((1,) * like.ndim + draws.shape[1:])[draws.ndim - 1 :]
    repeats = tuple(full // max(size, 1) for full, size in zip(like.shape, own, strict=True))
    which = np.arange(math.prod(repeats)).reshape(1, *repeats)
    return jnp.take_along_axis(draws.reshape(len(draws), *own), which, axis=0)[0]
