"""Errors that carry their facts as fields, and warnings. This module does not import JAX."""

import inspect
import traceback
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .results import RESULTS


class FilterError(RuntimeError):
    """Raised when a filter fails and `throw=True`. Under `jit`, JAX wraps it in its own error.

    **Attributes:**

    - `result`: the [`dsmc.RESULTS`][] code of the failure.
    - `step`: the index of the first step that failed.
    - `series`: the index of the series that failed, where several were filtered.

    Each is `None` where it does not apply.
    """

    def __init__(
        self,
        *args: object,
        result: "RESULTS | None" = None,
        step: int | None = None,
        series: int | None = None,
    ):
        super().__init__(*args)
        self.result, self.step, self.series = result, step, series


class TimesError(FilterError, ValueError):
    """The times do not suit the model. It is bad input, and also a failure of the filter."""


class PrecisionWarning(UserWarning):
    """float32 has too few digits for the observations, the times or the inputs."""


class DiscreteStateWarning(UserWarning):
    """A state holds whole numbers as floats, and the resampler moves it off them."""


def warn(warning: Warning) -> None:
    """Warns at the line of the user's own code."""
    ours = ("dsmc.", "jax.", "equinox.", "jaxtyping.", "beartype.")
    frames = traceback.walk_stack(inspect.currentframe())
    modules = enumerate((frame.f_globals.get("__name__", "") for frame, _ in frames), 1)
    warnings.warn(warning, stacklevel=next((n for n, m in modules if not m.startswith(ours)), 1))
