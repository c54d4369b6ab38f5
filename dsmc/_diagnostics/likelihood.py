"""The Monte Carlo error of a log-likelihood."""

import dataclasses
import math
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.warnings import warn
from .._feynman_kac.base import Model
from .._training.bias import bias_warning, pool
from .._training.likelihood import AbstractLikelihood, take_likelihood


@dataclasses.dataclass(frozen=True, eq=False)
class LikelihoodEstimate:
    """What [`dsmc.likelihood_error`][] returns.

    **Attributes:**

    - `std`: the standard deviation of one run's log-likelihood. `spread` is its older name.
    - `log_likelihood`: the logarithm of the runs' mean likelihood, which is less biased than the
        mean of their logarithms.
    - `standard_error`: of `log_likelihood`. It is too small if `std` is above about 2.
    - `runs`: each run's log-likelihood.
    - `bias`, `bias_error`: `log_likelihood` less that of a resampler that copies particles, and
        the standard error of this. Both are 0 if the resampler's likelihood is unbiased.
    """

    spread: float = dataclasses.field(repr=False)
    std: float = dataclasses.field(init=False)
    log_likelihood: float
    standard_error: float
    runs: Float[np.ndarray, " keys"] = dataclasses.field(repr=False)
    bias: float = 0.0
    bias_error: float = 0.0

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
    """Measures the log-likelihood's Monte Carlo error by independent runs.

    Unless the resampler's likelihood is unbiased, as many runs of a copying resampler measure the
    bias. One that is beyond Monte Carlo error gets a [`dsmc.BiasedLikelihoodWarning`][].

    **Arguments:**

    - `num_keys`: how many filters to run, 32 by default. `num_repeats` is its older name.
    - `ys`, `likelihood`, `exact`: as in [`dsmc.fit`][].
    - The rest are those of [`dsmc.smc`][], such as `resampler`, `inputs` and `times`.

    **Returns:** a [`dsmc.LikelihoodEstimate`][].
    """
    name, count = ("num_repeats", num_repeats) if num_keys is None else ("num_keys", num_keys)
    check_count(name, count, minimum=2)
    keys = jr.split(key, int(count))

    given = {"likelihood": likelihood, "num_particles": num_particles}
    likelihood = take_likelihood("likelihood_error", options, **given)

    def estimate(likelihood: AbstractLikelihood, **options: Any) -> LikelihoodEstimate:
        runs = np.array([likelihood(model, ys, key=key, **options) for key in keys], float)
        return LikelihoodEstimate(float(runs.std(ddof=1)), *map(float, pool(runs)), runs)  # pyright: ignore[reportCallIssue]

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
