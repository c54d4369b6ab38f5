"""What the filter carries from step to step, and how it records a failure."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if, first_failure
from .._feynman_kac.base import AbstractFeynmanKac
from .crossing import Plan
from .explain import outside_support
from .times import invalid_times

_NUM_CHECKED = 4


class FilterState(eqx.Module):
    """The state of a [`dsmc.ParticleFilter`][] after an observation. Pass it to the next `step`.

    **Attributes:**

    - `particles`: the weighted [`dsmc.Particles`][], which have a `mean`, a `variance` and an
        `ess`.
    - `log_likelihood`: the estimated log-likelihood of all the observations so far.
    - `increment`: the latest observation's contribution to it.
    - `index`, `time`: the step number and the time of the latest observation.
    - `result`, `failed_step`: as in a [`dsmc.Solution`][].
    - `key`: the key that was given to `init`. Each step derives its own key from this and its
        index.
    - `rounding`: the rounding errors in `time` and `log_likelihood`. They are carried forward so
        that they do not accumulate over a long run.
    - `ancestors`: the index of each particle's parent in the previous step, or `None` if the filter
        does not track ancestors.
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
    ancestors: Int[Array, " n"] | None = None
    # The states before `after_observation`, in a model that has one.
    _drawn: PyTree = eqx.field(default=None, repr=False)
    # What the next step starts from, if `particles` are the model's `marginals` of it.
    _carried: Particles | None = eqx.field(default=None, repr=False)
    _plan: Plan = eqx.field(default=Plan(), static=True, repr=False)


def find_fault(
    model: AbstractFeynmanKac, drawn: PyTree, weighed: Particles, y: PyTree, ctx: Context
) -> RESULTS:
    """What is wrong with a step, from the states as `drawn` and its particles, not normalised.

    After normalising it would be too late: XLA can fold the exponential of NaN into a number.
    """
    live, nan = weighed.log_weights != -jnp.inf, has_nan(weighed.values)
    faults = []
    if y is not None:
        few = jax.tree.map(lambda x: x[:: -(-len(x) // _NUM_CHECKED)], drawn)
        codes = jax.vmap(lambda x: model.check_observation(x, y, ctx))(few)
        faults.append(jax.tree.map(jnp.max, codes))  # success has the least code
    for _, outside in outside_support(model, weighed.values):
        faults.append(fail_if(jnp.any(outside & live & ~nan), RESULTS.outside_support))
    invalid = jnp.any((nan & live) | ~(weighed.log_weights < jnp.inf))
    return first_failure(*faults, fail_if(invalid, RESULTS.nan_from_model))


def record_step(
    state: FilterState,
    particles: Particles,
    increment: Float[Array, ""],
    fault: RESULTS,
    ctx: Context,
) -> FilterState:
    """The state after a step. The first failure is kept, and spoils all that follows it."""
    fault = first_failure(fail_if(invalid_times(ctx), RESULTS.invalid_time), fault)
    increment = jnp.where(fault == RESULTS.successful, increment, jnp.nan)
    impossible = fail_if(increment == -jnp.inf, RESULTS.no_possible_particle)
    result = first_failure(state.result, fault, impossible)
    newly_failed = (state.failed_step < 0) & (result != RESULTS.successful)
    # Once lost, the likelihood stays as it is: a later NaN must not hide an earlier -inf.
    increment = jnp.where(jnp.isfinite(state.log_likelihood), increment, state.log_likelihood)
    log_weights = jnp.where(jnp.isfinite(increment), particles.log_weights, jnp.nan)
    return dataclasses.replace(
        state,
        particles=Particles(particles.values, log_weights, state.particles.support),
        log_likelihood=state.log_likelihood + increment,
        increment=increment,
        index=ctx.index,
        time=ctx.time,
        result=result,
        failed_step=jnp.where(newly_failed, ctx.index, state.failed_step),
    )


def has_nan(values: PyTree) -> Bool[Array, " n"]:
    """Catches a NaN in a part of the state that no observation has seen yet."""
    found = [jnp.isnan(x).any(axis=tuple(range(1, x.ndim))) for x in jax.tree.leaves(values)]
    return jnp.any(jnp.stack(found), axis=0)
