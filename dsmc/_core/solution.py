import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from .context import Context
from .particles import Particles
from .results import RESULTS


class Solution(eqx.Module):
    """The result of [`dsmc.smc`][]: a log-likelihood, and estimates of the state at each step.

    If the filter fails, then from that step on the increments are `-inf` or NaN, and the means and
    variances are NaN.

    **Attributes:**

    - `log_likelihood`: the estimate of log p(y₀, y₁, …). For a general Feynman–Kac model, it
        estimates the logarithm of the normalising constant.
    - `increments`: the estimate of log p(yₜ | y₀, …, yₜ₋₁) at each step. They sum to
        `log_likelihood`.
    - `mean`, `variance`: the moments of each step's state, given the observations up to and
        including that step. They have the state's PyTree structure, with time as the first axis.
    - `ess`: the effective sample size at each step, after weighting and before resampling.
    - `particles`: the weighted [`dsmc.Particles`][] of the last step.
    - `history`: the weighted particles of every step, with time as the first axis. It is `None`
        unless `save_history=True`.
    - `ancestors`: for each step and particle, the index of its parent in the previous step. It is
        `None` unless `save_history=True` and the resampler copies particles.
    - `observations`, `contexts`: the observation and the [`dsmc.Context`][] of every step, with
        time as the first axis.
    - `length`: the number of steps, not counting any padding.
    - `result`: a [`dsmc.RESULTS`][] code that says whether the filter succeeded.
    - `failed_step`: the index of the first step that failed, or -1 if none did.
    """

    log_likelihood: Float[Array, ""]
    increments: Float[Array, " time"]
    mean: PyTree
    variance: PyTree
    ess: Float[Array, " time"]
    particles: Particles
    history: Particles | None
    observations: PyTree
    contexts: Context
    length: Int[Array, ""]
    result: RESULTS
    failed_step: Int[Array, ""]
    ancestors: Int[Array, "time n"] | None = None
    # Smoothing needs the states as the transition drew them, before `after_observation`.
    _drawn: PyTree = eqx.field(default=None, repr=False)
    # And the filter's own particles, where `history` holds the model's `marginals` of them.
    _carried: PyTree = eqx.field(default=None, repr=False)
