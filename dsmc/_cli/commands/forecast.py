"""The work of `dsmc forecast`."""

import functools

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes

from ... import plot
from ..._core.solution import Solution
from ..._inference.guards import state_space_model
from ..._inference.simulate import Paths
from ..._inference.simulate import forecast as draw_paths
from ..._reporting.frames import to_frame
from ..._tables import Table
from ..output import terminal
from ..output.plots import MOST_PANELS, save_series_picture, time_axis
from ..output.terminal import Report, working
from ..runs.filtering import Filtering
from ..runs.future import Future, count_steps, read_futures
from ..runs.jobs import Job
from ..runs.memory import check_memory
from ..runs.prepare import prepared
from ..runs.results import QUANTILES, new_folder, write_series

_REMEDY = "Lower `forecast.num_steps`, `forecast.num_paths` or `evaluation.num_particles`."
_MOST_SHOWN = 12
_SHOWN = {"median": "q0.5", "5%": "q0.05", "95%": "q0.95"}


def forecast(job: Job) -> Report:
    report, frames, config = Report(), [], job.config
    num_paths, names = config.forecast.num_paths, config.data.columns
    check_memory(config, "The forecast", 32 * num_paths * count_steps(config), _REMEDY)
    futures = read_futures(config, job.tables)
    with prepared(job) as setup, working("Forecasting", job.quiet):
        model = state_space_model(setup.model, "dsmc forecast")

        def draw(future: Future, solution: Solution, key: PRNGKeyArray) -> Paths:
            steps = {"num_steps": len(future.stamps), "times": future.times}
            return draw_paths(
                model, solution, num_paths=num_paths, inputs=future.inputs, key=key, **steps
            )

        filtering = Filtering(setup, config.evaluation.num_particles)
        longest = max(futures, key=lambda future: len(future.stamps))
        filtering.check("The forecast", _REMEDY, lambda x: draw(longest, x, setup.key(0)))
        with new_folder(job, setup.config, report) as folder:
            for number, (table, solution, key) in enumerate(filtering.solutions()):
                future = futures[number]
                paths = draw(future, solution, key)
                frames.append((table, _summarise(paths, future, names)))
                fan = functools.partial(_fan, paths, solution, table, future)
                panels = [functools.partial(fan, *x) for x in enumerate(names[:MOST_PANELS])]
                save_series_picture(folder, "forecast", number, table, panels)
            write_series(folder / "forecast.csv", setup.config, frames)
            _show(report, frames[0][0], frames[0][1], names, len(frames))
    return report


def _summarise(paths: Paths, future: Future, names: list[str]) -> pd.DataFrame:
    """The observations' columns come first, and keep their names."""
    parts = [
        Paths(None, paths.observations, paths.times, paths.num_paths),
        Paths(paths.states, None, paths.times, paths.num_paths),
    ]
    seen, hidden = (
        to_frame(part, index=future.stamps, observation_names=own, quantiles=QUANTILES)
        for part, own in zip(parts, (names, None), strict=True)
    )
    clash = seen.columns.intersection(hidden.columns).size
    return pd.concat([seen, hidden.add_prefix("state.") if clash else hidden], axis=1)


def _fan(
    paths: Paths, solution: Solution, table: Table, future: Future, i: int, name: str, ax: Axes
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
