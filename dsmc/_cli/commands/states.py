"""The work of `dsmc filter` and `dsmc smooth`: the hidden state at each of the data's times."""

import dataclasses
import functools

import jax
import jax.random as jr

import dsmc

from ..output.plots import draw_states
from ..output.terminal import Report, working
from ..runs.filtering import ExactFiltering, ParticleFiltering, evaluation
from ..runs.jobs import Job
from ..runs.prepare import prepared
from ..runs.results import QUANTILES, gaussian_frame, new_folder, write_series


def filter_states(job: Job) -> Report:
    report, frames = Report(), []
    with prepared(job) as setup, working("Compiling and running the filter", job.quiet):
        filtering = evaluation(setup, "Filtering")
        with new_folder(job, setup.config, report) as folder:
            for number, (table, solution) in enumerate(filtering.solutions()):
                frames.append(dsmc.to_frame(solution, index=table.stamps))
                draw_states(folder / "filter", number, setup, solution)
            write_series(folder / "filter.csv", setup.config, setup.tables, frames)
            filtering.report_likelihood(report)
    return report


def smooth_states(job: Job) -> Report:
    report, frames, settings = Report(), [], job.config.smooth
    with prepared(job) as setup, working("Compiling and running the smoother", job.quiet):
        options = {"num_paths": settings.num_paths, "lag": settings.lag}
        smooth = functools.partial(dsmc.smooth_paths, setup.model, **options)
        if exact := job.config.evaluates_exactly:
            (filtering := ExactFiltering(setup, smooth=True)).check("Smoothing")
        else:
            filtering = ParticleFiltering(setup, settings.num_particles, save_history=True)
            remedy = "Lower `smooth.num_particles` or `smooth.num_paths`: each step keeps them."
            drawn = settings.num_paths * (len(setup.longest.ys) + settings.num_particles // 500)
            filtering.check("Smoothing", remedy, functools.partial(smooth, key=jr.key(0)), drawn)
        with new_folder(job, setup.config, report) as folder:
            for number, (table, solution) in enumerate(filtering.solutions()):
                paths, rows = None, len(table.ys)
                if exact:
                    frames.append(gaussian_frame(solution.mean, solution.variance, table.stamps))
                else:
                    paths = smooth(solution, key=jr.fold_in(setup.key(0), number))
                    real = jax.tree.map(lambda x, n=rows: x[:, :n], jax.device_get(paths.states))
                    paths = dataclasses.replace(paths, states=real, times=paths.times[:rows])
                    frames.append(dsmc.to_frame(paths, index=table.stamps, quantiles=QUANTILES))
                draw_states(folder / "smooth", number, setup, solution, paths)
            write_series(folder / "smooth.csv", setup.config, setup.tables, frames)
            what = "Found the exact distribution" if exact else f"Drew {settings.num_paths} paths"
            report.add(f"{what} of the state, given all the data.")
    return report
