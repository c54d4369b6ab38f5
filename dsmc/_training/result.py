"""What `fit` returns, passes to callbacks, raises and warns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import FilterError
from .._resampling.base import AbstractResampler
from .estimators import Choice
from .problem import AbstractResult

StopReason = Literal["finished", "early_stopping", "callback", "failed", "converged", "interrupted"]


@dataclasses.dataclass(frozen=True)
class FitStep:
    """The progress of a fit, which each callback of [`dsmc.fit`][] receives after every step.

    **Attributes:**

    - `step`: how many steps have been taken, including this one.
    - `loss`, `gradient_norm`: their values before this step's update.
    - `skipped`: whether the update was skipped because it was not finite.
    - `validation_loss`: the loss on the validation data after the update, or `None` if it was not
        measured at this step.
    - `validation_loss_per_time_step`: `validation_loss` divided by the number of rows of validation
        data.
    - `model`: the model after the update.
    """

    step: int
    loss: float
    gradient_norm: float
    skipped: bool
    validation_loss: float | None
    _build_model: Callable = dataclasses.field(repr=False, compare=False)
    validation_loss_per_time_step: float | None = None

    @functools.cached_property
    def model(self) -> Any:
        return self._build_model()


@dataclasses.dataclass(frozen=True, eq=False)
class FitResult(AbstractResult):
    """The result of [`dsmc.fit`][]: the fitted model, and a record of the training.

    It also remembers the data, the likelihood, the frozen names, the constraints and the penalty.
    Pass it to any analysis in place of the model and all of those, as in
    `dsmc.standard_errors(result, key=key)`.

    **Attributes:**

    - `model`: the fitted model, with the same wrappers as the model that was passed in. With
        validation data, it is the model that scored best. If the fit ended with skipped steps, it
        is the last model whose step was finite.
    - `losses`: the loss before each step's update, or NaN if the step was skipped. The loss is an
        estimate of the negative log-likelihood of all the data, plus any penalty.
    - `gradient_norms`: the norm of each step's gradient with respect to the unconstrained
        parameters, or NaN if the step was skipped.
    - `validation_steps`: the number of steps that had been taken at each validation.
    - `validation_losses`: the negative log-likelihood of the validation data at each validation.
    - `validation_losses_per_time_step`: `validation_losses` divided by the number of rows of
        validation data.
    - `stop_reason`: `"finished"`, `"early_stopping"`, `"callback"`, `"interrupted"` or `"failed"`.
        Newton's method can also stop with `"converged"`.
    - `failure`: a message that says why the last skipped step was skipped, or `None`.
    - `error`: the [`dsmc.FilterError`][] behind that message, if the filter failed.
    - `resampler`: the resampler that was used, or `None` if the likelihood was not a particle
        filter's.
    - `choice`: the filter that the fit chose, or `None` if you named a resampler. It has a `name`,
        such as `"default"` or `"Twisted"`, and a `reason`. To run that filter yourself, pass
        `choice.wrap(result.model)` and `choice.resampler` to [`dsmc.smc`][].
    - `num_steps`, `num_skipped`: how many steps were taken, and how many of them were skipped.
    """

    model: Any
    losses: Float[np.ndarray, " steps"]
    gradient_norms: Float[np.ndarray, " steps"]
    validation_steps: Int[np.ndarray, " validations"]
    validation_losses: Float[np.ndarray, " validations"]
    stop_reason: StopReason
    failure: str | None
    error: FilterError | None = None
    resampler: AbstractResampler | None = None
    choice: Choice | None = None
    validation_losses_per_time_step: Float[np.ndarray, " validations"] | None = None

    @property
    def num_steps(self) -> int:
        return len(self.losses)

    @property
    def num_skipped(self) -> int:
        return int(np.isnan(self.losses).sum())

    def __repr__(self) -> str:
        return (
            f"FitResult(model={type(self.model).__name__}(...), num_steps={self.num_steps}, "
            f"num_skipped={self.num_skipped}, stop_reason={self.stop_reason!r})"
        )


class FitError(RuntimeError):
    """Raised by [`dsmc.fit`][] when the loss or gradient is not finite for several steps in a row.

    **Attributes:**

    - `result`: the [`dsmc.FitResult`][] so far. `result.model` is the last good model.
    - `step`, `series`: the row of the data, and the series, at which the filter failed. They are
        `None` if they do not apply.
    """

    def __init__(self, message: str, result: FitResult):
        super().__init__(message)
        self.result = result
        self.step, self.series = (getattr(result.error, x, None) for x in ("step", "series"))

    def __reduce__(self) -> tuple:
        # Lets the error cross from a worker process.
        return type(self), (str(self), self.result)


class FitWarning(RuntimeWarning):
    """The base class for warnings that a fit or a likelihood may be wrong.

    **Attributes:**

    - `cause`: the part of the message that states the problem, without the advice.
    """

    def __init__(self, cause: str = "", advice: str = ""):
        super().__init__(f"{cause} {advice}".strip())
        self.cause = cause


class ExplodingGradientWarning(FitWarning):
    """Warns that the gradients in [`dsmc.fit`][] are so heavy-tailed that they are mostly noise.

    The usual causes are chaotic dynamics, and weights that collapse onto one or two particles.
    [`dsmc.diagnose_gradients`][] can look for a more stable estimator.
    """


class ZeroGradientWarning(FitWarning):
    """Warns that some trained parameters had a gradient of exactly 0 at every step.

    **Attributes:**

    - `names`: the names of those parameters.
    """

    names: tuple[str, ...] = ()


class BiasedLikelihoodWarning(FitWarning):
    """Warns that the resampler biases the log-likelihood by more than Monte Carlo error explains.

    The comparison is with systematic resampling, whose likelihood is unbiased. Declare the model's
    `state_support`, use more particles, or keep the default resampler.

    **Attributes:**

    - `bias`: the mean log-likelihood, minus that from systematic resampling.
    - `standard_error`: the Monte Carlo standard error of `bias`.
    """

    bias: float = math.nan
    standard_error: float = math.nan
