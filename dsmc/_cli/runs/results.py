"""Writes a command's tables and pictures to a new folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ..._tables import Table
from ..config.schema import Config, relative
from ..output.tables import write_table
from ..output.terminal import Report
from .jobs import Job

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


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


def write_series(path: Path, config: Config, frames: list[tuple[Table, pd.DataFrame]]) -> None:
    """One table for all the series. Each frame's index holds its times."""
    frame = pd.concat([frame for _, frame in frames])
    leading = [(str(frames[0][0].stamps.name), frame.index)]
    if config.data.series is not None:
        labels = pd.Index([table.label for table, _ in frames]).repeat([len(x) for _, x in frames])
        leading.append((config.data.series, labels))
    frame = frame.reset_index(drop=True)
    for name, values in leading:
        while name in frame:
            name += "_"
        frame.insert(0, name, values)
    write_table(path, frame)
