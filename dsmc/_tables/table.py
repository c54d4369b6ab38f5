"""Turns the columns of a data file into series of numbers."""

import unicodedata
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .cells import Cells, collector_paused, read_cells, read_grids, without_blank_rows
from .clock import Clock
from .config import DataConfig
from .numbers import read_numbers
from .roles import find_time
from .text import plain
from .timeline import Timeline, timed, untimed
from .units import Unit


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
        unit = self.clock.unit
        return str(unit) if isinstance(unit, Unit) else None

    def future(self, num_steps: int) -> tuple[pd.Index, Float[np.ndarray, " steps"] | None]:
        """The `stamps` and the `times` of the steps after the last."""
        stamps = self.clock.after(self.stamps, num_steps)
        return stamps, None if self.times is None else self.clock.times(stamps)


@collector_paused()
def read_series(config: DataConfig) -> list[Table]:
    """The file's series, in the order in which they first appear."""
    return to_series(read_cells(read_grids(config), config))


def to_series(cells: Cells) -> list[Table]:
    config = cells.config
    others = [*config.inputs, *config.time_columns, config.series or ""]
    observed = list(map(plain, config.columns))
    if len(set(observed)) < len(observed) or set(observed) & set(map(plain, others)):
        raise ValueError(
            "`data.columns` names a column twice, or one that another key names. Remove it."
        )
    time = config.time_columns
    if config.time is None:
        time = find_time(cells, [*config.columns, config.series or ""])
    cells = without_blank_rows(cells, not (time or config.inputs or config.series))

    ys = np.column_stack([read_numbers(cells, name) for name in config.columns])
    if np.isnan(ys).all():
        raise ValueError(f"The series is empty: every observation in {config.path} is missing.")
    inputs = [read_numbers(cells, name) for name in config.inputs]
    for name, values in zip(config.inputs, inputs, strict=True):
        cells.require(name, np.isnan(values) & ~np.isnan(ys).all(axis=1))
    series, labels = _read_labels(cells, config.series)
    line = _timeline(cells, time, config, series)

    ys = np.where(line.rows[:, None] < 0, np.nan, ys[line.rows])
    ys = ys[:, 0] if len(config.columns) == 1 else ys
    arrays = np.column_stack(inputs)[line.rows] if inputs else None, line.times
    edges = np.searchsorted(line.series, np.arange(len(labels) + 1))
    tables = []
    for label, rows in zip(labels, map(slice, edges[:-1], edges[1:]), strict=True):
        own_inputs, times = (None if array is None else array[rows] for array in arrays)
        tables.append(Table(ys[rows], own_inputs, times, label, line.stamps[rows], line.clock))
    return tables


def _timeline(cells: Cells, time: list[str], config: DataConfig, series: np.ndarray) -> Timeline:
    if not time:
        if config.time_unit is not None or config.sort or config.gaps in ("fill", "keep"):
            raise ValueError(
                "`time_unit`, `gaps` and `sort` need `data.time`. Set it, or drop them."
            )
        return untimed(series)
    try:
        return timed(cells, time, series)
    except ValueError as error:
        if config.time:
            raise
        raise ValueError(
            f"{error} The config names no time column, but this seems to be one. If it is not, set "
            "`data.time = false` to take each row as one step."
        ) from None


def _read_labels(cells: Cells, name: str | None) -> tuple[Int[np.ndarray, " rows"], list]:
    """Each row's series, as an index into the labels."""
    if name is None:
        return np.zeros(len(cells.body.rows), int), [None]
    texts = [unicodedata.normalize("NFC", text) for text in cells.column(name)]
    cells.require(name, [not text for text in texts])
    series, labels = pd.factorize(np.array(texts, dtype=object))
    # They may be typing slips, or as distinct as the genotypes Aa and AA.
    alike: dict[str, str] = {}
    for label in labels:
        if (other := alike.setdefault(plain(label).rstrip("."), label)) != label:
            warnings.warn(
                f"{cells.place(name, texts.index(label))}: {label!r} and {other!r} are read as two "
                "series. If they are one, spell them alike.",
                stacklevel=2,
            )
            break
    return series, list(labels)
