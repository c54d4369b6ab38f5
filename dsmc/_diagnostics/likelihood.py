"""The Monte Carlo error of a log-likelihood."""

import dataclasses
import functools
import math
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._core.checks import Count, typechecked
from .._core.warnings import warn
from .._numerics.random import as_key
from .._training.checks import bias_warning, noise_warning
from .._training.choosing import MOST_NOISE, choose, may_move, pool
from .._training.estimators import DEFAULT, Choice, Sampler
from .._training.job import until_interrupted
from .._training.likelihood import by_default, copying, resampler_of
from .._training.problem import Subject, check_counts, pose


@dataclasses.dataclass(frozen=True, eq=False)
class LikelihoodEstimate:
    """The result of [`dsmc.likelihood_error`][]: a log-likelihood and its Monte Carlo error.

    **Attributes:**

    - `log_likelihood`: the logarithm of the mean likelihood over the runs. This is less biased than
        the mean of the log-likelihoods.
    - `standard_error`: the Monte Carlo standard error of `log_likelihood`. It understates the error
        if `std` is above about 2.
    - `std`: the standard deviation of a single run's log-likelihood.
    - `runs`: the log-likelihood of each run.
    - `bias`: `log_likelihood` minus the same estimate from systematic resampling, whose likelihood
        is unbiased. It is 0 if the chosen resampler's likelihood is unbiased too.
    - `bias_error`: the standard error of `bias`, or 0 if no comparison was needed.
    - `choice`: the filter that was chosen, as in [`dsmc.FitResult`][], or `None` if you named one.
    """

    std: float
    log_likelihood: float
    standard_error: float
    runs: Float[np.ndarray, " keys"] = dataclasses.field(repr=False)
    bias: float = 0.0
    bias_error: float = 0.0
    choice: Choice | None = dataclasses.field(default=None, repr=False)


@typechecked
def likelihood_error(
    model: Subject, ys: PyTree = None, *, num_keys: Count = 32, key: PRNGKeyArray, **settings: Any
) -> LikelihoodEstimate:
    """Estimates the log-likelihood and its Monte Carlo error, from independent runs of a filter.

    Use it to report a log-likelihood, or to decide how many particles you need. A `std` well above
    1 calls for more particles or a better proposal.

    If you name no resampler and the plain filter is too noisy, it moves to [`dsmc.Twisted`][] where
    that does better, as [`dsmc.fit`][] does.

    If the resampler's likelihood may be biased, the same number of runs is made with systematic
    resampling to measure the bias. A bias that is larger than 1, and too large to be Monte Carlo
    error, gives a [`dsmc.BiasedLikelihoodWarning`][].

    **Arguments:**

    - `model`, `ys`, `settings`: as in [`dsmc.fit`][], so a fit's result stands for them all. With
        other `ys`, it scores those by the fit's filter. No penalty is included.
    - `num_keys`: how many times to run the filter.
    - `length`, `mesh`, `throw`: as in [`dsmc.smc`][].

    **Returns:** a [`dsmc.LikelihoodEstimate`][].
    """
    options = {name: settings.pop(name) for name in ("length", "mesh", "throw") if name in settings}
    problem = pose("likelihood_error", model, ys, settings)
    check_counts(2, num_keys=num_keys)
    likelihood, keys = problem.likelihood, jr.split(as_key(key), int(num_keys))

    @functools.cache
    def run(sampler: Sampler | None, index: int) -> float:
        own_key = keys[index] if index < num_keys else jr.fold_in(keys[0], index)
        wrapped = Choice("", sampler=sampler).wrap(problem.model)
        return float(likelihood(wrapped, problem.series, key=own_key, **options))

    choice = problem.choice or (DEFAULT if by_default(likelihood) else None)
    if movable := may_move(problem.model, likelihood):
        # The trial's runs count too. It leaves out the first, which gives any warnings.
        choice = problem.choice or choose(DEFAULT, lambda x, index: run(x.sampler, index + 1))
    runs: list[float] = []
    with until_interrupted(runs, 2):
        runs.extend(run(choice and choice.sampler, index) for index in range(num_keys))
    own = _estimate(runs, choice)
    if warning := movable and noise_warning(own.std, 4 * MOST_NOISE):
        warn(warning)
    if likelihood.has_unbiased_likelihood or not resampler_of(likelihood) or len(runs) < num_keys:
        return own
    # It may lose every particle where the other did not.
    options["throw"] = False
    copied = functools.partial(copying(likelihood), problem.model, problem.series, **options)
    with np.errstate(invalid="ignore"):
        other = _estimate([float(copied(key=key)) for key in keys], None)
    if warning := bias_warning(own.runs, other.runs):
        warn(warning)
    bias = own.log_likelihood - other.log_likelihood
    error = math.hypot(own.standard_error, other.standard_error)
    return dataclasses.replace(own, bias=bias, bias_error=error)


def _estimate(values: list[float], choice: Choice | None) -> LikelihoodEstimate:
    value, error = map(float, pool(runs := np.array(values)))
    return LikelihoodEstimate(float(runs.std(ddof=1)), value, error, runs, choice=choice)
