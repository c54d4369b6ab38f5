"""Warnings that any layer may give."""

import inspect
import traceback
import warnings


class PrecisionWarning(UserWarning):
    """float32 has too few digits for the observations, the times or the inputs."""


class DiscreteStateWarning(UserWarning):
    """A state holds whole numbers as floats, and the resampler moves it off them."""


class ConvergenceWarning(RuntimeWarning):
    """A fit, an estimate of uncertainty, a set of samples or a forecast needs attention."""


def warn(warning: Warning) -> None:
    """Warns at the line of the user's own code."""
    ours = ("dsmc.", "jax.", "equinox.", "jaxtyping.", "beartype.")
    frames = traceback.walk_stack(inspect.currentframe())
    modules = enumerate((frame.f_globals.get("__name__", "") for frame, _ in frames), 1)
    warnings.warn(warning, stacklevel=next((n for n, m in modules if not m.startswith(ours)), 1))
