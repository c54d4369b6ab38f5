"""Numerical failures travel as codes, and are raised once, at the end."""

import equinox as eqx
from jaxtyping import Array


class RESULTS(eqx.Enumeration):
    """The codes that say whether a filter succeeded, and if not, why it failed.

    Test for success with `solution.result == dsmc.RESULTS.successful`.
    `dsmc.RESULTS[solution.result]` is a message that gives the cause and a remedy.
    """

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
        "depends on it. Use the particle filter, `dsmc.smc`, for this model. In "
        "`dsmc.RaoBlackwellised`, name fewer entries as `linear`."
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
