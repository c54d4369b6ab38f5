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

StopReason = Literal["finished", "early_stopping", "callback", "failed", "converged"]


@dataclasses.dataclass(frozen=True)
class FitStep:
    """What a callback of [`dsmc.fit`][] is given after each step.

    **Attributes:**

    - `step`: how many steps have been taken, counting this one.
    - `loss`, `gradient_norm`: at the parameters before the step.
    - `skipped`: whether the step was not finite, and so changed nothing.
    - `validation_loss`: after the step, or `None` if it was not measured at this one.
    - `validation_loss_per_time_step`: that, over the number of rows of validation data.
    - `model`: after the step.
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
class FitResult:
    """What [`dsmc.fit`][] returns.

    **Attributes:**

    - `model`: the fitted model, wrapped as it was given. With validation data it is the one that
        scored best; after skipped steps at the end, the last one whose step was finite.
    - `losses`: each step's estimate of the negative log-likelihood of all the data, plus any
        penalty, before its update. NaN where the step was skipped.
    - `gradient_norms`: each step's, in the unconstrained parameters. NaN where it was skipped.
    - `validation_steps`, `validation_losses`: after how many steps the negative log-likelihood of
        the validation data was measured, and what it was.
    - `validation_losses_per_time_step`: those, over the number of rows of validation data.
    - `stop_reason`: `"finished"`, `"early_stopping"`, `"callback"` or `"failed"`; or `"converged"`,
        from Newton's method.
    - `failure`: the cause of the last skipped step, or `None`.
    - `error`: that cause as a [`dsmc.FilterError`][], if it was a failure of the filter.
    - `resampler`: the one that was used, or `None` if the likelihood is not a particle filter's.
    - `choice`: what `resampler="auto"` chose, or `None`. It has a `name`, a `reason`, the
        `resampler`, and `wrap(model)`, which adds any [`dsmc.Marginal`][] or [`dsmc.Twisted`][].
    - `num_steps`, `num_skipped`: how many steps were taken, and how many of those were skipped.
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
    """Raised when several steps in a row are not finite. `result.model` is the last good model.

    `step` and `series` are those of `result.error`: where in the data the filter failed.
    """

    def __init__(self, message: str, result: FitResult):
        super().__init__(message)
        self.result = result
        self.step, self.series = (getattr(result.error, x, None) for x in ("step", "series"))

    def __reduce__(self) -> tuple:
        # Lets the error cross from a worker process.
        return type(self), (str(self), self.result)


class FitWarning(RuntimeWarning):
    """A fit or a likelihood may be wrong. `cause` is the message without its advice."""

    def __init__(self, cause: str = "", advice: str = ""):
        super().__init__(f"{cause} {advice}".strip())
        self.cause = cause


class ExplodingGradientWarning(FitWarning):
    """[`dsmc.fit`][] met gradients so heavy-tailed that they say little of the likelihood."""


class ZeroGradientWarning(FitWarning):
    """The trained parameters in `names` got a gradient of exactly 0 at every step."""

    names: tuple[str, ...] = ()


class BiasedLikelihoodWarning(FitWarning):
    """The log-likelihood differs from a copying resampler's, by `bias` ± `standard_error`."""

    bias: float = math.nan
    standard_error: float = math.nan
