"""Turns the columns of a data file into series of numbers, each in order of time."""

import json
import unicodedata
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .cells import Cells, read_cells
from .clock import Clock, count_steps, find_clock
from .config import DataConfig
from .grids import read_grids
from .numbers import read_values
from .roles import find_series, find_time
from .stamps import read_stamps
from .text import LIMITS, check_size, plain


class Table(NamedTuple):
    """One series.

    - `ys` has no second axis if there is one column.
    - `times` are in the model's unit, or `None` if each row is one step.
    - `label` is the series' name, if the file has a column of them.
    - `stamps` are the rows' times as the user knows them, dates or numbers, named as their column.
    """

    ys: Float[np.ndarray, "time *columns"]
    inputs: Float[np.ndarray, "time inputs"] | None
    times: Float[np.ndarray, " time"] | None
    label: str | None
    stamps: pd.Index
    clock: Clock

    @property
    def time_unit(self) -> str | None:
        """The value of `data.time_unit` that turned dates into `times`, if any did."""
        return self.clock.unit if isinstance(self.clock.unit, str) else None

    def future(self, num_steps: int) -> tuple[pd.Index, Float[np.ndarray, " steps"] | None]:
        """The `stamps` and the `times` of the steps after the last."""
        clock, steps = self.clock, np.arange(1, num_steps + 1)
        stamps = clock.stamps(clock.ticks(self.stamps[-1:]) + clock.spacing * steps)
        return stamps, None if self.times is None else clock.times(stamps)


def read_series(config: DataConfig) -> list[Table]:
    """The file's series, in the order in which they first appear."""
    return to_series(read_cells(read_grids(config), config))


def to_series(cells: Cells) -> list[Table]:
    config, time = cells.config, cells.config.time_columns
    check_size(config.path, len(config.columns), "observed columns")
    others = set(map(plain, config.names[len(config.columns) :]))
    if len(set(map(plain, config.columns)) - others) < len(config.columns):
        raise ValueError("`data.columns` names a column twice, or another key's. Remove it.")
    if config.time is None:
        time = find_time(cells, [*config.columns, config.series or ""])
    if not time and (config.time_unit or config.sort or config.gaps in ("fill", "keep")):
        raise ValueError("`time_unit`, `gaps` and `sort` need `data.time`. Set it, or drop them.")
    cells = cells.without_blank_rows(not (time or config.inputs or config.series))

    ys = np.column_stack([read_values(cells, name) for name in config.columns])
    if (unseen := np.isnan(ys).all(axis=1)).all():
        raise ValueError(f"The series is empty: every observation in {config.path} is missing.")
    inputs = [read_values(cells, name) for name in config.inputs]
    for name, values in zip(config.inputs, inputs, strict=True):
        cells.require(name, np.isnan(values) & ~unseen)
    series, labels = _read_labels(cells, config.series)
    try:
        rows, stamps, clock, is_timed = _timeline(cells, time, series)
    except ValueError as error:
        if config.time:
            raise
        raise ValueError(
            f"{error} The config names no time column, but this seems to be one. If it is not, set "
            "`data.time = false` to take each row as one step."
        ) from None

    ys = np.where(rows[:, None] < 0, np.nan, ys[rows])
    ys = ys[:, 0] if len(config.columns) == 1 else ys
    inputs = np.column_stack(inputs)[rows] if inputs else None
    times, cut = clock.times(stamps) if is_timed else None, lambda x, at: x if x is None else x[at]
    edges = np.searchsorted(np.maximum.accumulate(series[rows] * (rows >= 0)), range(len(labels)))
    return [
        Table(ys[at], cut(inputs, at), cut(times, at), label, stamps[at], clock)
        for label, at in zip(labels, map(slice, edges, [*edges[1:], None]), strict=True)
    ]


def _read_labels(cells: Cells, name: str | None) -> tuple[Int[np.ndarray, " rows"], list]:
    """Each row's series, as an index into the labels."""
    if name is None:
        return np.zeros(len(cells.rows), int), [None]
    texts = [unicodedata.normalize("NFC", text) for text in cells.column(name)]
    cells.require(name, [not text for text in texts])
    series, labels = pd.factorize(np.array(texts, dtype=object))
    # They may be typing slips, or as distinct as the genotypes Aa and AA.
    first = {plain(label).rstrip("."): label for label in labels[::-1]}
    for label in [x for x in labels if first[plain(x).rstrip(".")] != x][:1]:
        warnings.warn(
            f"{cells.place(name, texts.index(label))}: {label!r} and "
            f"{first[plain(label).rstrip('.')]!r} are two series. If that is a slip, "
            "spell them alike.",
            stacklevel=2,
        )
    return series, list(labels)


