"""One step of sequential Monte Carlo: resample, move, weigh."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Real

from .._core.checks import Count, check_count, check_number, shapes, typechecked
from .._core.context import Context
from .._core.particles import Particles, normalise, replace_negligible
from .._core.results import RESULTS, fail_if, first_failure, throw_if_failed
from .._core.series import as_arrays, float_dtype
from .._core.supports import has_discrete, leaf_supports
from .._feynman_kac.ancestry import with_ancestry
from .._feynman_kac.base import AbstractFeynmanKac, Model, needs_ancestry, supplies_gradient
from .._feynman_kac.bootstrap import as_feynman_kac
from .._numerics import random
from .._numerics.blocks import shard, with_automatic_axes
from .._resampling.base import AbstractResampler, TrialMove, check_resampler
from .default import resampler_for
from .guards import invalid_times


class FilterState(eqx.Module):
    """All that a [`dsmc.ParticleFilter`][] carries from one observation to the next.

    **Attributes:**

    - `particles`: the weighted particles, with their `mean`, `variance` and `ess`.
    - `log_likelihood`: of every observation so far.
    - `increment`: the last observation's part of it.
    - `index`, `time`: of the last observation.
    - `result`, `failed_step`: as in a [`dsmc.Solution`][].
    - `key`: the key given to `init`. Each step folds its index into it.
    """

    particles: Particles
    log_likelihood: Float[Array, ""]
    increment: Float[Array, ""]
    index: Int[Array, ""]
    time: Float[Array, ""]
    result: RESULTS
    failed_step: Int[Array, ""]
    key: PRNGKeyArray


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
        self, y: PyTree, *, time: PyTree = 0, inputs: PyTree = None, key: PRNGKeyArray
    ) -> FilterState:
        """Draws the initial particles and weighs them by the first observation."""
        y, inputs = as_arrays("y", y), as_arrays("inputs", inputs)
        time = jnp.asarray(time, float_dtype(self.model, y))
        ctx = Context(jnp.asarray(np.int32(0)), time, jnp.zeros_like(time), inputs)
        return self._thrown(_compiled_start(self, y, ctx, key))

    @typechecked
    def step(
        self, state: FilterState, y: PyTree, *, dt: PyTree = 1, inputs: PyTree = None
    ) -> FilterState:
        """Takes in one more observation, made `dt` after the last."""
        y, inputs = as_arrays("y", y), as_arrays("inputs", inputs)
        dt = jnp.asarray(dt, state.time.dtype)
        ctx = Context(state.index + 1, state.time + dt, dt, inputs)
        return self._thrown(_compiled_advance(self, state, y, ctx))

    def _thrown(self, state: FilterState) -> FilterState:
        return throw_if_failed(state, state.result, state.failed_step) if self.throw else state


def start(pf: ParticleFilter, y: PyTree, ctx: Context, key: PRNGKeyArray) -> FilterState:
    ctx = dataclasses.replace(ctx, mesh=pf.mesh)
    key = random.as_key(key)
    n = pf.num_particles
    values, log_potentials = pf.model.init_cloud(y, ctx, n, key=random.fold_in(key, ctx.index))
    # A constant potential is a Python number, whose type says nothing of the precision wanted.
    dtype = float_dtype(ctx.time, None if log_potentials.weak_type else log_potentials)
    even = jnp.full(n, -math.log(n), dtype)
    zero, none, ok = jnp.zeros((), dtype), jnp.asarray(-1, "int32"), RESULTS.successful
    blank = FilterState(Particles(values, even), zero, zero, ctx.index, ctx.time, ok, none, key)
    return _weigh(pf, blank, blank.particles, log_potentials, ok, y, ctx)


def advance(pf: ParticleFilter, state: FilterState, y: PyTree, ctx: Context) -> FilterState:
    ctx = dataclasses.replace(ctx, mesh=pf.mesh)
    resample_key = random.fold_in(state.key, 2 * ctx.index - 1)
    move_key = random.fold_in(state.key, 2 * ctx.index)
    tilted = pf.model.before_resampling(state.particles, y, ctx)
    resample = lambda particles: _resample_if_needed(pf, particles, y, ctx, resample_key)
    if needs_ancestry(pf.model):
        ancestors, result = with_ancestry(resample, tilted, state.particles)
    else:
        ancestors, result = resample(tilted)
    ancestors = shard(ancestors, pf.mesh)
    values, log_potentials = pf.model.step_cloud(ancestors, state.particles, y, ctx, key=move_key)
    moved = Particles(values, ancestors.log_weights)
    return _weigh(pf, state, moved, log_potentials, result, y, ctx)


_compiled_start = eqx.filter_jit(start)
_compiled_advance = eqx.filter_jit(advance)


def _resample_if_needed(
    pf: ParticleFilter, particles: Particles, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[Particles, RESULTS]:
    resampler = pf.resampler
    if pf._by_default:
        discrete = has_discrete(leaf_supports(ctx.support, particles.values))
        resampler = resampler_for(pf.model, pf.num_particles, discrete)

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
    old = moved.log_weights
    log_weights = jnp.where(old == -jnp.inf, -jnp.inf, old + log_potentials.astype(old.dtype))
    log_weights = jnp.where(_has_nan(moved.values) & (log_weights > -jnp.inf), jnp.nan, log_weights)
    log_weights, increment = normalise(log_weights)

    fault = first_failure(
        fail_if(invalid_times(ctx), RESULTS.invalid_time),
        resampling,
        pf.model.check_observation(jax.tree.map(lambda x: x[0], moved.values), y, ctx),
        fail_if(~(increment < jnp.inf), RESULTS.nan_from_model),
    )
    increment = jnp.where(fault == RESULTS.successful, increment, jnp.nan)
    impossible = fail_if(increment == -jnp.inf, RESULTS.no_possible_particle)
    result = first_failure(state.result, fault, impossible)
    newly_failed = (state.failed_step < 0) & (result != RESULTS.successful)
    # Once lost, the likelihood stays as it is: a later NaN must not hide an earlier -inf.
    increment = jnp.where(jnp.isfinite(state.log_likelihood), increment, state.log_likelihood)
    log_weights = jnp.where(jnp.isfinite(increment), log_weights, jnp.nan)
    return FilterState(
        shard(Particles(moved.values, log_weights), pf.mesh),
        state.log_likelihood + increment,
        increment,
        ctx.index,
        ctx.time,
        result,
        jnp.where(newly_failed, ctx.index, state.failed_step),
        state.key,
    )


def _has_nan(values: PyTree) -> Bool[Array, " n"]:
    """Catches a NaN in a part of the state that no observation has seen yet."""
    found = [jnp.isnan(x).any(axis=tuple(range(1, x.ndim))) for x in jax.tree.leaves(values)]
    return jnp.any(jnp.stack(found), axis=0)
