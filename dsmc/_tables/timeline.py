"""Puts the rows in order of time, and deals with the steps that they skip."""

import json
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from . import limits
from .axes import Microseconds, Numbers
from .cells import Cells
from .clock import Clock, count_steps, find_clock
from .config import DataConfig
from .stamps import read_stamps

_MOST_STEPS_PER_ROW = 10
_CHOICES = '"keep" to give the model the uneven times, or "ignore" to take each row as one step.'


class Timeline(NamedTuple):
    """Every step of every series in turn. A step that the file skips has the row -1."""

    rows: Int[np.ndarray, " steps"]
    series: Int[np.ndarray, " steps"]
    stamps: pd.Index
    times: Float[np.ndarray, " steps"] | None
    clock: Clock


def untimed(series: Int[np.ndarray, " rows"]) -> Timeline:
    rows = np.argsort(series, kind="stable")
    steps = np.arange(len(rows)) - np.searchsorted(series[rows], series[rows])
    clock = Clock(Numbers(steps.dtype), 1)
    return Timeline(rows, series[rows], pd.Index(steps, name="step"), None, clock)


def timed(cells: Cells, names: list[str], series: Int[np.ndarray, " rows"]) -> Timeline:
    """`names` are the time's columns, which have been guessed if the config has none."""
    stamps, config = read_stamps(cells, names, series), cells.config
    rows = _in_order(cells, names, stamps, series)
    stamps, series = _daily_without_zone(stamps[rows]), series[rows]
    follows = np.diff(series) == 0
    clock = find_clock(stamps, follows, config)
    line = Timeline(rows, series, stamps, None, clock)
    counts = np.where(follows, count_steps(np.diff(clock.axis.ticks(stamps)), clock.spacing), 1)
    is_even = (counts == 1).all()
    if config.gaps == "ignore" or (is_even and not config.time and config.time_unit is None):
        return line
    if not is_even and config.gaps != "keep":
        obstacle = _obstacle_to_filling(counts, config)
        at = int((counts == 0).argmax() if (counts == 0).any() else (counts != 1).argmax())
        what = _step(cells, names, int(rows[at]), int(rows[at + 1]), "follows")
        what += ", so the steps are uneven"
        if config.gaps is None and not config.time:
            value = json.dumps(names if len(names) > 1 else names[0], ensure_ascii=False)
            raise ValueError(f"{what}. Set `data.time = {value}` to allow for that.")
        _report_uneven(what, obstacle, int(counts.sum()) - len(counts), config)
        line = line if obstacle else _filled(line, counts.astype(np.int64))
    return line._replace(times=clock.times(line.stamps))


def _daily_without_zone(stamps: pd.Index) -> pd.Index:
    """A day is one step, even if the clocks change in it."""
    if not isinstance(stamps, pd.DatetimeIndex) or stamps.tz is None:
        return stamps
    local = stamps.tz_localize(None)
    return local if (local - local.normalize()).nunique() == 1 else stamps


def _step(cells: Cells, names: list[str], before: int, row: int, verb: str) -> str:
    earlier, later = (
        " ".join(cells.body.rows[at][cells.position(name)].strip() for name in names)
        for at in (before, row)
    )
    return f"{cells.place(names[0], row)}: the time {later} {verb} {earlier}"


def _in_order(cells: Cells, names: list[str], stamps: pd.Index, series: np.ndarray) -> np.ndarray:
    is_dated = isinstance(stamps, pd.DatetimeIndex)
    ticks = Microseconds().ticks(stamps) if is_dated else stamps.to_numpy()
    as_written, by_time = np.argsort(series, kind="stable"), np.lexsort((ticks, series))
    follows = np.diff(series[by_time]) == 0
    if (repeats := follows & (np.diff(ticks[by_time]) == 0)).any():
        before, row = by_time[repeats.argmax() :][:2].tolist()
        has_hours = is_dated and (ticks % (86400 * 10**6)).any()
        raise ValueError(
            f"{_step(cells, names, before, row, 'repeats')} from line {cells.body.lines[before]}. "
            "Remove one, set `data.series` if the file holds several series, or list all the "
            "time's columns in `data.time`."
            + " If the clocks went back, set `data.timezone`."
            * bool(has_hours)
        )
    falls = follows & (np.diff(ticks[as_written]) < 0)
    # Dates often come newest first. Falling numbers might be ages, which count the other way.
    if falls.any() and not cells.config.sort and not (is_dated and falls[follows].all()):
        before, row = as_written[falls.argmax() :][:2].tolist()
        raise ValueError(
            f"{_step(cells, names, before, row, 'is not after')}. Correct it, or set "
            "`data.sort = true` to sort the rows."
        )
    return by_time


def _obstacle_to_filling(counts: np.ndarray, config: DataConfig) -> str | None:
    if not counts.all():
        return "the time steps are not multiples of one step"
    if config.inputs:
        return "their inputs are not known"
    steps = counts.sum() + 1
    too_sparse = config.gaps is None and steps > _MOST_STEPS_PER_ROW * (len(counts) + 1)
    if too_sparse or steps > min(limits.MAX_ROWS, limits.MAX_CELLS / len(config.columns)):
        return f"that would make {steps:,.0f} steps"
    return None


def _report_uneven(what: str, obstacle: str | None, num_skipped: int, config: DataConfig) -> None:
    if config.gaps == "fill" and obstacle:
        raise ValueError(
            f'{what}. They cannot be filled, as {obstacle}. Set `data.gaps` to "keep" or "ignore".'
        )
    if config.gaps is None:
        outcome = (
            f"They are not filled, as {obstacle}, so the model must read `ctx.dt`."
            if obstacle
            else f"Skipped times ({num_skipped:,} in all) are taken as missing observations."
        )
        fill = "" if obstacle else '"fill" to confirm that, '
        warnings.warn(f"{what}. {outcome} Set `data.gaps` to {fill}{_CHOICES}", stacklevel=2)


def _filled(line: Timeline, counts: Int[np.ndarray, " deltas"]) -> Timeline:
    known = np.concatenate([[0], np.cumsum(counts)])
    rows = np.full(known[-1] + 1, -1)
    rows[known] = line.rows
    skipped = np.flatnonzero(rows < 0)
    ticks = line.clock.axis.ticks(line.stamps)
    before = np.searchsorted(known, skipped) - 1
    between = ticks[before] + (skipped - known[before]) * (np.diff(ticks) / counts)[before]
    stamps = line.stamps.append(line.clock.axis.stamps(between))
    stamps = stamps[np.argsort(np.concatenate([known, skipped]))].rename(line.stamps.name)
    return line._replace(rows=rows, series=np.repeat(line.series, [*counts, 1]), stamps=stamps)
