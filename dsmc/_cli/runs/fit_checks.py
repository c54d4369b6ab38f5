"""Looks for signs that a finished fit should not be trusted."""

import numpy as np
import pandas as pd

import dsmc

from ..._numerics.structure import leftover_pattern
from ..output.terminal import Report, warn
from .filtering import ExactFiltering, ParticleFiltering
from .times import calendar_periods

_FEWEST_ROWS = 20
_MOST_WARNINGS = 3
# For any other model, and for a structural one.
_REMEDIES = {
    "seasonal": (
        "`dsmc init --model structural` writes a model with seasons, for one column.",
        "Add the season to `model.periods`, or raise `model.harmonics`.",
    ),
    "correlated": (
        "Train for longer, or try a trend and seasons: `dsmc init --model structural`.",
        "The model may need another season, an input, or `model.autoregressive = true`.",
    ),
}


def check_residuals(scoring: ParticleFiltering | ExactFiltering, report: Report) -> None:
    """Of the longest series. The one-step errors of a model that is right are independent."""
    setup, patterns = scoring.setup, []
    table, names = setup.longest, setup.config.data.columns
    report.add(residual_patterns=patterns)
    if len(table.ys) < _FEWEST_ROWS or not setup.draws_observations:
        return
    try:
        residuals = scoring.residuals(table)
    except dsmc.FilterError as error:  # with fewer particles than scored the fit
        return warn(f"The residuals could not be checked. {error}")
    step = 1 if table.times is None else np.median(np.diff(table.times)) or np.inf
    lags = [round(period / step) for period in calendar_periods(table) if period > step]
    for name, column in zip(names, residuals.reshape(len(residuals), -1).T, strict=True):
        if found := leftover_pattern(column, lags):
            kind, lag, correlation = _name_pattern(column, lags, *found)
            patterns.append(
                {"column": name, "kind": kind, "lag": lag, "autocorrelation": correlation}
            )
    for name, kind, lag, correlation in (x.values() for x in patterns[:_MOST_WARNINGS]):
        remedy = _REMEDIES[kind][setup.config.model["kind"] == "structural"]
        warn(
            f"The residuals of {name!r} are still {kind}: their autocorrelation at lag {lag} is "
            f"{correlation:.2f}, so forecasts will miss a pattern. {remedy}"
        )


def _name_pattern(
    residuals: np.ndarray, seasons: list[int], lag: int, correlation: float
) -> tuple[str, int, float]:
    """A smooth season shows most at lag 1. Unlike a trend, it falls and then rises again."""
    at, error = pd.Series(residuals).autocorr, np.isfinite(residuals).sum() ** -0.5
    for period in seasons:
        if 2 * period < len(residuals) and at(period) > 2.5 * error + max(at(period // 2), 0):
            return "seasonal", period, float(at(period))
    repeats = lag in seasons if seasons else lag > 2
    return "seasonal" if repeats and correlation > 0 else "correlated", lag, correlation
