"""One step of sequential Monte Carlo: resample, move, weigh."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, Real

from .._core.checks import Count, check_count, check_number, is_traced, shapes, typechecked
from .._core.context import Context, initial_context
from .._core.particles import Particles, normalise, replace_negligible
from .._core.results import RESULTS, fail_if, first_failure, throw_if_failed
from .._core.series import as_arrays, as_times, float_dtype, lead_time
from .._core.solution import Solution
from .._core.supports import Supports, has_discrete
from .._distributions import trees
from .._feynman_kac.ancestry import with_ancestry
from .._feynman_kac.base import (
    AbstractFeynmanKac,
    CloudMove,
    Model,
    needs_ancestry,
    supplies_gradient,
    unwrap,
)
from .._feynman_kac.bootstrap import as_feynman_kac
from .._feynman_kac.state_space import method_name
from .._feynman_kac.supports import sampled_model, state_supports
from .._numerics import random
from .._numerics.blocks import shard, with_automatic_axes
from .._resampling.base import AbstractResampler, TrialMove, check_resampler
from .default import resampler_for
from .explain import Findings, name_nans, outside_support, step_findings
from .guards import invalid_times
from .online import add_compensated, check_clock, check_observation_digits
from .whole_numbers import find_whole_numbers, leaf_names, warn_of_whole_numbers


class FilterState(eqx.Module):
    """All that a [`dsmc.ParticleFilter`][] carries from one observation to the next.

    **Attributes:**

    - `particles`: the weighted particles, with their `mean`, `variance` and `ess`.
    - `log_likelihood`: of every observation so far.
    - `increment`: the last observation's part of it.
    - `index`, `time`: of the last observation.
    - `result`, `failed_step`: as in a [`dsmc.Solution`][].
    - `key`: the key given to `init`. Each step folds its index into it.
    - `rounding`: what rounding has left out of `time` and `log_likelihood`, which would add up.
    """

    particles: Particles
    log_likelihood: Float[Array, ""]
    increment: Float[Array, ""]
    index: Int[Array, ""]
    time: Float[Array, ""]
    result: RESULTS
    failed_step: Int[Array, ""]
    key: PRNGKeyArray
    rounding: tuple[Float[Array, ""], Float[Array, ""]] | None = None


_Outcome = TypeVar("_Outcome", FilterState, Solution)


class ParticleFilter(eqx.Module):
    """Filters observations one at a time, as they arrive.

    [`dsmc.smc`][] scans these same steps, takes the same arguments, and gives the same numbers.
    """

    model: AbstractFeynmanKac
    resampler: AbstractResampler
    num_particles: int = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    _by_default: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        num_particles: Count,
        resampler: AbstractResampler | None = None,
        ess_threshold: float = 1.0,
        mesh: Mesh | None = None,
        throw: bool = True,
    ):
        check_count("num_particles", num_particles)
        check_number("ess_threshold", ess_threshold, 0, 1)
        if resampler is not None:
            check_resampler(resampler)
        if mesh is not None:
            if num_particles % mesh.size:
                raise ValueError(
                    f"{num_particles} particles cannot be shared evenly by {mesh.size} devices. "
                    f"Make `num_particles` a multiple of {mesh.size}."
                )
            mesh = with_automatic_axes(mesh)
        self.model = as_feynman_kac(model)
        self._by_default = resampler is None
        self.resampler = resampler or resampler_for(model, int(num_particles), discrete=False)
        if needs_ancestry(model) and not self.resampler.copies_particles:
            raise ValueError(
                "`Marginal` with a `block_size` needs each particle's ancestor, and "
                f"`{type(resampler).__name__}` does not declare that it copies particles. Leave "
                "`resampler` out, or pass `dsmc.SystematicResampler()`."
            )
        self.num_particles = int(num_particles)
        self.ess_threshold = float(ess_threshold)
        self.mesh = mesh
        self.throw = throw

    @typechecked
    def init(
        self,
        y: PyTree,
        *,
        time: PyTree = 0,
        initial_time: ArrayLike | None = None,
        inputs: PyTree = None,
        key: PRNGKeyArray,
    ) -> FilterState:
        """Draws the initial particles, moves them from any `initial_time`, and weighs them."""
        given, y = y, as_arrays("y", y, is_series=False)
        dtype, exact = float_dtype(self.model, y), as_times("time", time, ())
        lead = None if initial_time is None else lead_time(initial_time, exact)
        time, dt = exact.astype(dtype), jnp.asarray(0 if lead is None else lead, dtype)
        inputs = as_arrays("inputs", inputs, is_series=False)
        ctx = Context(jnp.int32(0), jnp.asarray(time), dt, inputs, starts_earlier=lead is not None)
        state, whole = _first_step(self, y, ctx, key)
        check_observation_digits(given, y, lambda y: _first_step(self, y, ctx, key)[0].increment)
        error = jnp.asarray(0 if is_traced(exact) else exact - time, dtype)
        state = dataclasses.replace(state, rounding=(error, jnp.zeros_like(state.increment)))
        return self._report(state, whole, lambda _: explain(self, None, y, ctx, key))

    @typechecked
    def step(
        self, state: FilterState, y: PyTree, *, dt: PyTree = 1, inputs: PyTree = None
    ) -> FilterState:
        """Takes in one more observation, made `dt` after the last."""
        y, inputs = as_arrays("y", y, is_series=False), as_arrays("inputs", inputs, is_series=False)
        step = jnp.asarray(as_times("dt", dt, ()).astype(state.time.dtype))
        new, whole, ctx = _next_step(self, state, y, step, inputs)
        check_clock(new.time, new.rounding[0], dt)  # pyright: ignore[reportOptionalSubscript]
        return self._report(new, whole, lambda _: explain(self, state, y, ctx, state.key))

    def _report(
        self, outcome: _Outcome, whole: Bool[Array, " leaf"] | None, explain: Callable[[int], str]
    ) -> _Outcome:
        """Warns of whole numbers and raises a failure, for a `FilterState` or a `Solution`."""
        names = leaf_names(outcome.particles.values)
        notify = None if whole is None else functools.partial(warn_of_whole_numbers, names)
        if self.throw:
            failure = outcome.result, outcome.failed_step
            return throw_if_failed(outcome, *failure, explain=explain, notify=notify, flags=whole)
        if notify is not None and not is_traced(whole):
            notify(np.asarray(whole))
        return outcome

    def _resampler(self, supports: Supports) -> AbstractResampler:
        if not self._by_default:
            return self.resampler
        return resampler_for(self.model, self.num_particles, has_discrete(supports))


@eqx.filter_jit
def _first_step(
    pf: ParticleFilter, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[FilterState, Array | None]:
    state = start(pf, y, ctx, key)
    state = advance(pf, state, y, ctx) if ctx.starts_earlier else state
    return state, whole_numbers_at_risk(pf, state)


@eqx.filter_jit
def _next_step(
    pf: ParticleFilter, state: FilterState, y: PyTree, dt: Float[Array, ""], inputs: PyTree
) -> tuple[FilterState, Array | None, Context]:
    errors = state.rounding or (jnp.zeros_like(state.time), jnp.zeros_like(state.increment))
    time, time_error = add_compensated(state.time, errors[0], dt)
    ctx = Context(state.index + 1, time, dt, inputs)
    new = advance(pf, state, y, ctx)
    total, total_error = add_compensated(state.log_likelihood, errors[1], new.increment)
    new = dataclasses.replace(new, log_likelihood=total, rounding=(time_error, total_error))
    return new, whole_numbers_at_risk(pf, new), ctx


def whole_numbers_at_risk(pf: ParticleFilter, state: FilterState) -> Bool[Array, " leaf"] | None:
    moves = (
        pf.ess_threshold > 0 and pf._resampler(state.particles.support).copies_particles is False
    )
    return find_whole_numbers(state.particles) if moves else None


def start(pf: ParticleFilter, y: PyTree, ctx: Context, key: PRNGKeyArray) -> FilterState:
    """The state at step 0, or before it if `ctx.starts_earlier`."""
    ctx, key = dataclasses.replace(ctx, mesh=pf.mesh), random.as_key(key)
    values, log_potentials = _draw_initial(pf, y, ctx, key)
    x = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), values)
    moving = not pf._by_default and not pf.resampler.copies_particles
    supports = state_supports(pf.model, ctx, x, moving)
    y, ctx = None if ctx.starts_earlier else y, initial_context(ctx)
    # A constant potential is a Python number, whose type says nothing of the precision wanted.
    dtype = float_dtype(ctx.time, None if log_potentials.weak_type else log_potentials)
    even = Particles(
        values, jnp.full(pf.num_particles, -math.log(pf.num_particles), dtype), supports
    )
    zero, none, ok = jnp.zeros((), dtype), jnp.asarray(-1, "int32"), RESULTS.successful
    blank = FilterState(even, zero, zero, ctx.index, ctx.time, ok, none, key)
    return _weigh(pf, blank, even, log_potentials, ok, y, ctx)


def advance(pf: ParticleFilter, state: FilterState, y: PyTree, ctx: Context) -> FilterState:
    ctx = dataclasses.replace(ctx, mesh=pf.mesh, support=state.particles.support)
    ancestors, (values, log_potentials), result = _resample_and_move(pf, state, y, ctx)
    moved = Particles(values, ancestors.log_weights)
    new = _weigh(pf, state, moved, log_potentials, result, y, ctx)
    if not ctx.starts_earlier:
        return new
    # Step 0's increment takes in the initial draw's, which may have a value or a derivative.
    return dataclasses.replace(
        new, increment=jnp.where(ctx.index == 0, new.log_likelihood, new.increment)
    )


def explain(
    pf: ParticleFilter, before: FilterState | None, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> str:
    """Takes a failed step again, from the state `before` it, to say where the model went wrong."""
    arrays, rest = eqx.partition((pf, before, y, ctx), eqx.is_inexact_array)
    pf, before, y, ctx = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    if before is not None and before.result != RESULTS.successful:
        return ""
    findings, fails_unmoved = _examine(pf, before, y, ctx, key)
    cause = next((sentence for sentence, found in findings if found), "")
    if cause and not fails_unmoved:
        cause += (
            " The particles were fine until the resampler moved them, so they may have left the "
            "values that the model allows. Declare those in `state_support`."
        )
    return cause and cause + name_nans(unwrap(pf.model), ctx.inputs)


@eqx.filter_jit
def _examine(
    pf: ParticleFilter, state: FilterState | None, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[Findings, Bool[Array, ""]]:
    """The findings, and whether the step would also fail without resampling."""
    findings, key = [], random.as_key(key)
    if state is None:
        drawn = Particles(*_draw_initial(pf, y, ctx, key))
        seen = None if ctx.starts_earlier else y
        findings = step_findings(pf.model, None, drawn, seen, initial_context(ctx), key)
        if not ctx.starts_earlier:
            return findings, jnp.array(True)
        state = start(pf, y, ctx, key)
    ctx = dataclasses.replace(ctx, mesh=pf.mesh, support=state.particles.support)
    ancestors, (values, log_potentials), _ = _resample_and_move(pf, state, y, ctx)
    moved = Particles(values, _add_potentials(ancestors.log_weights, log_potentials))
    findings += step_findings(pf.model, ancestors.values, moved, y, ctx, key)
    if pf._resampler(ctx.support).copies_particles is not False:
        return findings, jnp.array(True)
    copying = ParticleFilter(pf.model, num_particles=pf.num_particles, ess_threshold=0)
    return findings, advance(copying, state, y, ctx).result != RESULTS.successful


def _draw_initial(pf: ParticleFilter, y: PyTree, ctx: Context, key: PRNGKeyArray) -> CloudMove:
    n, inner = pf.num_particles, sampled_model(pf.model)
    if not ctx.starts_earlier:
        return pf.model.init_cloud(y, ctx, n, key=random.fold_in(key, ctx.index))
    ctx, key = initial_context(ctx), random.fold_in(key, ctx.index - 2)
    if inner is None:
        missing = jax.tree.map(lambda y: jnp.full(y.shape, jnp.nan, float_dtype(ctx.time, y)), y)
        return pf.model.init_cloud(missing, ctx, n, key=key)
    # The observation may have no density here, where an accumulator is still 0.
    draw = lambda key: trees.sample_scored(inner.initial(ctx), key, method_name(inner, "initial"))
    values, scores = jax.vmap(draw)(random.split(key, n))
    return values, scores.astype(float_dtype(ctx.time, values))


def _resample_and_move(
    pf: ParticleFilter, state: FilterState, y: PyTree, ctx: Context
) -> tuple[Particles, CloudMove, RESULTS]:
    resample_key = random.fold_in(state.key, 2 * ctx.index - 1)
    move_key = random.fold_in(state.key, 2 * ctx.index)
    # Users' code builds particles of this structure, and finds the support in `ctx`.
    previous = Particles(state.particles.values, state.particles.log_weights)
    tilted = pf.model.before_resampling(previous, y, ctx)
    resample = lambda particles: _resample_if_needed(pf, particles, y, ctx, resample_key)
    if needs_ancestry(pf.model):
        ancestors, result = with_ancestry(resample, tilted, previous)
    else:
        ancestors, result = resample(tilted)
    ancestors = shard(ancestors, pf.mesh)
    return ancestors, pf.model.step_cloud(ancestors, previous, y, ctx, key=move_key), result


def _resample_if_needed(
    pf: ParticleFilter, particles: Particles, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[Particles, RESULTS]:
    resampler = pf._resampler(ctx.support)

    def resample() -> tuple[Particles, RESULTS]:
        if supplies_gradient(pf.model):
            new, result = resampler.attempt(particles, ctx, key=key)
        else:
            move = _trial_move(pf.model, y, ctx, key)
            new, result = resampler.attempt_before(move, particles, ctx, key=key)
        if shapes(new.values) != shapes(particles.values):
            raise ValueError(
                f"`{type(resampler).__name__}` returned values of shape {shapes(new.values)}; "
                f"expected {shapes(particles.values)}."
            )
        has_nan = fail_if(_has_nan(new.values).any(), RESULTS.nan_from_resampler)
        result = first_failure(result, has_nan)
        return Particles(new.values, new.log_weights.astype(particles.log_weights.dtype)), result

    def keep() -> tuple[Particles, RESULTS]:
        # The model's derivative at a zero-weight particle's `inf` would be NaN.
        values = replace_negligible(particles, particles.log_weights == -jnp.inf)
        return Particles(values, particles.log_weights), RESULTS.successful

    if pf.ess_threshold == 1:
        return resample()
    if pf.ess_threshold == 0:
        return keep()
    return jax.lax.cond(particles.ess < pf.ess_threshold * pf.num_particles, resample, keep)


def _trial_move(model: AbstractFeynmanKac, y: PyTree, ctx: Context, key: PRNGKeyArray) -> TrialMove:
    """The coming step, with no derivative and with noise of its own."""

    def move(values: PyTree) -> tuple[PyTree, Array]:
        arrays, rest = eqx.partition((model, y, dataclasses.replace(ctx, mesh=None)), eqx.is_array)
        fixed, *row = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        n = len(jax.tree.leaves(values)[0])
        few = Particles(values, jnp.full(n, -math.log(n), ctx.time.dtype))
        return fixed.step_cloud(few, few, *row, key=key)

    return move


def _weigh(
    pf: ParticleFilter,
    state: FilterState,
    moved: Particles,
    log_potentials: Real[Array, " n"],
    resampling: RESULTS,
    y: PyTree,
    ctx: Context,
) -> FilterState:
    # The weights are used as the resampler returned them: normalising would alter their derivative.
    log_weights = _add_potentials(moved.log_weights, log_potentials)
    live, has_nan = log_weights != -jnp.inf, _has_nan(moved.values)
    # Found before normalising, since XLA can fold the exponential of a constant NaN into a number.
    invalid = jnp.any((has_nan & live) | ~(log_weights < jnp.inf))
    log_weights, increment = normalise(log_weights)

    faults = [fail_if(invalid_times(ctx), RESULTS.invalid_time), resampling]
    if y is not None:
        faults.append(
            pf.model.check_observation(jax.tree.map(lambda x: x[0], moved.values), y, ctx)
        )
    for _, outside in outside_support(pf.model, moved.values):
        faults.append(fail_if(jnp.any(outside & live & ~has_nan), RESULTS.outside_support))
    fault = first_failure(*faults, fail_if(invalid, RESULTS.nan_from_model))
    increment = jnp.where(fault == RESULTS.successful, increment, jnp.nan)
    impossible = fail_if(increment == -jnp.inf, RESULTS.no_possible_particle)
    result = first_failure(state.result, fault, impossible)
    newly_failed = (state.failed_step < 0) & (result != RESULTS.successful)
    # Once lost, the likelihood stays as it is: a later NaN must not hide an earlier -inf.
    increment = jnp.where(jnp.isfinite(state.log_likelihood), increment, state.log_likelihood)
    log_weights = jnp.where(jnp.isfinite(increment), log_weights, jnp.nan)
    return FilterState(
        shard(Particles(moved.values, log_weights, state.particles.support), pf.mesh),
        state.log_likelihood + increment,
        increment,
        ctx.index,
        ctx.time,
        result,
        jnp.where(newly_failed, ctx.index, state.failed_step),
        state.key,
    )


def _add_potentials(
    old: Float[Array, " n"], log_potentials: Real[Array, " n"]
) -> Float[Array, " n"]:
    return jnp.where(old == -jnp.inf, -jnp.inf, old + log_potentials.astype(old.dtype))


def _has_nan(values: PyTree) -> Bool[Array, " n"]:
    """Catches a NaN in a part of the state that no observation has seen yet."""
    found = [jnp.isnan(x).any(axis=tuple(range(1, x.ndim))) for x in jax.tree.leaves(values)]
    return jnp.any(jnp.stack(found), axis=0)
