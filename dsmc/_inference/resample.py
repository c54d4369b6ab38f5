"""Resamples when it is due, by weights that take in the model's look-ahead."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import shapes
from .._core.context import Context
from .._core.particles import Particles, log_sum, replace_negligible
from .._core.results import RESULTS, fail_if, first_failure
from .._feynman_kac.base import AbstractFeynmanKac, checked_log
from .._feynman_kac.state_space import method_name
from .._numerics.score import held_fixed, refuse_derivative
from .settings import Filter
from .state import has_nan

# The new particles, their ancestors if the filter follows those, and any failure.
_Resampled = tuple[Particles, Int[Array, " n"] | None, RESULTS]
_Tilt = Callable[[PyTree], Float[Array, " n"]]

_ADDS_DERIVATIVE = (
    "The model supplies its whole gradient, as `Marginal` does, so `before_resampling` must add no "
    "derivative. Look ahead in `log_tilt` instead, or apply `jax.lax.stop_gradient` to your change."
)


def prepare(model: AbstractFeynmanKac, previous: Particles, y: PyTree, ctx: Context) -> Particles:
    """The particles to resample."""
    if not model.supplies_gradient:
        return model.before_resampling(previous, y, ctx)
    found = model.before_resampling(jax.lax.stop_gradient(previous), y, ctx)
    return refuse_derivative(found, _ADDS_DERIVATIVE)


def resample(
    pf: Filter, particles: Particles, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> _Resampled:
    """The new particles are weighted to have the old ones' distribution, with no look-ahead."""
    # The model's derivative at a zero-weight particle's `inf` would be NaN.
    finite = replace_negligible(particles, particles.log_weights == -jnp.inf)
    log_weights, tilt = _tilted(pf.model, Particles(finite, particles.log_weights), y, ctx)
    particles = Particles(particles.values, log_weights)

    def move(values: PyTree) -> tuple[PyTree, Array]:
        """The coming step, with no derivative and with noise of its own."""
        n = len(jax.tree.leaves(values)[0])
        few = Particles(values, jnp.full(n, -math.log(n), ctx.time.dtype))
        ancestry = jnp.arange(n, dtype="int32"), few.log_weights
        own = dataclasses.replace(ctx, mesh=None, ancestry=ancestry)
        model, *row = held_fixed((pf.model, y, own))
        x, potentials = model.step_cloud(few, few, *row, key=key)
        return x, potentials if tilt is None else held_fixed(_without(potentials, tilt(values)))

    def draw() -> _Resampled:
        if pf.follows_ancestors:
            new, index, result = pf.resampler.attempt_with_ancestors(move, particles, ctx, key=key)
        else:
            (new, result), index = pf.resampler.attempt_before(move, particles, ctx, key=key), None
        if shapes(new.values) != shapes(particles.values):
            raise ValueError(
                f"`{type(pf.resampler).__name__}` returned values of shape {shapes(new.values)}; "
                f"expected {shapes(particles.values)}."
            )
        invalid = fail_if(has_nan(new.values).any(), RESULTS.nan_from_resampler)
        log_weights = new.log_weights.astype(particles.log_weights.dtype)
        return Particles(new.values, log_weights), index, first_failure(result, invalid)

    keep = lambda: (Particles(finite, particles.log_weights), unmoved(pf), RESULTS.successful)
    if pf.ess_threshold in (0, 1):
        new, index, result = draw() if pf.ess_threshold else keep()
    else:
        is_due = particles.ess < pf.ess_threshold * pf.num_particles
        new, index, result = jax.lax.cond(is_due, draw, keep)
    if tilt is not None:
        # Evaluated afresh, since a resampler may have moved the particles.
        new = Particles(new.values, _without(new.log_weights, tilt(new.values)))
    return new, index, result


def unmoved(pf: Filter) -> Int[Array, " n"] | None:
    """Each particle as its own ancestor, if this filter follows ancestors."""
    return jnp.arange(pf.num_particles, dtype="int32") if pf.follows_ancestors else None


def _tilted(
    model: AbstractFeynmanKac, particles: Particles, y: PyTree, ctx: Context
) -> tuple[Float[Array, " n"], _Tilt | None]:
    """The normalised log-weights with the look-ahead, and what it adds for any states."""
    fix = held_fixed if model.supplies_gradient else lambda tree: tree
    (model, y, ctx), dtype = fix((model, y, ctx)), particles.log_weights.dtype

    def guess(x: PyTree) -> Array | None:
        found, method = model.log_tilt(x, y, ctx), method_name(model, "log_tilt")
        return None if found is None else fix(checked_log(found, method).astype(dtype))

    guesses: Callable = jax.vmap(guess)
    if (own := guesses(particles.values)) is None:
        return particles.log_weights, None
    log_mean = log_sum(particles.log_weights + own)

    def relative(guesses: Float[Array, " n"]) -> Float[Array, " n"]:
        # If no particle has any promise, the move itself decides.
        found, floor = jnp.where(log_mean == -jnp.inf, 0, guesses - log_mean), model.tilt_floor
        return jnp.logaddexp(found + math.log1p(-floor), math.log(floor)) if floor else found

    return particles.log_weights + relative(own), lambda values: relative(guesses(values))


def _without(log_weights: Array, tilts: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(tilts == -jnp.inf, -jnp.inf, log_weights.astype(tilts.dtype) - tilts)
