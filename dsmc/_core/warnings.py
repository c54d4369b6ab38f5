"""Warnings that any layer may give."""

import inspect
import traceback
import warnings


class DiscreteStateWarning(UserWarning):
    """Warns that a state stores whole numbers as floats, and resampling makes them fractional.

    Use a resampler that copies particles, as the default does.
    """


class ConvergenceWarning(RuntimeWarning):
    """Warns that a filter, a fit, an estimate of error, a sample or a forecast may be unreliable.

    The result is still returned. The message says what is wrong and what to change.
    """


def warn(warning: Warning) -> None:
    """Warns at the line of the user's own code."""
    ours = ("dsmc.", "jax.", "equinox.", "jaxtyping.", "beartype.")
    frames = traceback.walk_stack(inspect.currentframe())
    modules = enumerate((frame.f_globals.get("__name__", "") for frame, _ in frames), 1)
    warnings.warn(warning, stacklevel=next((n for n, m in modules if not m.startswith(ours)), 1))
