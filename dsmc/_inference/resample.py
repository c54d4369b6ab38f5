"""Runs the filter's resampler when it is due, and finds which particle each new one copies."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core.checks import shapes
from .._core.context import Context
from .._core.particles import Particles, replace_negligible
from .._core.results import RESULTS, fail_if, first_failure
from .._feynman_kac.base import AbstractFeynmanKac
from .._numerics.score import held_fixed
from .._resampling.base import TrialMove
from .settings import Filter
from .state import has_nan

_Resampled = tuple[Particles, Int[Array, " n"] | None, RESULTS]


def resample_if_due(
    pf: Filter, particles: Particles, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> _Resampled:
    """The new particles, their ancestors if the filter follows those, and any failure."""
    resampler, unmoved = pf.resampler, no_resampling(pf, particles, ctx)

    def resample() -> _Resampled:
        move = _trial_move(pf.model, y, ctx, key)
        new, result = resampler.attempt_before(move, particles, ctx, key=key)
        if shapes(new.values) != shapes(particles.values):
            raise ValueError(
                f"`{type(resampler).__name__}` returned values of shape {shapes(new.values)}; "
                f"expected {shapes(particles.values)}."
            )
        result = first_failure(
            result, fail_if(has_nan(new.values).any(), RESULTS.nan_from_resampler)
        )
        index = None if unmoved is None else _copied(pf, particles, ctx, key)
        log_weights = new.log_weights.astype(particles.log_weights.dtype)
        return Particles(new.values, log_weights), index, result

    def keep() -> _Resampled:
        # The model's derivative at a zero-weight particle's `inf` would be NaN.
        values = replace_negligible(particles, particles.log_weights == -jnp.inf)
        return Particles(values, particles.log_weights), unmoved, RESULTS.successful

    if pf.ess_threshold == 1:
        return resample()
    if pf.ess_threshold == 0:
        return keep()
    return jax.lax.cond(particles.ess < pf.ess_threshold * pf.num_particles, resample, keep)


def no_resampling(pf: Filter, particles: Particles, ctx: Context) -> Int[Array, " n"] | None:
    """Each particle as its own ancestor, or `None` if this filter does not follow ancestors."""
    if not pf._wants_ancestors:
        return None
    if pf.ess_threshold > 0:
        if not pf.resampler.copies_particles:
            return None
        try:
            jax.eval_shape(lambda: _copied(pf, particles, ctx, jax.random.key(0)))
        except (TypeError, AttributeError, IndexError, KeyError, ValueError):
            # A user's resampler may take only the one kind of state that it was written for.
            return None
    return jnp.arange(pf.num_particles, dtype="int32")


def _copied(pf: Filter, particles: Particles, ctx: Context, key: PRNGKeyArray) -> Int[Array, " n"]:
    """Resamples again with the same key, and the particles numbered. XLA shares the work."""
    numbered = particles.values, jnp.arange(pf.num_particles, dtype="int32")
    fixed = jax.lax.stop_gradient(Particles(numbered, particles.log_weights))
    return pf.resampler.attempt(fixed, ctx, key=key)[0].values[1]


def _trial_move(model: AbstractFeynmanKac, y: PyTree, ctx: Context, key: PRNGKeyArray) -> TrialMove:
    """The coming step, with no derivative and with noise of its own."""

    def move(values: PyTree) -> tuple[PyTree, Array]:
        n = len(jax.tree.leaves(values)[0])
        few = Particles(values, jnp.full(n, -math.log(n), ctx.time.dtype))
        ancestry = jnp.arange(n, dtype="int32"), few.log_weights
        fixed, *row = held_fixed((model, y, dataclasses.replace(ctx, mesh=None, ancestry=ancestry)))
        return fixed.step_cloud(few, few, *row, key=key)

    return move
