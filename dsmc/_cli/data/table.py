"""Turns the columns of a data file into series of numbers. It refuses rather than guesses."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .cells import Cells, read_cells
from .config import DataConfig

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


class Table(NamedTuple):
    """One series. `ys` has no second axis if there is one column."""

    ys: Float[np.ndarray, "time *columns"]
    inputs: Float[np.ndarray, "time inputs"] | None
    times: Float[np.ndarray, " time"] | None

    def take(self, rows: np.ndarray) -> "Table":
        return Table._make(None if x is None else x[rows] for x in self)


def read_series(config: DataConfig) -> list[Table]:
    labels = [name for name in (config.time, config.series) if name is not None]
    names = [*config.columns, *config.inputs, *labels]
    if len(set(config.columns)) < len(config.columns) or set(config.columns) & set(labels):
        raise ValueError("`data.columns` names a column twice, or names the time or series column.")
    cells = read_cells(config.path, names, rows_are_steps=config.time is None)

    ys = np.column_stack([_numbers(cells, name, config.decimal) for name in config.columns])
    if np.isnan(ys).all():
        raise ValueError(f"The series is empty: every observation in {config.path} is missing.")
    inputs = [_complete(cells, name, config.decimal) for name in config.inputs]
    times = None if config.time is None else _complete(cells, config.time, config.decimal)
    whole = Table(
        ys[:, 0] if len(config.columns) == 1 else ys,
        np.column_stack(inputs) if inputs else None,
        times,
    )
    groups = _groups(cells, config.series)
    if config.time is not None and times is not None:
        for rows in groups:
            _check_rising(cells, config.time, times, rows)
    return [whole.take(rows) for rows in groups]


def _numbers(cells: Cells, name: str, decimal: str | None) -> Float[np.ndarray, " rows"]:
    texts = cells.columns[name]
    if decimal is None and cells.delimiter == ";":
        _check_points(cells, name)
    swap = str.maketrans(",.−", ".,-") if decimal == "," else str.maketrans("−", "-")
    numbers = np.full(len(texts), np.nan)
    for row, text in enumerate(texts):
        plain = text.translate(swap)
        if _NUMBER.fullmatch(plain) and math.isfinite(number := float(plain)):
            numbers[row] = number
        elif text.casefold() not in _MISSING:
            raise ValueError(
                f"{cells.place(name, row)}: {text[:40]!r} is not a number. {_remedy(text, decimal)}"
            )
    return numbers


def _remedy(text: str, decimal: str | None) -> str:
    if re.fullmatch(r"[+-]?[\d., '\xa0\u202f]*\d", text):
        mark = "." if decimal == "," else ","
        return f'Remove any thousands separators, or set `data.decimal = "{mark}"`.'
    if re.match(r"\d+[-/]\d+", text):
        return "Give a date as a number, such as the days since the first."
    return "Mend it, or leave the cell empty if the value is missing."


def _check_points(cells: Cells, name: str) -> None:
    """Where semicolons part the cells, a point is as likely to part thousands."""
    pointed = [(row, text) for row, text in enumerate(cells.columns[name]) if "." in text]
    if pointed and all(_THOUSANDS.fullmatch(text) for _, text in pointed):
        row, text = pointed[0]
        raise ValueError(
            f"{cells.place(name, row)}: the point in {text!r} may mark decimals or thousands. "
            'Set `data.decimal = "."`, or remove the thousands separators.'
        )


def _complete(cells: Cells, name: str, decimal: str | None) -> Float[np.ndarray, " rows"]:
    numbers = _numbers(cells, name, decimal)
    if np.isnan(numbers).any():
        place = cells.place(name, int(np.isnan(numbers).argmax()))
        raise ValueError(f"{place}: only an observation may be missing. Fill the cell in.")
    return numbers


def _groups(cells: Cells, name: str | None) -> list[np.ndarray]:
    """The rows of each series, in the order in which the series first appear."""
    if name is None:
        return [np.arange(len(cells.lines))]
    groups: dict[str, list[int]] = {}
    for row, label in enumerate(cells.columns[name]):
        if not label:
            raise ValueError(f"{cells.place(name, row)}: the row has no series. Fill the cell in.")
        groups.setdefault(label, []).append(row)
    return [np.array(rows) for rows in groups.values()]


def _check_rising(cells: Cells, name: str, times: np.ndarray, rows: np.ndarray) -> None:
    stalled = np.flatnonzero(np.diff(times[rows]) <= 0)
    if len(stalled):
        before, row = rows[stalled[0] :][:2].tolist()
        raise ValueError(
            f"{cells.place(name, row)}: the time {cells.columns[name][row]} is not after "
            f"{cells.columns[name][before]}. Sort the rows and remove repeats, or set "
            "`data.series` if the file holds several series."
        )
