"""Runs a model forwards, from its initial distribution or from the end of a filter."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._core import loops
from .._core.checks import MOST, Count, check_count, is_traced, shapes, typechecked
from .._core.context import Context, initial_context
from .._core.errors import warn_if
from .._core.particles import Particles, one_particle
from .._core.results import RESULTS
from .._core.series import Times, as_arrays, float_dtype, make_contexts, series_length
from .._core.solution import Solution
from .._core.supports import Supports, has_discrete
from .._core.warnings import ConvergenceWarning
from .._feynman_kac.base import Model, has_uneven_steps
from .._feynman_kac.bootstrap import Bootstrap
from .._feynman_kac.observing import fold, observe
from .._feynman_kac.state_space import AbstractStateSpaceModel, draw_state, method_name
from .._feynman_kac.supports import distribution_supports, resolved, state_supports
from .._resampling.ancestors import multinomial, take
from .explain import Findings, invalid_draws, invalid_score, name_nans
from .guards import refuse_if, state_space_model, successful
from .kalman import KalmanSolution, draw_last
from .paths import Paths
from .times import check_spacing, invalid_times

# In widths of the data's range, and the rows that it takes to show a range.
_FARTHEST, _FEWEST_ROWS = 100, 8
# Draws, and their score terms, which are NaN for an invalid count.
_Scored = tuple[PyTree, Array]


@typechecked
def simulate(
    model: Model,
    *,
    num_steps: Count | None = None,
    num_paths: Count | None = None,
    inputs: PyTree = None,
    times: Times | None = None,
    initial_time: ArrayLike | None = None,
    key: PRNGKeyArray,
) -> Paths:
    """Draws series of states and observations from a model, without conditioning on any data.

    To continue an observed series, use [`dsmc.forecast`][].

    **Arguments:**

    - `model`: a state-space model, or a wrapper around one.
    - `num_steps`: the length of each series. It may be omitted if `inputs` or `times` is given.
    - `num_paths`: how many independent series to draw. By default there is one, and the result has
        no axis for paths.
    - `inputs`, `times`, `initial_time`: as in [`dsmc.smc`][].
    - `key`: the source of randomness.

    **Returns:** a [`dsmc.Paths`][].
    """
    model = state_space_model(model, "simulate")
    check_count("num_paths", 1 if num_paths is None else num_paths, maximum=MOST)
    steps = _count_steps(num_steps, inputs, times)
    contexts = make_contexts(steps, times, inputs, float_dtype(model), initial_time)
    contexts = _checked(model, contexts, None)
    paths, findings = _from_start(model, contexts, int(num_paths or 1), key)
    # A float shows that it is NaN, but a count cannot.
    if has_discrete(paths.state_support) or has_discrete(paths.observation_support):
        paths = _refuse_invalid(paths, findings, model, contexts)
    if num_paths is not None:
        return paths
    states, ys = jax.tree.map(lambda x: x[0], (paths.states, paths.observations))
    return dataclasses.replace(paths, states=states, observations=ys, num_paths=None)


@typechecked
def forecast(
    model: Model,
    solution: Solution | KalmanSolution,
    *,
    num_steps: Count | None = None,
    num_paths: Count,
    inputs: PyTree = None,
    times: Times | None = None,
    key: PRNGKeyArray,
) -> Paths:
    """Draws future states and observations, given all the observations that a filter has seen.

    Each path starts from a draw of the filter's last state, and then follows the model. The
    parameters are held fixed, so the forecast does not include uncertainty about them. It warns if
    the forecast exceeds the range of the data by orders of magnitude.

    **Arguments:**

    - `model`: the model that was filtered.
    - `solution`: the result of [`dsmc.smc`][] or [`dsmc.kalman_filter`][]. It does not need a
        history.
    - `num_steps`: how many steps to forecast. It may be omitted if `inputs` or `times` is given.
    - `num_paths`: how many independent futures to draw.
    - `inputs`: one row for each future step. It is required if the filter had inputs.
    - `times`: the times of the future steps. By default they continue from the last observation, at
        the median spacing of the series.
    - `key`: the source of randomness.

    **Returns:** a [`dsmc.Paths`][], whose first step is the one after the last observation.
    """
    model = state_space_model(model, "forecast")
    check_count("num_paths", num_paths, maximum=MOST)
    solution = successful(solution)
    contexts = _future_contexts(solution, _count_steps(num_steps, inputs, times), inputs, times)
    contexts = _checked(model, contexts, solution)
    paths, findings = _from_solution(model, solution, contexts, int(num_paths), key)
    far = _runs_away(solution.observations, paths.observations)
    return _refuse_invalid(warn_if(paths, far.any(), _runaway, far), findings, model, contexts)


@jax.jit
def _runs_away(past: PyTree, future: PyTree) -> Bool[Array, " time"]:
    def one(ys: Array, draws: Array) -> Bool[Array, " time"]:
        ys, mean = ys.astype(float).reshape(len(ys), -1), draws.astype(float).mean(axis=0)
        low, high = (f(ys, axis=0, keepdims=True) for f in (jnp.nanmin, jnp.nanmax))
        beyond = jnp.abs(mean.reshape(len(mean), -1) - low) > _FARTHEST * (high - low)
        return (beyond & (high > low) & (len(ys) >= _FEWEST_ROWS)).any(axis=1)

    return jnp.stack([*map(one, jax.tree.leaves(past), jax.tree.leaves(future))]).any(axis=0)


def _runaway(far: Bool[np.ndarray, " time"]) -> ConvergenceWarning:
    return ConvergenceWarning(
        f"From its step {far.argmax() + 1} on, the forecast's mean leaves the data's range by over "
        f"{_FARTHEST} times its width. Make the state stationary, or forecast fewer steps."
    )


def _checked(
    model: AbstractStateSpaceModel, contexts: Context, past: Solution | KalmanSolution | None
) -> Context:
    if not any(map(is_traced, jax.tree.leaves((contexts.dt, past)))):
        steps = np.asarray(contexts.dt)
        steps = np.append(past.contexts.dt[1 : past.length], steps) if past else steps[1:]
        check_spacing(model, steps, *one_particle((past and past.observations, contexts)))
    contexts = refuse_if(contexts, invalid_times(contexts), RESULTS.invalid_time)
    if not model.needs_unit_steps:
        return contexts
    return refuse_if(contexts, has_uneven_steps(model, contexts), RESULTS.uneven_times)


def _refuse_invalid(paths: Paths, findings: Findings, model: Model, contexts: Context) -> Paths:
    sentences, found = zip(*findings, strict=True)
    found, problem = jnp.stack(found), "The model returned NaN. Look for NaN in `inputs`."
    if not is_traced(found) and np.any(found):
        step, first = np.argwhere(np.asarray(found).T)[0]
        inputs = jax.tree.map(lambda u: u[step], contexts.inputs)
        problem = sentences[first] + name_nans(model, inputs)
    return refuse_if(paths, found.any(0), problem)


def _count_steps(num_steps: Count | None, inputs: PyTree, times: Times | None) -> int:
    if num_steps is not None:
        check_count("num_steps", num_steps, maximum=MOST)
        return int(num_steps)
    if times is None and inputs is None:
        raise ValueError("Give `num_steps`, or `times` or `inputs` with a row for each step.")
    if times is None:
        return series_length("inputs", as_arrays("inputs", inputs, is_series=False))
    return series_length("times", as_arrays("times", times, is_series=False))


def _future_contexts(
    solution: Solution | KalmanSolution, steps: int, inputs: PyTree, times: Times | None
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
        real &= (past.index > 0) | (solution.length == 1)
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
    before = jnp.concatenate([now[None], time[:-1]])
    return Context(future.index + solution.length, time, dt, future.inputs, _time_before=before)


def _too_coarse(past: Float[Array, " time"], now: Array, dt: Float[Array, " steps"]) -> Array:
    """Whether rounding may have changed the step between past and future by a twentieth."""
    rounding = jnp.abs(jnp.spacing(now))
    whole = jnp.all(past == jnp.round(past)) & jnp.all(dt == jnp.round(dt)) & (rounding <= 1)
    return ~whole & (dt[0] >= 0) & (rounding > jnp.where(dt[0] > 0, dt[0], 1) / 20)


@eqx.filter_jit
def _from_start(
    model: AbstractStateSpaceModel, contexts: Context, num_paths: int, key: PRNGKeyArray
) -> tuple[Paths, Findings]:
    first, later = (jax.tree.map(lambda x, at=at: x[at], contexts) for at in (0, slice(1, None)))
    method = method_name(model, "initial")

    def path(key: PRNGKeyArray) -> tuple[_Scored, _Scored, _Scored]:
        start_key, *keys = jr.split(key, 3)
        start = draw_state(model, None, initial_context(first), start_key)
        if first.starts_earlier:
            return start, *_walk(model, start[0], contexts, None, *keys)
        x, y = _see(model, start[0], first, None, keys[1])
        head, rest = ((x, jnp.zeros(())), y), _walk(model, x, later, None, *keys)
        prepend = lambda x, rest: jnp.concatenate([x[None].astype(rest.dtype), rest])
        return start, *jax.tree.map(prepend, head, rest)

    (x, score), states, ys = jax.vmap(path)(jr.split(key, num_paths))
    supports = state_supports(Bootstrap(model), first, jax.tree.map(lambda x: x[0], x))
    paths, findings = _collect(model, states, ys, contexts, supports)
    at_start = invalid_draws(method, "state", x, jnp.isnan(score))
    return paths, [(s, bad.any() & (contexts.index == 0)) for s, bad in at_start] + findings


@eqx.filter_jit
def _from_solution(
    model: AbstractStateSpaceModel,
    solution: Solution | KalmanSolution,
    contexts: Context,
    num_paths: int,
    key: PRNGKeyArray,
) -> tuple[Paths, Findings]:
    like = jax.tree.map(lambda y: y[0], solution.observations)
    path = lambda x, key: _walk(model, x, contexts, like, *jr.split(key))
    start_key, path_key = jr.split(key)
    if isinstance(solution, KalmanSolution):
        starts, supports = draw_last(solution, num_paths, start_key), None
    else:
        starts = draw_from(solution.particles, num_paths, start_key)
        supports = solution.particles.support
    states, ys = jax.vmap(path)(starts, jr.split(path_key, num_paths))
    return _collect(model, states, ys, contexts, supports)


def _collect(
    model: AbstractStateSpaceModel,
    states: _Scored,
    ys: _Scored,
    contexts: Context,
    support: Supports,
) -> tuple[Paths, Findings]:
    """The paths, and the steps at which each leaf is invalid in any of them."""
    findings = []
    for name, root, (draws, scores) in ("transition", "state", states), ("observation", "ys", ys):
        # A `Simulator` has no score to show that NaN went into its counts.
        invalid = jnp.isnan(scores) | _has_nan_input(contexts)[None]
        findings += invalid_draws(method_name(model, name), root, draws, invalid)
        findings += invalid_score(method_name(model, name), scores)
    x, y = jax.tree.map(lambda x: x[0, 0], (states[0], ys[0]))
    first = jax.tree.map(lambda x: x[0], contexts)
    y_support = resolved(distribution_supports(lambda x: model.observation(x, first), x, y), y)
    paths = Paths(states[0], ys[0], contexts.time, len(states[1]), support, y_support)
    return paths, [(sentence, found.any(0)) for sentence, found in findings]


def _has_nan_input(contexts: Context) -> Bool[Array, " time"]:
    found = [jnp.isnan(u).any(tuple(range(1, u.ndim))) for u in jax.tree.leaves(contexts.inputs)]
    return jnp.stack([jnp.zeros(len(contexts.index), bool), *found]).any(0)


def draw_from(particles: Particles, count: int, key: PRNGKeyArray) -> PyTree:
    """Independent draws, in memory linear in `count` and in the number of particles."""
    keys = jr.split(key, -(-count // particles.num_particles))
    chosen = jax.vmap(lambda key: multinomial(particles.log_weights, key))(keys)
    return take(particles.values, chosen.ravel()[:count])


def _walk(
    model: AbstractStateSpaceModel,
    x: PyTree,
    contexts: Context,
    like: PyTree,
    move_key: PRNGKeyArray,
    observe_key: PRNGKeyArray,
) -> tuple[_Scored, _Scored]:
    def step(x: PyTree, ctx: Context) -> tuple[PyTree, tuple[_Scored, _Scored]]:
        x, score = draw_state(model, x, ctx, jr.fold_in(move_key, ctx.index))
        x, y = _see(model, x, ctx, like, observe_key)
        return x, ((x, score), y)

    return loops.scan(step, x, contexts)[1]


def _see(
    model: AbstractStateSpaceModel, x: PyTree, ctx: Context, like: PyTree, key: PRNGKeyArray
) -> tuple[PyTree, _Scored]:
    """Draws an observation, and returns it after the state that has taken it in."""
    y, score = observe(model, x, ctx, like, jr.fold_in(key, ctx.index))
    # A model that was filtered on floats expects them, though its distribution draws integers.
    seen = y if like is None else jax.tree.map(lambda y, like: y.astype(like.dtype), y, like)
    return fold(model, x, seen, ctx), (y, score)
