"""Forecasts the last 24 points of public series by `Structural` and by statsmodels.

    python -m benchmarks.forecasting airline-passengers.csv

Each file is a CSV whose last column is a monthly series. The documented one is the airline
passengers of Box and Jenkins. The other series come with statsmodels, which credits their sources.
dsmc is told nothing about a series. statsmodels is told its period, and fits a local linear trend
and a season to its logarithm.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.datasets import co2, elec_equip, elnino, macrodata
from statsmodels.tsa.statespace.structural import UnobservedComponents

import dsmc

HORIZON = 24
LEVELS = np.array([[0.05], [0.5], [0.95]])


def public_series() -> dict[str, tuple[np.ndarray, int]]:
    """Each with its period."""
    economy = macrodata.load_pandas().data
    return {
        "Mauna Loa CO₂": (co2.load_pandas().data.co2.resample("MS").mean().to_numpy(), 12),
        "electrical equipment orders": (elec_equip.load().data.to_numpy().ravel(), 12),
        "El Niño sea temperature": (
            elnino.load_pandas().data.to_numpy()[:, 1:].ravel(),
            12,
        ),
        "US real GDP": (economy.realgdp.to_numpy(), 4),
        "US unemployment": (economy.unemp.to_numpy(), 4),
    }


def by_dsmc(past: np.ndarray, period: int) -> np.ndarray:
    model = dsmc.fit(dsmc.models.Structural.from_data(past), past, exact=True, progress=False).model
    predicted = dsmc.kalman_filter(model, np.append(past, np.full(HORIZON, np.nan))).predicted
    quantiles = stats.norm.ppf(LEVELS, predicted.loc[-HORIZON:], predicted.scale[-HORIZON:])
    return np.exp(quantiles) if model.noise == "lognormal" else quantiles


def by_statsmodels(past: np.ndarray, period: int) -> np.ndarray:
    model = UnobservedComponents(np.log(past), "local linear trend", seasonal=period)
    with warnings.catch_warnings(action="ignore"):
        future = model.fit(disp=False).get_forecast(HORIZON)
    return np.exp(stats.norm.ppf(LEVELS, future.predicted_mean, future.se_mean))


def score(ys: np.ndarray, period: int) -> dict[str, float]:
    """The median's mean absolute error, and the share of the points in the 90% interval."""
    past, future, row = ys[:-HORIZON], ys[-HORIZON:], {}
    for name, method in ("dsmc", by_dsmc), ("statsmodels", by_statsmodels):
        low, median, high = method(past, period)
        row[f"{name} error"] = np.mean(np.abs(median - future))
        row[f"{name} coverage"] = np.mean((low <= future) & (future <= high))
    return row | {"ratio": row["dsmc error"] / row["statsmodels error"]}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", type=Path, nargs="*", help="more monthly series")
    parser.add_argument("--skip", type=int, nargs="+", default=[0], help="points to drop first")
    settings = parser.parse_args(arguments)
    try:
        series = {x.stem: (pd.read_csv(x).iloc[:, -1].to_numpy(float), 12) for x in settings.files}
    except (OSError, ValueError) as error:
        parser.error(f"cannot use a file: {error}")
    rows = {
        (name, skip): score(ys[: len(ys) - skip], period)
        for name, (ys, period) in (series | public_series()).items()
        for skip in settings.skip
    }
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    ours, theirs = table.filter(like="coverage").mean()
    print(f"median ratio {table.ratio.median():.2f}, coverage {ours:.0%} against {theirs:.0%}")
    return table


if __name__ == "__main__":
    main()
