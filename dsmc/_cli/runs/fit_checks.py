"""Looks for signs that a finished fit should not be trusted."""

import numpy as np
import pandas as pd

import dsmc

from ..._numerics.structure import leftover_pattern
from ..output.terminal import Report, warn
from .filtering import ExactFiltering, ParticleFiltering
from .times import calendar_periods

_STRUCTURAL = "Change `model.periods`, `model.harmonics` or `model.autoregressive`, or add inputs."
_OTHER = "Train for longer, or try a trend and seasons: `dsmc init --model structural`."


def check_residuals(scoring: ParticleFiltering | ExactFiltering, report: Report) -> None:
    """Of the longest series. The one-step errors of a model that is right are independent."""
    table, config, patterns = scoring.setup.longest, scoring.setup.config, []
    report.add(residual_patterns=patterns)
    if len(table.ys) < 20 or not scoring.setup.draws_observations:
        return
    try:
        residuals = scoring.residuals(table)
    except dsmc.FilterError as error:  # with fewer particles than scored the fit
        return warn(f"The residuals could not be checked. {error}")
    step = 1 if table.times is None else np.median(np.diff(table.times)) or np.inf
    seasons = [round(period / step) for period in calendar_periods(table) if period > step]
    for name, column in zip(config.data.columns, np.atleast_2d(residuals.T), strict=True):
        if found := leftover_pattern(column, seasons):
            kind, lag, size = _name_pattern(column, seasons, *found)
            patterns.append({"column": name, "kind": kind, "lag": lag, "autocorrelation": size})
    for name, kind, lag, size in (pattern.values() for pattern in patterns[:3]):
        warn(
            f"The residuals of {name!r} are still {kind}: their autocorrelation at lag {lag} is "
            f"{size:.2f}, so forecasts will miss a pattern. "
            + (_STRUCTURAL if config.model["kind"] == "structural" else _OTHER)
        )


def _name_pattern(residuals: np.ndarray, seasons: list[int], lag: int, size: float) -> tuple:
    """A smooth season shows most at lag 1. Unlike a trend, it falls and then rises again."""
    at, error = pd.Series(residuals).autocorr, np.isfinite(residuals).sum() ** -0.5
    for period in seasons:
        if 2 * period < len(residuals) and at(period) > 2.5 * error + max(at(period // 2), 0):
            return "seasonal", period, float(at(period))
    repeats = lag in seasons if seasons else lag > 2
    return "seasonal" if repeats and size > 0 else "correlated", lag, size
