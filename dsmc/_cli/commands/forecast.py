"""The work of `dsmc forecast`."""

import dataclasses
import functools
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes

from ... import plot
from ..._core.solution import Solution
from ..._distributions.built_in import LogNormal
from ..._inference.guards import state_space_model
from ..._inference.paths import Paths
from ..._inference.runaway import warn_of_runaway
from ..._inference.simulate import forecast as draw_paths
from ..._reporting.columns import AnySolution
from ..._reporting.frames import to_frame
from ..._tables import Table
from ..output import terminal
from ..output.plots import MOST_PANELS, save_series_picture, time_axis
from ..output.terminal import Report, working
from ..runs.exact import ExactFiltering, gaussian_frame, state_frame, take_rows
from ..runs.filtering import Filtering
from ..runs.future import Future, count_steps, read_futures
from ..runs.jobs import Job
from ..runs.memory import announce, check_memory
from ..runs.prepare import Setup, prepared
from ..runs.results import QUANTILES, new_folder, write_series

_REMEDY = "Lower `forecast.num_steps`, `forecast.num_paths` or `evaluation.num_particles`."
_MOST_SHOWN = 12
_GAUSSIAN_GRID = [NormalDist().inv_cdf(p) for p in np.linspace(0, 1, 41).clip(0.01, 0.99)]
_SHOWN = {"median": "q0.5", "5%": "q0.05", "95%": "q0.95"}


class _Forecast(NamedTuple):
    past: AnySolution
    paths: Paths
    observations: pd.DataFrame
    states: pd.DataFrame


def forecast(job: Job) -> Report:
    report, frames, config = Report(), [], job.config
    num_paths, names = config.forecast.num_paths, config.data.columns
    check_memory(config, "The forecast", 32 * num_paths * count_steps(config), _REMEDY)
    futures = read_futures(config, job.tables)
    with prepared(job) as setup, working("Compiling and running the forecast", job.quiet):
        exact = config.evaluates_exactly
        made = _exact(setup, futures) if exact else _simulated(setup, futures, job.quiet)
        with new_folder(job, setup.config, report) as folder:
            for number, (past, paths, seen, hidden) in enumerate(made):
                table = setup.tables[number]
                # The observations' columns come first, and keep their names.
                if seen.columns.intersection(hidden.columns).size:
                    hidden = hidden.add_prefix("state.")
                frames.append((table, pd.concat([seen, hidden], axis=1)))
                fan = functools.partial(_fan, paths, past, table, futures[number])
                panels = [functools.partial(fan, *x) for x in enumerate(names[:MOST_PANELS])]
                save_series_picture(folder, "forecast", number, table, panels)
            write_series(folder / "forecast.csv", setup.config, frames)
            _show(report, frames[0][0], frames[0][1], names, len(frames))
    return report


def _simulated(setup: Setup, futures: list[Future], quiet: bool) -> Iterator[_Forecast]:
    config, model = setup.config, state_space_model(setup.model, "dsmc forecast")

    def draw(future: Future, solution: Solution, key: PRNGKeyArray) -> Paths:
        steps = {"num_steps": len(future.stamps), "times": future.times, "inputs": future.inputs}
        return draw_paths(model, solution, num_paths=config.forecast.num_paths, key=key, **steps)

    filtering = Filtering(setup, config.evaluation.num_particles)
    longest = max(futures, key=lambda future: len(future.stamps))
    seconds = filtering.check("The forecast", _REMEDY, lambda x: draw(longest, x, setup.key(0)))
    announce("The forecast", seconds, quiet)
    for future, (_, solution, key) in zip(futures, filtering.solutions(), strict=True):
        paths = draw(future, solution, key)
        if (minimum := config.forecast.minimum) is not None:
            raised = jnp.maximum(paths.observations.astype(float), minimum)
            paths = dataclasses.replace(paths, observations=raised)
        summarise = functools.partial(to_frame, index=future.stamps, quantiles=QUANTILES)
        seen, hidden = (dataclasses.replace(paths, **{x: None}) for x in ("states", "observations"))
        observations = summarise(seen, observation_names=config.data.columns)
        yield _Forecast(solution, paths, observations, summarise(hidden))


def _exact(setup: Setup, futures: list[Future]) -> Iterator[_Forecast]:
    """The prediction of a missing observation is its forecast, so nothing is simulated."""
    filtering, names = ExactFiltering(setup), setup.config.data.columns
    minimum = -np.inf if setup.config.forecast.minimum is None else setup.config.forecast.minimum
    filtering.check("The forecast", ahead=max(len(future.stamps) for future in futures))
    for table, future in zip(setup.tables, futures, strict=True):
        whole, now = filtering.solve(table, future), len(table.ys)
        past, ahead = take_rows(whole, slice(now)), take_rows(whole, slice(now, None))
        loc, scale = ahead.predicted.loc, ahead.predicted.scale
        log = isinstance(ahead.predicted, LogNormal)
        # The picture takes quantiles of paths, and these have the right ones at each step.
        grid = loc + np.multiply.outer(_GAUSSIAN_GRID, scale)
        with np.errstate(over="ignore", invalid="ignore"):
            grid = np.maximum(np.exp(grid) if log else grid, minimum)
            seen = gaussian_frame(loc, scale, future.stamps, names, log=log, minimum=minimum)
        warn_of_runaway(None, table.ys, now, grid, jax.tree.map(np.sqrt, ahead.variance))
        paths = Paths(None, grid, jax.device_put(ahead.contexts.time), len(grid))
        yield _Forecast(past, paths, seen, state_frame(ahead, future.stamps))


def _fan(
    paths: Paths, solution: AnySolution, table: Table, future: Future, i: int, name: str, ax: Axes
) -> None:
    index = time_axis(table.stamps.append(future.stamps).rename(table.stamps.name))
    plot.forecast(paths, solution, element=i, index=index, label=name, ax=ax)
    # A long past would squeeze the forecast into a sliver.
    first = len(table.ys) - max(10 * len(future.stamps), 100)
    if first > 0:
        past = table.ys.reshape(len(table.ys), -1)[first:, i]
        draws = np.asarray(paths.observations).reshape(*paths.observations.shape[:2], -1)[..., i]
        shown = np.concatenate([past, np.quantile(draws, [0.025, 0.975], axis=0).ravel()])
        low, high = np.nanmin(shown), np.nanmax(shown)
        ax.set_xlim(index[first], index[-1])
        if high > low:
            ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)


def _show(
    report: Report, table: Table, frame: pd.DataFrame, names: list[str], num_series: int
) -> None:
    """A glimpse of the first series. The file has the rest."""
    names, head = names[:2], frame.head(_MOST_SHOWN)
    headings = [f"{name} {level}" for name in names for level in _SHOWN]
    values = np.asarray(head[[f"{name}_{end}" for name in names for end in _SHOWN.values()]])
    stamps = head.index.astype(str)
    rows = [[stamp, *(f"{x:.6g}" for x in row)] for stamp, row in zip(stamps, values, strict=True)]
    if num_series > 1:
        report.add(f"Series {table.label!r}, the first of {num_series}:")
    report.add(terminal.table([str(frame.index.name), *headings], rows), num_steps=len(frame))
    if len(frame) > len(head):
        report.add(f"and {terminal.count(len(frame) - len(head), 'more step')}")
