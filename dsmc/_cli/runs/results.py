"""Writes a command's tables and pictures to a new folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..._reporting.columns import Names, columns
from ..._tables import Table
from ..config.schema import Config, relative
from ..output.tables import write_table
from ..output.terminal import Report
from .jobs import Job

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
# For a mean under a standard Gaussian, of a function with a kink.
_NODES = np.linspace(-8, 8, 801)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@contextlib.contextmanager
def new_folder(job: Job, config: Config, report: Report) -> Iterator[Path]:
    """A folder to write in. It takes its name only if the block ends well."""
    with job.destination.drafting(job.command, status="finished", **job.record) as draft:
        yield draft.folder
        fitted = job.run and relative(job.run.folder, draft.folder)
        draft.record |= {"fitted_model": fitted, "results": dict(report.facts)}
        draft.write_config(config)
    report.add(fitted_model=job.run and job.run.folder)
    report_files(report, draft.folder)


def report_files(report: Report, folder: Path) -> None:
    files = sorted(path for path in folder.iterdir() if path.suffix in (".csv", ".png"))
    names = ", ".join(path.name for path in files)
    report.add("", f"Wrote {folder}: {names}", folder=folder, files=files)


def write_series(path: Path, config: Config, tables: list[Table], frames: list) -> None:
    """One table for all the series. Each frame's index holds its times."""
    frame = pd.concat(frames)
    labels = pd.Index([table.label for table in tables]).repeat(list(map(len, frames)))
    for name, values in (str(tables[0].stamps.name), frame.index), (config.data.series, labels):
        while name in frame:
            name = f"{name}_"
        if name is not None:
            frame.insert(0, name, values)
    write_table(path, frame)


def gaussian_frame(
    loc: PyTree, variance: PyTree, index: pd.Index, names: Names = None, log=False, floor=-np.inf
) -> pd.DataFrame:
    """The columns that `to_frame` gives for many paths. With `log`, of a log-normal.

    Values below the `floor` are raised to it.
    """
    table, variances = {}, columns(variance, "state", names)
    value = lambda z: np.maximum(np.exp(z) if log else z, floor)
    for name, centre in columns(loc, "state", names).items():
        mean, sd = centre, np.sqrt(variances[name])
        quantiles = {f"q{p:g}": value(centre + sd * NormalDist().inv_cdf(p)) for p in QUANTILES}
        if floor > (0 if log else -np.inf):
            values = value(centre + np.multiply.outer(_NODES, sd))
            mean = _WEIGHTS @ values
            sd = np.sqrt(_WEIGHTS @ (values - mean) ** 2)
        elif log:
            mean = np.exp(centre + sd**2 / 2)
            sd = mean * np.sqrt(np.expm1(sd**2))
        table |= {f"{name}_{k}": x for k, x in ({"mean": mean, "sd": sd} | quantiles).items()}
    return pd.DataFrame(table, index)
