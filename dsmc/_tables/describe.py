"""Guesses the `[data]` table for a file."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from .cells import VALUE, Cells, listing, read_cells
from .config import DataConfig
from .grids import read_grids
from .header import find_wide_header
from .roles import ID_NAME, find_series, find_time, find_unnamed_date
from .spelling import is_missing, is_number
from .table import Table, to_series
from .text import plain

_CALENDAR_NAME = re.compile(
    r"(epi|iso|mmwr)?[ _]?(year|yr|quarter|month|week|day|hour|minute|weekday|doy|dow)"
    r"([ _.]?(no|nr|num|number|of[ _]?(year|month|week|day)))?\.?"
)
_COUNTER_NAME = re.compile(r"#|(no|nr|num|row|obs|index|idx|record|unnamed: 0|rownames)\.?")


def describe(path: Path, **settled: object) -> tuple[dict[str, Any], list[Table]]:
    """The keys with which the file loads, `settled` or guessed, and its series."""
    validated = lambda keys: DataConfig.model_validate(keys | {"path": str(path)})
    config = validated({"columns": "unknown"} | settled)
    config = config if "columns" in settled else config.model_copy(update={"columns": []})
    grids, guess = read_grids(config), dict[str, Any]()
    if not {"layout", "columns"} & set(settled) and any(map(find_wide_header, grids)):
        guess["layout"], config = "wide", config.model_copy(update={"layout": "wide"})
    cells, time = read_cells(grids, config), config.time_columns
    if config.time is None and (time := find_time(cells, config.names) or find_unnamed_date(cells)):
        guess["time"] = time if len(time) > 1 else time[0]
    taken = [*config.names, *time]
    if config.series is None and (series := find_series(cells.without_blank_rows(), time, taken)):
        guess["series"], taken = series, [*taken, series]
    names = config.columns or [VALUE] * (config.layout == "wide") or _numeric_columns(cells, taken)
    tables = to_series(cells._replace(config=validated({"columns": names} | guess | settled)))
    if not config.columns and len(names) > 1:
        kept = np.flatnonzero(_are_readings(names, tables, cells.header.names))
        at = kept if len(kept) > 1 else kept[0]
        names, tables = [names[i] for i in kept], [x._replace(ys=x.ys[:, at]) for x in tables]
    unit = {"time_unit": tables[0].time_unit} if tables[0].time_unit else {}
    settled.pop("columns", None)
    return {"columns": names} | guess | settled | unit, tables


def _numeric_columns(cells: Cells, taken: list[str]) -> list[str]:
    names, missing = [], cells.config.missing or ()
    for name in cells.free(taken):
        given = cells.column(name, len(cells.rows))
        sample = list(
            itertools.islice((x for x in given if not (is_missing(x) or x in missing)), 99)
        )
        names += [name] * (2 * sum(map(is_number, sample)) > len(sample))
    if not names:
        raise ValueError(
            f"{cells.grid.source} has no column of numbers to observe. {listing(cells.header)} "
            "Write them as plain numbers, or set `data.time` if they were taken for the time."
        )
    return [name for name in names if not ID_NAME.fullmatch(name)] or names


def _are_readings(names: list[str], tables: list[Table], header: list[str]) -> list[bool]:
    """False for a column that only identifies, counts or dates the rows, unless all do."""
    ys, series = np.concatenate([x.ys for x in tables]), [len(x.ys) for x in tables]
    times = np.concatenate([x.clock.ticks(x.stamps) for x in tables])
    series, found = np.repeat(range(len(tables)), series), []
    for name, column in zip(names, ys.T, strict=True):
        seen = ~np.isnan(column)
        values, within = column[seen], np.diff(series[seen]) == 0
        steps, dts = np.diff(values)[within], np.diff(times[seen])[within]
        is_whole, is_first = not (values % 1).any(), name == header[0]
        rates = steps[dts > 0] / dts[dts > 0]
        is_steady = any(_is_steady(x, 1e-9 if is_whole else 0.1) for x in (steps, rates))
        if not is_whole:  # a decimal year, or the time in another unit
            is_year = values.min() > 1500 and values.max() < 2200 and abs(steps).max(initial=1) < 2
            counts = (is_year and is_steady) or (len(rates) > 8 and _is_steady(rates, 1e-6))
        else:
            counts = is_steady and len(steps) > (2 if is_first else 8)
            counts |= bool(_CALENDAR_NAME.fullmatch(plain(name)))
            counts |= bool(_COUNTER_NAME.fullmatch(plain(name))) and (steps > 0).all()
            # pandas and R write the rows' numbers in a first column without a name.
            counts |= name == "column 1" and header[1] != "column 2"
        # An identifier never changes, or is a long number that seldom does.
        seldom = 0.2 if is_whole and values.min(initial=np.inf) >= 1e4 else 0
        found.append(not counts and not (len(steps) > 2 and (steps != 0).mean() <= seldom))
    return found if any(found) else [True] * len(names)


def _is_steady(steps: np.ndarray, tolerance: float) -> bool:
    """Most steps are alike, and not 0. A counter may skip a number, or start again."""
    usual = np.median(steps) if len(steps) else 0
    return bool(usual and (abs(steps - usual) <= tolerance * abs(usual)).mean() >= 0.8)
