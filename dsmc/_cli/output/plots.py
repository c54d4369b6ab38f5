"""Lays the library's plots out as the pictures of a run."""

import functools
import io
import itertools
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dsmc

from ..._reporting.columns import AnySolution, columns
from ..._tables import Table
from ..._training.storage.atomic import write_atomically
from ..config.toml import one_line
from ..runs.prepare import Setup

Panel = Callable[[Axes], object]

MOST_PANELS = 6
MOST_SERIES = 8

_short = lambda text: textwrap.fill(one_line(text), 30, max_lines=3, placeholder="…")


def save_picture(path: Path, panels: Sequence[Panel], title: str | None = None) -> None:
    """The panels go one above another, on one time axis."""
    # Titles and labels are users' text, never mathematics.
    off: list = ["text.parse_math", "text.usetex", "axes.formatter.useoffset"]
    with matplotlib.rc_context(dict.fromkeys(off, False)):
        # Fixed margins, since a layout engine would double the time to draw.
        figure = Figure(figsize=(9, height := 1.2 + 2.4 * len(panels)))
        figure.set_layout_engine("none")
        margins = {"left": 0.15, "right": 0.97, "bottom": 0.75 / height, "hspace": 0.2}
        margins["top"] = 1 - (0.4 if title is None else 1.0) / height
        axes = figure.subplots(len(panels), sharex=True, squeeze=False, gridspec_kw=margins)[:, 0]
        for panel, ax in zip(panels, axes, strict=True):
            panel(ax)
            ax.set_ylabel(_short(ax.get_ylabel()))
            ax.spines[["top", "right"]].set_visible(False)
            ax.label_outer()
        if isinstance(locator := axes[-1].xaxis.get_major_locator(), dates.AutoDateLocator):
            axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif isinstance(locator, ticker.MaxNLocator):
            locator.set_params(steps=[1, 2, 5, 10])  # no year 1902.5
        if title is not None:
            figure.suptitle(_short(title), y=1 - 0.1 / height)
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=130)
    write_atomically(path, content.getvalue())


def save_series_picture(stem: Path, number: int, table: Table, panels: Sequence[Panel]) -> None:
    """Files are numbered, since a series' label may be no name for one."""
    if number < MOST_SERIES:
        ending = "" if table.label is None else f"-{number + 1}"
        save_picture(Path(f"{stem}{ending}.png"), panels, table.label)


def draw_states(
    stem: Path, number: int, setup: Setup, solution: AnySolution, paths: dsmc.Paths | None = None
) -> None:
    """The filter's bands, or those of smoothed `paths`. The data share axes that they measure."""
    if number >= MOST_SERIES:
        return
    table, names = setup.tables[number], setup.config.data.columns[:MOST_PANELS]
    index, ys = time_axis(table.stamps), table.ys.reshape(len(table.ys), -1)
    plot = dsmc.plot.bands if paths is None else functools.partial(dsmc.plot.smoothed, paths)
    draw = lambda x, **more: lambda ax: plot(solution, element=x, index=index, ax=ax, **more)
    if _observes_state(setup, solution):
        panels = [draw(i, data=ys[:, i], label=name) for i, name in enumerate(names)]
    else:
        states = list(columns(solution.mean, "state"))
        # One long array must not crowd out the state's other parts.
        firsts = [next(x) for _, x in itertools.groupby(states, lambda x: x.partition("[")[0])]
        states = firsts if len(states) > MOST_PANELS and len(firsts) > 1 else states
        panels = [functools.partial(_data, index, ys[:, i], x) for i, x in enumerate(names)]
        panels = [*panels, *map(draw, states[:MOST_PANELS])]
    if paths is None and isinstance(solution, dsmc.Solution):
        panels.append(lambda ax: dsmc.plot.ess(solution, index=index, ax=ax))
    save_series_picture(stem, number, table, panels)


def _observes_state(setup: Setup, solution: AnySolution) -> bool:
    """Whether an observation is the state plus noise."""
    model, like = setup.model.state_space_model, solution.mean
    if model is None or not hasattr(like, "shape"):
        return False
    x = (np.e + np.arange(like[0].size)).reshape(like.shape[1:]).astype(like.dtype)
    gaussians = dsmc.Normal, dsmc.MultivariateNormal

    @jax.jit
    def centre(x: jax.Array, contexts: dsmc.Context) -> jax.typing.ArrayLike:
        seen = model.observation(x, jax.tree.map(lambda rows: rows[0], contexts))
        return seen.loc if isinstance(seen, gaussians) else np.nan

    return np.array_equal(np.ravel(x), np.ravel(centre(x, solution.contexts)))


def time_axis(index: pd.Index) -> pd.Index:
    # Matplotlib would show the times of any zone in UTC.
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index


def _data(index: pd.Index, values: np.ndarray, name: str, ax: Axes) -> None:
    ax.plot(index, values, ".-", color="#333333", linewidth=0.4, ms=4 if len(index) < 300 else 1.5)
    ax.set_ylabel(name)
    ax.grid(alpha=0.2)
