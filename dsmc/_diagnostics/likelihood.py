"""The Monte Carlo error of a log-likelihood."""

import dataclasses
import functools
import math
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.warnings import warn
from .._feynman_kac.base import Model
from .._training.bias import bias_warning, pool
from .._training.choosing import by_default, choose, may_move
from .._training.estimators import DEFAULT, Choice, Sampler, with_sampler
from .._training.likelihood import AbstractLikelihood, take_likelihood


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
    - `spread`: an older name for `std`. Use `std`.
    """

    spread: float = dataclasses.field(repr=False)
    std: float = dataclasses.field(init=False)
    log_likelihood: float
    standard_error: float
    runs: Float[np.ndarray, " keys"] = dataclasses.field(repr=False)
    bias: float = 0.0
    bias_error: float = 0.0
    choice: Choice | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self):
        object.__setattr__(self, "std", self.spread)


@typechecked
def likelihood_error(
    model: Model,
    ys: PyTree,
    *,
    num_particles: Count | None = None,
    likelihood: AbstractLikelihood | None = None,
    num_keys: Count | None = None,
    num_repeats: Count = 32,
    key: PRNGKeyArray,
    **options: Any,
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

    - `model`, `ys`, `likelihood`, `exact`: as in [`dsmc.fit`][].
    - `num_keys`: how many times to run the filter. The default is 32.
    - `num_repeats`: an older name for `num_keys`. Use `num_keys`.
    - The other arguments, such as `num_particles`, `resampler`, `inputs` and `times`, are as in
        [`dsmc.smc`][].

    **Returns:** a [`dsmc.LikelihoodEstimate`][].
    """
    name, count = ("num_repeats", num_repeats) if num_keys is None else ("num_keys", num_keys)
    check_count(name, count, minimum=2)
    keys = jr.split(key, int(count))

    given = {"likelihood": likelihood, "num_particles": num_particles}
    likelihood = take_likelihood("likelihood_error", options, **given)

    if by_default(likelihood):
        plain = dataclasses.replace(likelihood, resampler=None)

        @functools.cache
        def run(sampler: Sampler | None, index: int) -> float:
            own_key = keys[index] if index < count else jr.fold_in(keys[0], index)
            return float(plain(with_sampler(model, sampler), ys, key=own_key, **options))

        choice = DEFAULT
        if may_move(model, likelihood):
            # The trial's runs count too. It leaves out the first, which gives any warnings.
            choice = choose(DEFAULT, lambda choice, index: run(choice.sampler, index + 1))
        own = _estimate([run(choice.sampler, index) for index in range(count)])
        return dataclasses.replace(own, choice=choice)

    def estimate(likelihood: AbstractLikelihood, **options: Any) -> LikelihoodEstimate:
        return _estimate([float(likelihood(model, ys, key=key, **options)) for key in keys])

    own, other = estimate(likelihood, **options), likelihood._copying()
    if likelihood.has_unbiased_likelihood or other is likelihood:
        return own
    # It may lose every particle where the other did not.
    with np.errstate(invalid="ignore"):
        copying = estimate(other, **options | {"throw": False})
    if warning := bias_warning(own.runs, copying.runs):
        warn(warning)
    bias = own.log_likelihood - copying.log_likelihood
    error = math.hypot(own.standard_error, copying.standard_error)
    return dataclasses.replace(own, bias=bias, bias_error=error)


def _estimate(values: list[float]) -> LikelihoodEstimate:
    runs = np.array(values)
    return LikelihoodEstimate(float(runs.std(ddof=1)), *map(float, pool(runs)), runs)  # pyright: ignore[reportCallIssue]
