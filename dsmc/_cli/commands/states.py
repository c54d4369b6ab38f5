"""The work of `dsmc filter` and `dsmc smooth`: the hidden state at each of the data's times."""

import functools
from pathlib import Path

import jax

from ... import plot
from ..._core.solution import Solution
from ..._inference.guards import state_space_model
from ..._inference.simulate import Paths
from ..._inference.smooth import smooth as draw_paths
from ..._reporting.frames import to_frame
from ..._tables import Table
from ..output.plots import save_series_picture, state_panels, time_axis
from ..output.terminal import Report, working
from ..runs.filtering import Filtering
from ..runs.jobs import Job
from ..runs.prepare import Setup, prepared
from ..runs.results import QUANTILES, new_folder, write_series


def filter_states(job: Job) -> Report:
    report, frames = Report(), []
    with prepared(job) as setup, working("Filtering", job.quiet):
        filtering = Filtering(setup, setup.config.evaluation.num_particles)
        filtering.check("Filtering", "Lower `evaluation.num_particles`.")
        with new_folder(job, setup.config, report) as folder:
            for number, (table, solution, _) in enumerate(filtering.solutions()):
                frames.append((table, to_frame(solution, index=table.stamps)))
                draw_filtered(folder, "filter", number, setup, table, solution)
            write_series(folder / "filter.csv", setup.config, frames)
            filtering.report_likelihood(report)
    return report


def smooth_states(job: Job) -> Report:
    report, frames, settings = Report(), [], job.config.smooth
    with prepared(job) as setup, working("Smoothing", job.quiet):
        model = state_space_model(setup.model, "dsmc smooth")
        smooth = functools.partial(draw_paths, model, num_paths=settings.num_paths)
        filtering = Filtering(setup, settings.num_particles, save_history=True)
        filtering.check(
            "Smoothing",
            "Lower `smooth.num_particles` or `smooth.num_paths`: it keeps each at every step.",
            lambda solution: smooth(solution, key=setup.key(0)),
            extra=32 * settings.num_paths,
        )
        with new_folder(job, setup.config, report) as folder:
            for number, (table, solution, key) in enumerate(filtering.solutions()):
                draws, rows = jax.device_get(smooth(solution, key=key)), len(table.ys)
                real = jax.tree.map(lambda x, rows=rows: x[:, :rows], draws)
                paths = Paths(real, None, solution.contexts.time[:rows], settings.num_paths)
                frames.append((table, to_frame(paths, index=table.stamps, quantiles=QUANTILES)))
                draw = functools.partial(plot.smoothed, draws, solution)
                panels = state_panels(draw, setup, table, solution)
                save_series_picture(folder, "smooth", number, table, panels)
            write_series(folder / "smooth.csv", setup.config, frames)
            report.add(f"Drew {settings.num_paths} paths of the state, given all the data.")
    return report


def draw_filtered(
    folder: Path, name: str, number: int, setup: Setup, table: Table, solution: Solution
) -> None:
    panels = state_panels(functools.partial(plot.bands, solution), setup, table, solution)
    panels.append(lambda ax: plot.ess(solution, index=time_axis(table.stamps), ax=ax))
    save_series_picture(folder, name, number, table, panels)
