"""Refuses data that float32 cannot hold. It sees only values that are not traced."""

from typing import NoReturn

import numpy as np

_FLOAT32 = np.finfo(np.float32)
_ENABLE_X64 = 'give float64 data after `jax.config.update("jax_enable_x64", True)`'


def refuse_rounding(name: str, size: float, detail: str) -> NoReturn:
    raise ValueError(
        f"float32 holds {name}, of about {size:.3g}, only to the nearest "
        f"{np.spacing(np.float32(size)):.2g}, {detail}. Subtract an offset while the values are in "
        f"float64, or {_ENABLE_X64}."
    )


def check_range(name: str, values: np.ndarray) -> None:
    size = _size(values)
    if size > float(_FLOAT32.max) or 0 < size < float(_FLOAT32.tiny):
        raise ValueError(
            f"float32 cannot hold {name}, of about {size:.3g}. Rescale it, or {_ENABLE_X64}."
        )


def check_series(name: str, values: np.ndarray, noisy: bool) -> None:
    """Refuses an offset that leaves too few digits for the changes over time.

    In `noisy` data the noise matters, however steep the trend. In other data, only a change that
    rounding makes.
    """
    columns = values.reshape(len(values), -1).astype(float, copy=False)
    finite = np.isfinite(columns)
    low, high = (
        f(np.where(finite, columns, np.nan), axis=0) for f in (np.fmin.reduce, np.fmax.reduce)
    )
    size = np.maximum(np.abs(low), np.abs(high))
    for i in np.flatnonzero((low < high) & (high - low < size / 8)):
        column = columns[finite[:, i], i]
        resolution = float(np.spacing(np.float32(size[i])))
        change = min(_typical(np.diff(column, n), size[i]) for n in ((1, 2) if noisy else (1,)))
        error = resolution / 2 if noisy else np.max(np.abs(column.astype(np.float32) - column))
        if error > change / 8:
            refuse_rounding(name, size[i], f"but it varies by about {change:.2g} from step to step")


def check_rounded_times(times: np.ndarray) -> None:
    """For times that were given in float32, whose steps may have been spoilt already."""
    resolution, steps = float(np.spacing(np.float32(_size(times)))), np.diff(times).astype(float)
    exact = resolution <= 1 and np.all(times == np.round(times))
    merged = resolution > 1 and np.any(steps == 0)
    if merged or (not exact and resolution > _typical(steps, 0) / 100):
        refuse_rounding("`times`", _size(times), "so its steps may have been rounded")


def would_round_times(times: np.ndarray) -> bool:
    """Whether float32 would move these times by much of a step."""
    steps = np.diff(times).astype(float)
    return bool(np.any(np.abs(np.diff(times.astype(np.float32)) - steps) > _typical(steps, 0) / 8))


def _size(values: np.ndarray) -> float:
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0))


def _typical(changes: np.ndarray, size: float) -> float:
    """The median size of the changes that are more than float64's own rounding, or `inf`."""
    changes = np.abs(changes)
    changes = changes[changes > 1e-14 * float(size)]
    return float(np.median(changes)) if changes.size else np.inf
