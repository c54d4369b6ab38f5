"""One step of sequential Monte Carlo: resample, move, weigh."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Real

from .._core.context import Context, initial_context
from .._core.particles import Particles, normalise, one_particle
from .._core.results import RESULTS, first_failure
from .._core.series import float_dtype
from .._feynman_kac.base import CloudMove
from .._feynman_kac.observing import fold_all
from .._feynman_kac.supports import state_supports
from .._numerics import random
from .._numerics.blocks import shard
from .._numerics.roots import with_finite_roots
from .crossing import Plan, make_plan
from .resample import prepare, resample, unmoved
from .settings import Filter
from .state import FilterState, find_fault, record_step

# A model with this many numbers is taken for a network. Its activations dwarf the state, and the
# gradient finds them again sooner than it could store them.
_NETWORK = 1000


def start(pf: Filter, y: PyTree, ctx: Context, key: PRNGKeyArray) -> FilterState:
    """The state at step 0, or before it if `ctx.starts_earlier`."""
    ctx, key = dataclasses.replace(ctx, mesh=pf.mesh), random.as_key(key)
    values, log_potentials = draw_initial(pf, y, ctx, key)
    x, moving = one_particle(values), not pf.resampler.copies_particles
    supports = state_supports(pf.model, ctx, x, moving)
    # A constant potential is a Python number, whose type says nothing of the precision wanted.
    dtype = float_dtype(ctx.time, None if log_potentials.weak_type else log_potentials)
    log_weights = jnp.full(pf.num_particles, -math.log(pf.num_particles), dtype)
    draw = lambda ctx, key: draw_initial(pf, y, ctx, key)
    cloud = Particles(values, log_weights, supports)
    plan, guard = (Plan(), 0) if pf.values_only else make_plan(pf, draw, cloud, y, ctx)
    if plan.by_density:
        pf, held = plan.filter(pf, x, ctx), dataclasses.replace(ctx, by_density=True)
        values, log_potentials = draw_initial(pf, y, held, key)
    even = Particles(values, log_weights + guard, supports)
    y, ctx = None if ctx.starts_earlier else y, initial_context(ctx)
    zero, none, ok = jnp.zeros((), dtype), jnp.asarray(-1, "int32"), RESULTS.successful
    blank = FilterState(
        even, zero, zero, ctx.index, ctx.time, ok, none, key, ancestors=unmoved(pf), _plan=plan
    )
    return _weigh(pf, blank, even, log_potentials, ok, y, ctx)


@with_finite_roots
def advance(pf: Filter, state: FilterState, y: PyTree, ctx: Context) -> FilterState:
    ancestors, (values, log_potentials), result, ctx = resample_and_move(pf, state, y, ctx)
    new = _weigh(
        pf, state, Particles(values, ancestors.log_weights), log_potentials, result, y, ctx
    )
    if ctx.starts_earlier:
        # Step 0's increment takes in the initial draw's, which may have a value or a derivative.
        increment = jnp.where(ctx.index == 0, new.log_likelihood, new.increment)
        new = dataclasses.replace(new, increment=increment)
    return dataclasses.replace(new, ancestors=ctx.ancestry and ctx.ancestry[0])


def reported(pf: Filter, state: FilterState) -> Particles:
    """The particles as the user is to see them."""
    return pf.model.marginals(state.particles, key=random.fold_in(state.key, state.index))


def draw_initial(pf: Filter, y: PyTree, ctx: Context, key: PRNGKeyArray) -> CloudMove:
    if ctx.starts_earlier:
        key = random.fold_in(key, ctx.index - 2)
        return pf.model.init_unobserved(y, initial_context(ctx), pf.num_particles, key=key)
    return pf.model.init_cloud(y, ctx, pf.num_particles, key=random.fold_in(key, ctx.index))


def resample_and_move(
    pf: Filter, state: FilterState, y: PyTree, ctx: Context
) -> tuple[Particles, CloudMove, RESULTS, Context]:
    pf = state._plan.filter(pf, one_particle(state.particles.values), ctx)
    resample_key = random.fold_in(state.key, 2 * ctx.index - 1)
    move_key = random.fold_in(state.key, 2 * ctx.index)
    # Users' code builds particles without a support, and finds that in `ctx`.
    previous = Particles(state.particles.values, state.particles.log_weights)
    ctx = dataclasses.replace(
        ctx, mesh=pf.mesh, support=state.particles.support, by_density=state._plan.by_density
    )
    offered = prepare(pf.model, previous, y, ctx)
    marked = dataclasses.replace(ctx, support=state._plan.support(state.particles))
    ancestors, index, result = resample(pf, offered, y, marked, resample_key)
    if index is not None:
        ctx = dataclasses.replace(ctx, ancestry=(index, offered.log_weights[index]))
    ancestors = shard(ancestors, pf.mesh)
    move = lambda model, *cloud: model.step_cloud(*cloud, key=move_key)
    if sum(x.size for x in jax.tree.leaves(pf.model) if eqx.is_inexact_array(x)) >= _NETWORK:
        move = eqx.filter_checkpoint(move, prevent_cse=False)
    return ancestors, move(pf.model, ancestors, previous, y, ctx), result, ctx


def _weigh(
    pf: Filter,
    state: FilterState,
    moved: Particles,
    log_potentials: Real[Array, " n"],
    resampling: RESULTS,
    y: PyTree,
    ctx: Context,
) -> FilterState:
    # The weights are used as the resampler returned them: normalising would alter their derivative.
    weighed = Particles(moved.values, add_potentials(moved.log_weights, log_potentials))
    weighed = fold_all(pf.model, weighed, y, ctx, state.key)
    fault = first_failure(resampling, find_fault(pf.model, moved.values, weighed, y, ctx))
    log_weights, increment = normalise(weighed.log_weights)
    new = record_step(state, Particles(weighed.values, log_weights), increment, fault, ctx)
    drawn = moved.values if pf.model.has_after_observation else None
    return dataclasses.replace(new, particles=shard(new.particles, pf.mesh), _drawn=drawn)


def add_potentials(
    old: Float[Array, " n"], log_potentials: Real[Array, " n"]
) -> Float[Array, " n"]:
    # Or XLA gives the weights the shape (n, 1) of one observed column, and sums them far slower.
    new = jax.lax.optimization_barrier(log_potentials.astype(old.dtype))
    return jnp.where(old == -jnp.inf, -jnp.inf, old + new)
