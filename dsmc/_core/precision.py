"""Warns where float32 cannot hold the data. It sees only values that are not traced."""

import numpy as np

from .warnings import PrecisionWarning, warn

_FLOAT32 = np.finfo(np.float32)
_ENABLE_X64 = 'give float64 data after `jax.config.update("jax_enable_x64", True)`'


def warn_of_rounding(name: str, size: float, resolution: float, detail: str) -> None:
    warn(
        PrecisionWarning(
            f"float32 holds {name}, of about {size:.3g}, only to the nearest {resolution:.2g}, "
            f"{detail}. Subtract an offset while the values are in float64, or {_ENABLE_X64}."
        )
    )


def check_range(name: str, values: np.ndarray) -> None:
    size = np.max(np.abs(values), where=np.isfinite(values), initial=0)
    if size > _FLOAT32.max or 0 < size < _FLOAT32.tiny:
        message = f"float32 cannot hold {name}, of about {size:.3g}. Rescale it, or {_ENABLE_X64}."
        warn(PrecisionWarning(message))


def check_series(name: str, values: np.ndarray, noisy: bool) -> None:
    """Warns if an offset leaves too few digits for the changes over time.

    In `noisy` data the noise matters, however steep the trend. In other data, only a change that
    rounding makes.
    """
    columns = values.reshape(len(values), -1).astype(float, copy=False)
    finite = np.isfinite(columns)
    low, high = (
        f(np.where(finite, columns, np.nan), axis=0) for f in (np.fmin.reduce, np.fmax.reduce)
    )
    size = np.maximum(np.abs(low), np.abs(high))
    for i in np.flatnonzero((low < high) & (high - low < size / 8) & (size < _FLOAT32.max)):
        column = columns[finite[:, i], i]
        resolution = float(np.spacing(np.float32(size[i])))
        change = min(_typical(np.diff(column, n), size[i]) for n in ((1, 2) if noisy else (1,)))
        error = resolution / 2 if noisy else np.max(np.abs(column.astype(np.float32) - column))
        if error > change / 16:
            detail = f"but it varies by about {change:.2g} from step to step"
            return warn_of_rounding(name, size[i], resolution, detail)


def check_time_digits(times: np.ndarray) -> None:
    """Warns if rounding to float32 moves the times by much of a step, or may have done so."""
    size = float(np.max(np.abs(times), where=np.isfinite(times), initial=0))
    resolution = float(np.spacing(np.float32(size)))
    step = _typical(np.diff(times).astype(float), 0)
    if times.dtype != np.float32:
        lost = np.any(np.abs(np.diff(times.astype(np.float32)) - np.diff(times)) > step / 8)
        detail = f"but its steps are about {step:.2g}, so `ctx.time` is off (`ctx.dt` is not)"
    else:
        exact = resolution <= 1 and np.all(times == np.round(times))
        merged = resolution > 1 and np.any(np.diff(times) == 0)
        lost = merged or (not exact and resolution > step / 100)
        detail = "so its steps may have been rounded"
    if lost:
        warn_of_rounding("`times`", size, resolution, detail)


def _typical(changes: np.ndarray, size: float) -> float:
    """The median size of the changes that are more than float64's own rounding, or `inf`."""
    changes = np.abs(changes)
    changes = changes[changes > 1e-14 * float(size)]
    return float(np.median(changes)) if changes.size else np.inf
