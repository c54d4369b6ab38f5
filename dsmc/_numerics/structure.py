"""Finds a series' trend, seasons and growing variance. It imports no JAX, so that it is quick."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal, get_args

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, DTypeLike

from .regressions import Regressions, fit_bursts

Noise = Literal["gaussian", "lognormal", "student_t", "poisson", "negative_binomial"]
NOISES: tuple[str, ...] = get_args(Noise)

_Column = Float[np.ndarray, " rows"]
_Columns = Float[np.ndarray, "rows _"]
_MOST_HARMONICS = 10
_MOST_ROWS = 4000
_FEWEST_FOR_BURSTS = 30
_FEWEST_COUNTS, _LARGE_COUNT = 12, 30
_DAMPING = 0.98


def default_harmonics(period: float, step: float = 1.0, most: int = _MOST_HARMONICS) -> int:
    """As many as rows `step` apart can tell from one another, within reason."""
    return int(np.clip(period / step / 2 + 0.01, 1, most))


def frequencies(periods: Sequence[float], harmonics: Sequence[int]) -> Float[np.ndarray, " waves"]:
    """In radians for each unit of time."""
    pairs = zip(periods, harmonics, strict=True)
    return np.array([2 * np.pi * (k + 1) / period for period, count in pairs for k in range(count)])


def find_structure(
    ys: ArrayLike,
    times: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    *,
    candidates: Sequence[float] = (),
    noise: str | None = None,
    trend: bool | None = None,
    periods: Sequence[float] | None = None,
    harmonics: Sequence[int] | None = None,
    counts: bool = False,
    most_harmonics: int = _MOST_HARMONICS,
    autoregressive: bool | None = False,
    time_step: float | None = None,
    dtype: DTypeLike = float,
) -> dict:
    """The arguments of `Structural` for one series. Those that are given are kept.

    Each part is a regressor beside a local level, and stays if it raises the likelihood enough.
    `candidates` are the periods that a calendar suggests. With none, the periodogram does.
    `counts` lets the noise be negative binomial.
    """
    y, t, u = _present(ys, times, inputs)
    step = float(np.median(deltas)) if (deltas := np.diff(np.unique(t))).size else 1.0
    if noise is None and counts and np.median(y) < _LARGE_COUNT:
        noise = "negative_binomial"
    if noise is None:
        given = {"candidates": candidates, "trend": trend, "periods": periods, "dtype": dtype}
        given |= {"harmonics": harmonics, "most_harmonics": most_harmonics}
        given |= {"autoregressive": autoregressive, "time_step": time_step}
        plain = find_structure(ys, times, inputs, noise="gaussian", **given)
        if (y.min() <= 0 and not counts) or len(y) < 12:
            return plain
        noise = "lognormal" if y.min() > 0 else "negative_binomial"
        logged, z = find_structure(ys, times, inputs, noise=noise, **given), _transformed(y, noise)
        waves = _waves(t, frequencies(logged["periods"], logged["harmonics"]))
        design = np.column_stack([t, u, waves])
        deviance = lambda z: Regressions(z, t / step, design).best(lagged=True).deviance
        gain = deviance(y) - deviance(z) - 2 * z[1:].sum()
        return logged if gain > 6 else plain

    z = _transformed(y, noise)
    input_mean = u.mean(axis=0)
    base = np.column_stack([t, u - input_mean])
    if periods is None:
        periods = _find_periods(z, t, base, step, candidates, most_harmonics)
    if harmonics is None:
        harmonics = _count_harmonics(z, t, base, step, periods, most_harmonics)
    design = np.column_stack([base, _waves(t, frequencies(periods, harmonics))])
    regressions = Regressions(z, t / step, design)
    if trend is None:
        fit, lagged = regressions.best(), regressions.best(lagged=True)
        drifts = regressions.best(slice(1, None)).deviance - fit.deviance > 4
        bends = fit.deviance - lagged.deviance > 8 and fit.share > 0.5 and lagged.correlation > 0
        trend = len(z) >= 8 and bool(drifts or bends)
    design[:, 0] *= trend
    fit = Regressions(z, t / step, design).best()
    sd, slopes, extra = fit.sd, fit.slopes, {}
    level_scale, noise_scale = sd * fit.share**0.5, sd * max(1 - fit.share, 0.1) ** 0.5
    first_rows, first_scale = math.ceil(1 / fit.share**0.5), 2 * sd
    if autoregressive or (autoregressive is None and len(z) >= _FEWEST_FOR_BURSTS):
        bursts = fit_bursts(z, t / step, design)
        if autoregressive := autoregressive or fit.deviance - bursts.deviance > 6:
            slopes, level_scale, noise_scale = bursts.slopes, bursts.level_scale, bursts.noise_scale
            spread = bursts.scale / (1 - bursts.persistence**2) ** 0.5
            first_rows = math.ceil(spread / (1 - bursts.persistence) / level_scale)
            extra = {"persistence": bursts.persistence, "autoregression_scale": spread}
    if time_step is None:
        factors = [_DAMPING] * trend + [extra["persistence"]] if extra else [_DAMPING] * trend
        held = np.array([x ** (1 / step) for x in factors], dtype)
        time_step = 1.0 if np.all((held > 0) & (held < 1 - 8 * np.finfo(held.dtype).eps)) else step
    # From here on, the rows' spacing is counted in the model's time steps.
    step, (drift, effects, waves) = step / time_step, np.split(slopes, [1, base.shape[1]])

    found = {"noise": noise, "trend": trend, "periods": list(periods), "harmonics": list(harmonics)}
    if time_step != 1:
        found["time_step"] = time_step
    if noise == "negative_binomial":
        found["concentration"] = 10.0
    elif noise != "poisson":
        found["observation_scale"] = noise_scale
    found["level_scale"] = level_scale / step**0.5
    # The Kalman filter can start from a vague state. Particles need to start near the data.
    is_exact, vague = noise in ("gaussian", "lognormal"), 10 * max(z.std(), sd)
    found["initial_level"] = (z - design @ slopes)[:first_rows].mean()
    found["initial_level_scale"] = vague if is_exact else first_scale
    if trend:
        found |= {
            "slope_scale": 0.05 * found["level_scale"] / step,
            "damping": _DAMPING ** (1 / step),
        }
        found["initial_slope"] = 0.0 if is_exact else drift[0] * time_step
        found["initial_slope_scale"] = (vague if is_exact else 2 * sd / len(z) ** 0.5) / step
    if periods:
        found["season_scale"] = 0.03 * sd / step**0.5
        found["initial_season"] = 0.0 if is_exact else waves.reshape(-1, 2)
        found["initial_season_scale"] = vague if is_exact else 3 * sd / len(z) ** 0.5
    if extra:
        persistence = extra["persistence"] ** (1 / step)
        found |= {"autoregressive": True, "persistence": persistence}
        found["autoregression_scale"] = extra["autoregression_scale"] * (1 - persistence**2) ** 0.5
    if effects.size:
        found |= {"coefficients": effects, "input_mean": input_mean}
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def are_counts(ys: ArrayLike) -> bool:
    """Whether these are whole numbers so near 0 that a Gaussian forecast would go below it."""
    y = np.asarray(ys, float)
    y = y[~np.isnan(y)]
    whole = np.all((y >= 0) & (y < 2**31) & (y % 1 == 0)) and len(y) >= _FEWEST_COUNTS
    return bool(whole and y.min() < 2 * np.std(np.diff(y)))


def leftover_pattern(
    residuals: ArrayLike, periods: Sequence[float] = ()
) -> tuple[int, float] | None:
    """The lag and size of the greatest autocorrelation, unless chance explains it at 1%.

    `periods` are in steps. Their lags are looked at, as are the first 24.
    """
    x = np.asarray(residuals, float).ravel()
    lags = sorted(k for k in {*range(1, 25), *map(round, periods)} if 0 < 3 * k <= len(x))
    seen = np.isfinite(x)
    if not lags or seen.sum() < 8 or not x[seen].std():
        return None
    x = np.where(seen, x - x[seen].mean(), 0) / x[seen].std()
    pairs = np.array([max(np.sum(seen[k:] & seen[:-k]), 1) for k in lags])
    sums = np.array([x[k:] @ x[:-k] for k in lags])
    worst = int(np.argmax(np.abs(sums) / pairs**0.5))
    if abs(sums[worst]) < NormalDist().inv_cdf(1 - 0.005 / len(lags)) * pairs[worst] ** 0.5:
        return None
    return lags[worst], float(np.clip(sums[worst] / pairs[worst], -1, 1))


def _present(
    ys: ArrayLike, times: ArrayLike | None, inputs: ArrayLike | None
) -> tuple[_Column, _Column, _Columns]:
    """The first rows with an observation, timed from row 0."""
    y = np.asarray(ys, float)
    if y.shape[1:] not in ((), (1,)) or not y.ndim:
        raise ValueError(f"`ys` has shape {y.shape}; expected one column, with time first.")
    if np.asarray(times).dtype.kind in "mM":
        raise ValueError("Convert `times` to numbers, in the unit of time of the periods.")
    t = np.arange(len(y), dtype=float) if times is None else np.asarray(times, float)
    u = np.zeros((len(y), 0)) if inputs is None else np.asarray(inputs, float)
    if t.shape != (len(y),) or u.shape[:1] != t.shape or not np.all(np.diff(t) >= 0):
        raise ValueError("Give `times` and `inputs` a row for each step, in order of time.")
    rows = np.flatnonzero(~np.isnan(y))[:_MOST_ROWS]
    y, u = y.ravel()[rows], u[rows].reshape(len(rows), math.prod(u.shape[1:]))
    if not len(rows) or not (np.isfinite(y).all() and np.isfinite(u).all()):
        raise ValueError("Give at least one observation. Each must be finite, as must its inputs.")
    return y, t[rows] - t[0], u


def _transformed(y: _Column, noise: str) -> _Column:
    if noise not in NOISES:
        raise ValueError(
            f"Unknown `noise` {noise!r}. Choose one of {', '.join(map(repr, NOISES))}."
        )
    if noise in ("gaussian", "student_t"):
        return y
    if (wrong := y <= 0 if noise == "lognormal" else (y < 0) | (y % 1 > 0)).any():
        needs = "positive data" if noise == "lognormal" else "counts"
        raise ValueError(f"`noise` {noise!r} needs {needs}, not {y[wrong][0]:g}. Use 'gaussian'.")
    return np.log(y if noise == "lognormal" else y + 0.5)


def _waves(t: _Column, speeds: np.ndarray) -> _Columns:
    angles = t[:, None] * speeds
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(t), 2 * len(speeds))
    # At two rows to a cycle the sine is rounding alone, which a regression would magnify.
    return waves * (np.abs(waves).max(axis=0) > 1e-2)


def _find_periods(
    z: _Column, t: _Column, base: _Columns, step: float, candidates: Sequence[float], most: int
) -> list[float]:
    """Adds the best period for as long as one gains more than the Bayesian criterion asks."""
    found, price, searching = [], math.log(len(z)), not len(candidates)
    while len(found) < 3 - searching:
        known = _waves(t, frequencies(found, [default_harmonics(x, step) for x in found]))
        known = np.column_stack([base, known])
        if searching:
            residuals = Regressions(z, t / step, known).residuals()
            candidates = [step * x for x in _peaks(residuals, t[1:] / step)]
        gains = {}
        for period in candidates:
            # A season that changes has peaks close to its harmonics.
            is_new = all(abs(x / period - max(round(x / period), 1)) > 3 * x / t[-1] for x in found)
            if (is_new if searching else period not in found) and 2 * step <= period <= (
                t[-1] + step
            ) / (1.9 + searching):
                deviances = _by_harmonics(z, t, known, step, period, lagged=True, most=most)
                gain = deviances[0] - np.min(deviances + 2 * price * np.arange(len(deviances)))
                # A search tries many periods, and more still if they need not be whole steps.
                gains[period] = gain - searching * price * (2 + 2 * (abs(period / step % 1) > 1e-6))
        if not (gains := {period: gain for period, gain in gains.items() if gain > 0}):
            break
        # Of a calendar's, the shortest first, or a week's harmonics would stand in for a day.
        found.append(float(max(gains, key=gains.__getitem__) if searching else min(gains)))
    return sorted(found)


def _peaks(residuals: _Column, steps: _Column) -> list[float]:
    """The period of the strongest wave, and those that it may be a harmonic of, in steps."""
    if len(steps) < 8 or steps[-1] > 20 * len(steps):
        return []
    signal = np.bincount(np.rint(steps).astype(int), residuals)
    size = 16 * len(signal)
    power = np.abs(np.fft.rfft(signal, size))
    power[: 3 * 16] = 0
    period = size / max(int(power.argmax()), 1)
    return sorted({round(period, 2), *(round(k * period) for k in (1, 2, 3, 4))})


def _count_harmonics(
    z: _Column, t: _Column, base: _Columns, step: float, periods: Sequence[float], most: int
) -> list[int]:
    """By Akaike's criterion, for each period in turn."""
    counts = []
    for period in periods:
        known = np.column_stack([base, _waves(t, frequencies(periods[: len(counts)], counts))])
        deviances = _by_harmonics(z, t, known, step, period, lagged=False, most=most)
        counts.append(max(int(np.argmin(deviances + 4 * np.arange(len(deviances)))), 1))
    return counts


def _by_harmonics(
    z: _Column, t: _Column, known: _Columns, step: float, period: float, lagged: bool, most: int
) -> np.ndarray:
    """The deviance with 0, 1, 2, … harmonics of the period, for as many as leave rows to spare."""
    size = known.shape[1]
    count = max(min(default_harmonics(period, step, most), (len(z) - size - 4) // 3), 0)
    waves = _waves(t, frequencies([period], [count]))
    regressions = Regressions(z, t / step, np.column_stack([known, waves]))
    return np.array(
        [regressions.best(slice(size + 2 * k), lagged).deviance for k in range(count + 1)]
    )
