"""Lays the library's plots out as the pictures of a run."""

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._reporting.columns import AnySolution, columns
from ..._tables import Table
from ..._training.storage.atomic import write_atomically
from ..runs.prepare import Setup
from .terminal import one_line, warn

Panel = Callable[[Axes], object]

MOST_PANELS = 6
MOST_SERIES = 8

_short = lambda text: textwrap.fill(one_line(text), 30, max_lines=3, placeholder="…")


def save_picture(path: Path, panels: Sequence[Panel], title: str | None = None) -> None:
    """The panels go one above another, on one time axis."""
    # Titles and labels are users' text, never mathematics.
    plain = {"text.parse_math": False, "text.usetex": False, "axes.formatter.useoffset": False}
    with matplotlib.rc_context(plain), warnings.catch_warnings(record=True) as caught:  # pyright: ignore[reportArgumentType]
        # Fixed margins, since a layout engine would double the time to draw.
        figure = Figure(figsize=(9, height := 1.2 + 2.4 * len(panels)))
        figure.set_layout_engine("none")
        margins = {"left": 0.15, "right": 0.97, "bottom": 0.75 / height, "hspace": 0.2}
        margins["top"] = 1 - (0.4 if title is None else 1.0) / height
        axes = figure.subplots(len(panels), sharex=True, squeeze=False, gridspec_kw=margins)[:, 0]
        for panel, ax in zip(panels, axes, strict=True):
            panel(ax)
            ax.set_ylabel(_short(ax.get_ylabel()))
            ax.label_outer()
        if isinstance(locator := axes[-1].xaxis.get_major_locator(), dates.AutoDateLocator):
            axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif isinstance(locator, ticker.MaxNLocator):
            locator.set_params(steps=[1, 2, 5, 10])  # no year 1902.5
        if title is not None:
            figure.suptitle(_short(title), y=1 - 0.1 / height)
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=130)
    if any("Glyph" in str(warning.message) for warning in caught):
        warn(f"The font lacks some letters in {path.name}. Set `font.family` in matplotlibrc.")
    write_atomically(path, content.getvalue())


def save_series_picture(
    folder: Path, name: str, number: int, table: Table, panels: Sequence[Panel]
) -> None:
    """Files are numbered, since a series' label may be no name for one."""
    if number < MOST_SERIES:
        file = f"{name}.png" if table.label is None else f"{name}-{number + 1}.png"
        save_picture(folder / file, panels, table.label)


def state_panels(
    draw: Callable[..., Axes], setup: Setup, table: Table, solution: AnySolution
) -> list[Panel]:
    """`draw` shows one element of the state. The data share its axes if they measure it."""
    index, names = time_axis(table.stamps), setup.config.data.columns[:MOST_PANELS]
    ys = table.ys.reshape(len(table.ys), -1)
    if setup.observes_state:
        return [
            lambda ax, i=i, name=name: draw(
                element=i, data=ys[:, i], index=index, label=name, ax=ax
            )
            for i, name in enumerate(names)
        ]
    states = list(columns(solution.mean, "state"))
    # Where there are too many to show, one long array must not crowd out the state's other parts.
    firsts = {name.partition("[")[0]: name for name in reversed(states)}
    if len(states) > MOST_PANELS and len(firsts) > 1:
        states = list(reversed(firsts.values()))
    states = states[:MOST_PANELS]
    panels: list[Panel] = [
        lambda ax, i=i, name=name: _data(ax, index, ys[:, i], name) for i, name in enumerate(names)
    ]
    return panels + [lambda ax, x=x: draw(element=x, index=index, ax=ax) for x in states]


def time_axis(index: pd.Index) -> pd.Index:
    # Matplotlib would show the times of any zone in UTC.
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index


def _data(ax: Axes, index: pd.Index, values: np.ndarray, name: str) -> None:
    ax.plot(index, values, ".-", color="#333333", linewidth=0.4, ms=4 if len(index) < 300 else 1.5)
    ax.set_ylabel(name)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.2)
