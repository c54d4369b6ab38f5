"""The work of `dsmc forecast`."""

import dataclasses
import functools
from collections.abc import Iterator
from statistics import NormalDist

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import dsmc

from ..._reporting.columns import AnySolution
from ..._tables import Table
from ..output import terminal
from ..output.plots import MOST_PANELS, save_series_picture, time_axis
from ..output.terminal import Report, working
from ..runs.filtering import ExactFiltering, ParticleFiltering, take_rows
from ..runs.future import DEFAULT_STEPS, Future, read_futures
from ..runs.jobs import Job
from ..runs.memory import check_memory
from ..runs.prepare import Setup, prepared
from ..runs.results import QUANTILES, gaussian_frame, new_folder, write_series

_REMEDY = "Lower `forecast.num_steps`, `forecast.num_paths` or `evaluation.num_particles`."
_GAUSSIAN_GRID = [NormalDist().inv_cdf(p) for p in np.linspace(0, 1, 41).clip(0.01, 0.99)]
_SHOWN = {"median": "q0.5", "5%": "q0.05", "95%": "q0.95"}
# For each series: the filter's solution, the paths, and the tables of observations and of states.
_Forecasts = Iterator[tuple[AnySolution, dsmc.Paths, pd.DataFrame, pd.DataFrame]]


def forecast(job: Job) -> Report:
    report, frames, config, names = Report(), [], job.config, job.config.data.columns
    num_states = config.forecast.num_paths * (config.forecast.num_steps or DEFAULT_STEPS)
    check_memory(config, "The forecast", 32 * num_states, _REMEDY)
    futures = read_futures(config, job.tables)
    with prepared(job) as setup, working("Compiling and running the forecast", job.quiet):
        made = (_exact if config.evaluates_exactly else _simulated)(setup, futures)
        with new_folder(job, setup.config, report) as folder:
            for number, (past, paths, seen, hidden) in enumerate(made):
                # The observations' columns come first, and keep their names.
                if seen.columns.intersection(hidden.columns).size:
                    hidden = hidden.add_prefix("state.")
                frames.append(pd.concat([seen, hidden], axis=1))
                fan = functools.partial(_fan, paths, past, job.tables[number], seen.index)
                panels = [functools.partial(fan, *x) for x in enumerate(names[:MOST_PANELS])]
                save_series_picture(folder / "forecast", number, job.tables[number], panels)
            write_series(folder / "forecast.csv", setup.config, job.tables, frames)
            _show(report, job.tables, frames[0], names[:2])
    return report


def _simulated(setup: Setup, futures: list[Future]) -> _Forecasts:
    config, num_paths = setup.config, setup.config.forecast.num_paths

    def draw(number: int, solution: dsmc.Solution) -> dsmc.Paths:
        (stamps, times, inputs), key = futures[number], jr.fold_in(setup.key(0), number)
        steps = {"num_steps": len(stamps), "times": times, "inputs": inputs}
        return dsmc.forecast(setup.model, solution, num_paths=num_paths, key=key, **steps)

    filtering = ParticleFiltering(setup, config.evaluation.num_particles)
    steps, longest = max((len(future.stamps), i) for i, future in enumerate(futures))
    filtering.check("The forecast", _REMEDY, functools.partial(draw, longest), steps * num_paths)
    for number, (_, solution) in enumerate(filtering.solutions()):
        paths = draw(number, solution)
        if (minimum := config.forecast.minimum) is not None:
            raised = jnp.maximum(paths.observations.astype(float), minimum)
            paths = dataclasses.replace(paths, observations=raised)
        frame = functools.partial(dsmc.to_frame, index=futures[number].stamps, quantiles=QUANTILES)
        seen, hidden = (dataclasses.replace(paths, **{x: None}) for x in ("states", "observations"))
        yield solution, paths, frame(seen, observation_names=config.data.columns), frame(hidden)


def _exact(setup: Setup, futures: list[Future]) -> _Forecasts:
    """The prediction of a missing observation is its forecast, so nothing is simulated."""
    filtering, names = ExactFiltering(setup), setup.config.data.columns
    floor = -np.inf if setup.config.forecast.minimum is None else setup.config.forecast.minimum
    filtering.check("The forecast", ahead=max(len(future.stamps) for future in futures))
    for table, future in zip(setup.tables, futures, strict=True):
        whole, now = filtering.solve(table, future), len(table.ys)
        past, ahead = take_rows(whole, slice(now)), take_rows(whole, slice(now, None))
        loc, scale = ahead.predicted.loc, ahead.predicted.scale
        log = isinstance(ahead.predicted, dsmc.LogNormal)
        # The picture takes quantiles of paths, and these have the right ones at each step.
        grid = loc + np.multiply.outer(_GAUSSIAN_GRID, scale)
        with np.errstate(over="ignore", invalid="ignore"):
            grid = np.maximum(np.exp(grid) if log else grid, floor)
            seen = gaussian_frame(loc, scale**2, future.stamps, names, log, floor)
        paths = dsmc.Paths(None, grid, jnp.asarray(ahead.contexts.time), len(grid))
        yield past, paths, seen, gaussian_frame(ahead.mean, ahead.variance, future.stamps)


def _fan(
    paths: dsmc.Paths, past: AnySolution, table: Table, ahead: pd.Index, i: int, name: str, ax: Axes
) -> None:
    index = time_axis(table.stamps.append(ahead).rename(table.stamps.name))
    dsmc.plot.forecast(paths, past, element=i, index=index, label=name, ax=ax)
    # A long past would squeeze the forecast into a sliver.
    if (first := len(table.ys) - max(10 * len(ahead), 100)) > 0:
        for line in ax.lines[1:]:
            line.set_data(*(np.asarray(x)[first:] for x in line.get_data()))
        ax.relim()
        for band in ax.collections:
            ax.update_datalim(band.get_datalim(ax.transData))
        ax.autoscale_view()


def _show(report: Report, tables: list[Table], frame: pd.DataFrame, names: list[str]) -> None:
    """A glimpse of the first series. The file has the rest."""
    shown = frame.head(12)[[f"{name}_{end}" for name in names for end in _SHOWN.values()]]
    pairs = zip(shown.index.astype(str), np.asarray(shown), strict=True)
    rows = [[stamp, *(f"{x:.6g}" for x in row)] for stamp, row in pairs]
    headings = [str(frame.index.name), *(f"{name} {level}" for name in names for level in _SHOWN)]
    if len(tables) > 1:
        report.add(f"Series {tables[0].label!r}, the first of {len(tables)}:")
    report.add(terminal.table(headings, rows), num_steps=len(frame))
    if len(frame) > len(rows):
        report.add(f"and {terminal.count(len(frame) - len(rows), 'more step')}")