def _timeline(
    cells: Cells, time: list[str], series: np.ndarray
) -> tuple[Int[np.ndarray, " steps"], pd.Index, Clock, bool]:
    """Each step's row, or -1 if the file skips it, and its stamp. And whether times are needed."""
    config, rows = cells.config, np.argsort(series, kind="stable")
    if not time:
        steps = pd.Index(pd.Series(rows).groupby(series[rows]).cumcount(), name="step")
        return rows, steps, Clock("number", steps[:1]), False
    stamps, follows = read_stamps(cells, time, series), np.diff(series[rows]) == 0
    written = lambda row: " ".join(cells.column(name)[row] for name in time)

    def step(where: np.ndarray, verb: str) -> str:
        before, row = rows[where.argmax() :][:2].tolist()
        return f"{cells.place(time[0], row)}: the time {written(row)} {verb} {written(before)}"

    ranks = pd.factorize(stamps, sort=True)[0]
    moves = np.sign(np.diff(ranks[rows])) * follows
    # Dates often come newest first. Falling numbers might be ages, which count the other way.
    is_reversed = isinstance(stamps, pd.DatetimeIndex) and not (moves > 0).any()
    disorder = (
        (moves < 0).any() and not (config.sort or is_reversed) and step(moves < 0, "precedes")
    )
    rows = np.lexsort((ranks, series))
    ties = follows & (np.diff(ranks[rows]) == 0)
    if ties.any() and config.gaps != "keep" and (doubt := _doubt(cells, time, stamps, rows, ties)):
        raise ValueError(
            f"{step(ties, 'repeats')}. {doubt} If both are readings of one series, "
            'set `data.gaps = "keep"`.'
        )
    if disorder:
        raise ValueError(f"{disorder}. Correct it, or set `data.sort = true` to sort the rows.")

    clock = find_clock(stamps := stamps[rows], follows & ~ties, config.time_unit)
    counts = np.where(follows, count_steps(np.diff(ticks := clock.ticks(stamps)), clock.spacing), 1)
    if config.gaps in ("keep", "ignore") or (counts == 1).all():
        is_asked = bool(config.time or config.time_unit or config.gaps == "keep")
        return rows, stamps, clock, is_asked and config.gaps != "ignore"
    uneven = f"{step(np.isnan(counts) if np.isnan(counts).any() else counts != 1, 'follows')}"
    if config.gaps is None and not config.time:
        value = json.dumps(time if len(time) > 1 else time[0], ensure_ascii=False)
        raise ValueError(f"{uneven}, so the steps are uneven. Set `data.time = {value}`.")
    known = np.cumsum([0, *np.maximum(counts, 1)])
    most = min(LIMITS["rows"], LIMITS["cells"] / len(config.columns))
    if known[-1] == len(rows) - 1:
        return rows, stamps, clock, True
    if config.inputs or not known[-1] < (most if config.gaps else min(most, 10 * len(rows))):
        if config.gaps == "fill":
            raise ValueError(
                f"{uneven}. Gaps can be filled only if they are whole steps, under {most:,.0f} in "
                'all, and there are no inputs. Set `data.gaps` to "keep" or "ignore".'
            )
        return rows, stamps, clock, True
    skipped = np.setdiff1d(np.arange(known[-1]), known)
    order = np.argsort(np.concatenate([known, skipped]))
    stamps = stamps.append(clock.stamps(np.interp(skipped, known, ticks)))[order]
    return np.append(rows, np.full(len(skipped), -1))[order], stamps, clock, True


def _doubt(
    cells: Cells, time: list[str], stamps: pd.Index, rows: np.ndarray, ties: np.ndarray
) -> str | None:
    """The remedy, if times seem to repeat for another cause than repeated readings."""
    config, earlier, later = cells.config, rows[:-1][ties], rows[1:][ties]
    if not config.series and (name := find_series(cells, time, [*config.names, *time])):
        return (
            f"Set `data.series` to {name!r}, or if that is part of the time, add it to `data.time`."
        )
    if all(cells.rows[i][1] == cells.rows[j][1] for i, j in zip(earlier, later, strict=True)):
        return "Remove one, if it is a copy."
    tied = stamps[later]
    if isinstance(tied, pd.DatetimeIndex) and all(
        x.day_of_week == 6 and 0 < x.hour < 4 for x in tied
    ):
        return "If the clocks went back, set `data.timezone`."
    return None
