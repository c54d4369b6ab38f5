"""The work of `dsmc filter` and `dsmc smooth`: the hidden state at each of the data's times."""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from ... import plot
from ..._core.solution import Solution
from ..._inference.guards import state_space_model
from ..._inference.smooth import smooth_paths
from ..._reporting.columns import AnySolution
from ..._reporting.frames import to_frame
from ..._tables import Table
from ..output.plots import Panel, save_series_picture, state_panels, time_axis
from ..output.terminal import Report, working
from ..runs.exact import ExactFiltering, state_frame
from ..runs.filtering import Filtering
from ..runs.jobs import Job
from ..runs.memory import announce
from ..runs.prepare import Setup, prepared
from ..runs.results import QUANTILES, new_folder, write_series


def evaluation(setup: Setup, task: str, quiet: bool) -> Filtering | ExactFiltering:
    """The filter that scores a model, once it is known to fit in memory."""
    if setup.config.evaluates_exactly:
        (exact := ExactFiltering(setup)).check(task)
        return exact
    settings = setup.config.evaluation
    filtering, remedy = (
        Filtering(setup, settings.num_particles),
        "Lower `evaluation.num_particles`.",
    )
    announce(task, filtering.check(task, remedy, runs=settings.num_repeats + 1), quiet)
    return filtering


def filter_states(job: Job) -> Report:
    report, frames = Report(), []
    with prepared(job) as setup, working("Compiling and running the filter", job.quiet):
        filtering = evaluation(setup, "Filtering", job.quiet)
        with new_folder(job, setup.config, report) as folder:
            for number, (table, solution, _) in enumerate(filtering.solutions()):
                frames.append((table, to_frame(solution, index=table.stamps)))
                draw_filtered(folder, "filter", number, setup, table, solution)
            write_series(folder / "filter.csv", setup.config, frames)
            filtering.report_likelihood(report)
    return report


def smooth_states(job: Job) -> Report:
    report, frames, exact = Report(), [], job.config.evaluates_exactly
    with prepared(job) as setup, working("Compiling and running the smoother", job.quiet):
        smoothed = _smoothed_exactly(setup) if exact else _smoothed(setup, job.quiet)
        with new_folder(job, setup.config, report) as folder:
            for number, (table, frame, panels) in enumerate(smoothed):
                frames.append((table, frame))
                save_series_picture(folder, "smooth", number, table, panels)
            write_series(folder / "smooth.csv", setup.config, frames)
            paths = f"Drew {job.config.smooth.num_paths} paths"
            what = "Found the exact distribution" if exact else paths
            report.add(f"{what} of the state, given all the data.")
    return report


def _smoothed_exactly(setup: Setup) -> Iterator[tuple[Table, pd.DataFrame, list[Panel]]]:
    (smoothing := ExactFiltering(setup, smooth=True)).check("Smoothing")
    for table, solution, _ in smoothing.solutions():
        panels = state_panels(functools.partial(plot.bands, solution), setup, table, solution)
        yield table, state_frame(solution, table.stamps), panels


def _smoothed(setup: Setup, quiet: bool) -> Iterator[tuple[Table, pd.DataFrame, list[Panel]]]:
    settings, model = setup.config.smooth, state_space_model(setup.model, "dsmc smooth")
    smooth = functools.partial(smooth_paths, model, num_paths=settings.num_paths, lag=settings.lag)
    filtering = Filtering(setup, settings.num_particles, save_history=True)
    seconds = filtering.check(
        "Smoothing",
        "Lower `smooth.num_particles` or `smooth.num_paths`: it keeps each at every step.",
        lambda solution: smooth(solution, key=setup.key(0)),
        extra=32 * settings.num_paths,
    )
    announce("Smoothing", seconds, quiet)
    for table, solution, key in filtering.solutions():
        draws, rows = smooth(solution, key=key), len(table.ys)
        real = jax.tree.map(lambda x, rows=rows: np.asarray(x)[:, :rows], draws.states)
        paths = dataclasses.replace(draws, states=real, times=draws.times[:rows])
        panels = state_panels(
            functools.partial(plot.smoothed, draws, solution), setup, table, solution
        )
        yield table, to_frame(paths, index=table.stamps, quantiles=QUANTILES), panels


def draw_filtered(
    folder: Path, name: str, number: int, setup: Setup, table: Table, solution: AnySolution
) -> None:
    panels = state_panels(functools.partial(plot.bands, solution), setup, table, solution)
    if isinstance(solution, Solution):
        panels.append(lambda ax: plot.ess(solution, index=time_axis(table.stamps), ax=ax))
    save_series_picture(folder, name, number, table, panels)
