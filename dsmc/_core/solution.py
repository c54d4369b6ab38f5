import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from .context import Context
from .particles import Particles
from .results import RESULTS


class Solution(eqx.Module):
    """What [`dsmc.smc`][] returns.

    From a failed step on, the increments are `-inf` or NaN and the moments are NaN.

    **Attributes:**

    - `log_likelihood`: the estimate of log p(y₀, y₁, …), or of a Feynman–Kac model's log
        normalising constant.
    - `increments`: each step's part of it, log p(yⱼ | earlier observations).
    - `mean`, `variance`: the filtering moments, each shaped like a state with time first.
    - `ess`: each step's effective sample size, before any resampling.
    - `particles`: the weighted particles of the last step.
    - `history`: with `save_history=True` those of every step, time first; otherwise `None`.
    - `ancestors`: with a history, and a resampler that copies particles, the index of each
        particle's parent in the step before. Otherwise `None`.
    - `observations`, `contexts`: every step's observation and [`dsmc.Context`][], time first.
    - `length`: the number of real steps, which is all of them unless the series was padded.
    - `result`: a [`dsmc.RESULTS`][] code.
    - `failed_step`: the first step that failed, or -1.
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
    # And where entries are integrated out, every step's Kalman filters.
    _carried: PyTree = eqx.field(default=None, repr=False)
