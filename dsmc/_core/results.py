"""Numerical failures travel as codes, and are raised once, at the end."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .checks import is_traced
from .errors import FilterError, TimesError

_Tree = TypeVar("_Tree")


class RESULTS(eqx.Enumeration):
    """How a filter ended. `RESULTS[result]` is the message, with the cause and a remedy."""

    successful = ""
    no_possible_particle = (
        "All particle weights are zero: no particle can give the observation, so the "
        "log-likelihood is -inf. Check the observation, or use more particles, more noise or a "
        "guided proposal."
    )
    nan_from_model = (
        "The model returned NaN in a state or a log-density, or a log-density of +inf. Look for "
        "a NaN parameter or input, a scale that is not positive, or a state outside its support. "
        "Outside `jit` and `vmap`, `dsmc.smc` names the method and the leaf."
    )
    partly_missing = (
        "Part of the observation is missing (NaN), and cannot be marginalised out of the joint "
        "density from `observation`. Use an elementwise distribution or "
        "`dsmc.MultivariateNormal`, or mark the whole observation missing."
    )
    invalid_time = "The times must be finite and non-decreasing. Sort the series by time."
    uneven_times = (
        "The model moves in steps of one unit of time, but the times are not evenly spaced by 1. "
        "Give each skipped step a row of NaN and leave out `times`, or use a model that reads "
        "`ctx.dt`."
    )
    resampler_not_converged = (
        "The resampler's iteration did not converge. Increase its `epsilon`, `tolerance` or "
        "`max_steps`."
    )
    nan_from_resampler = (
        "The resampler turned finite particles into NaN or inf. Check that every state lies in "
        "the support of its reference, and that a supplied covariance is positive definite."
    )
    not_linear = (
        "The model is not linear and Gaussian: a mean is not linear in the state, or a noise "
        "depends on it. Use the particle filter, `dsmc.smc`, for this model."
    )
    impossible_observation = (
        "The observation is infinite, or is not positive though its noise is log-normal. Correct "
        "it, mark it missing with NaN, or choose another distribution."
    )
    outside_support = (
        "The model returned a state outside the support that its `state_support` declares. Keep "
        "the state within it in `initial` and `transition`, or declare a wider support."
    )


def first_failure(*results: RESULTS) -> RESULTS:
    """The first of `results` that is not successful, if any."""
    first = results[-1]
    for result in reversed(results[:-1]):
        first = RESULTS.where(result == RESULTS.successful, first, result)
    return first


def fail_if(condition: Array, result: RESULTS) -> RESULTS:
    return RESULTS.where(condition, result, RESULTS.successful)


def throw_if_failed(
    tree: _Tree,
    result: RESULTS,
    step: Int[ArrayLike, "*batch"] | None = None,
    *,
    explain: Callable[[int], str] | None = None,
    notify: Callable[[np.ndarray], None] | None = None,
    flags: Bool[Array, " flag"] | None = None,
) -> _Tree:
    """Returns `tree`, or raises `result`'s message: now if it is known, or else when run.

    Where the model is known to be at fault, `explain(step)` may give a more exact message.
    `notify(flags)` is called first, at least if any is set, and shares the one callback.
    """

    def report(result: RESULTS, step: ArrayLike | None, flags: ArrayLike | None) -> np.ndarray:
        if notify is not None:
            notify(np.asarray(flags))
        return _raise_first(result, step)

    failed = result != RESULTS.successful
    if not is_traced(failed):
        try:
            report(result, step, flags)
        except FilterError as error:
            by_model = (result == RESULTS.nan_from_model) | (result == RESULTS.outside_support)
            if explain and error.step is not None and by_model and (cause := explain(error.step)):
                error.args = (f"The filter failed at step {error.step}. {cause}",)
            raise
        return tree

    def call_back() -> Array:
        one = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(report, one, result, step, flags, vmap_method="broadcast_all")

    # A factor of 1 keeps the check alive in programs that use only the gradient.
    one = jax.lax.cond(
        failed if flags is None else failed | flags.any(), call_back, lambda: jnp.array(True)
    )
    return jax.tree.map(lambda x: x * one.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree)


def filter_error(result: RESULTS, step: int | None, member: tuple[int, ...] = ()) -> FilterError:
    """The error for a concrete `result`. `member` is the failed run's index in a batch."""
    place = "" if step is None else f"The filter failed at step {step}. "
    batch = f" (In member {list(member)} of the batch.)" if member else ""
    about_times = RESULTS[result] in (RESULTS[RESULTS.invalid_time], RESULTS[RESULTS.uneven_times])
    return (TimesError if about_times else FilterError)(
        place + RESULTS[result] + batch,
        result=result,
        step=step,
        series=member[0] if len(member) == 1 else None,
    )


def _raise_first(result: RESULTS, step: Int[ArrayLike, "*batch"] | None) -> np.ndarray:
    # NumPy only: launching JAX operations from inside a callback can deadlock.
    result, steps = jax.tree.map(np.asarray, (result, step))
    (codes,), (success,) = jax.tree.leaves(result), jax.tree.leaves(RESULTS.successful)
    failed = codes != success
    if failed.any():
        member = tuple(int(i) for i in np.argwhere(failed)[0])
        first = jax.tree.map(lambda code: np.asarray(code[member]), result)
        raise filter_error(first, None if steps is None else int(steps[member]), member)
    return np.asarray(~failed)
