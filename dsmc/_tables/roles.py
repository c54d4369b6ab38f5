"""Tells from their names and their cells which columns hold the time and the series' labels."""

import itertools
import re

import numpy as np

from .cells import VALUE, Cells
from .header import PARTS, is_time_name
from .spelling import are_dotted_times, is_date, is_missing, is_number, is_year, split_time
from .text import plain

ID_NAME = re.compile(r"(?i:(.*[ _.-])?id)|.*[a-z]I[Dd]")
_SERIES_NAME = re.compile(r"series|subject|patient|site|station|group|run|replicate")
_CALENDARS = (["month", "day", "hour", "minute", "second"], ["quarter"], ["qtr"], ["week"])


def find_time(cells: Cells, taken: list[str]) -> list[str]:
    """The time's column, or its parts, from those that are not `taken`. There may be none."""
    first, *others = cells.header.names
    if cells.config.layout == "wide" and (unit := others[-2] if others[1:] else first) not in taken:
        return [*(find_time(cells, [unit, VALUE]) or [first])[: unit in PARTS], unit]
    samples = {x: [c for c in cells.column(x, 100) if not is_missing(c)] for x in cells.free(taken)}
    samples = {name: sample for name, sample in samples.items() if sample}
    count = lambda sample: sum(not is_number(cell) and is_date(cell) for cell in sample)
    dated = [name for name, sample in samples.items() if 2 * count(sample) > len(sample)]
    days = [name for name in dated if split_time(samples[name][0])[0]]
    hours = [name for name in dated if name not in days]
    # A time such as 21.30.00 looks like a date, and 21.30 like a number.
    dotted = [x for x in samples if (x in days or is_time_name(x)) and are_dotted_times(samples[x])]
    if undotted := [name for name in days if name not in dotted]:
        repeats = len(set(samples[undotted[0]])) < len(samples[undotted[0]])
        days, hours = undotted, hours + dotted * repeats
    names = {plain(name): name for name in samples}
    run = lambda parts: [names[x] for x in itertools.takewhile(lambda x: x in names, parts)]
    if days:
        # A column of birthdays or of the export's date may come first.
        day = max(days, key=lambda name: (len(set(samples[name])) > 1, is_time_name(name)))
        has_time = any(split_time(cell)[1] for cell in samples[day])
        return [day] if has_time else [day, *(hours[:1] or run(_CALENDARS[0][2:]))]
    if "year" in names:
        return [names["year"], *max(map(run, _CALENDARS), key=len)]
    counts = bool(others) and _counts_up(samples.get(first, []))
    return (hours or list(filter(is_time_name, samples)) or [first] * counts)[:1]


def find_unnamed_date(cells: Cells) -> list[str]:
    """The first columns, if they hold years that repeat, then months, days and hours as needed."""
    names = cells.header.names[:-1][:4]
    columns, size = [cells.column(name, 1000) for name in names], 1
    if names[:1] != ["column 1"] or not all(map(is_year, columns[0])):
        return []
    for column, most in zip(columns[1:], (12, 31, 24), strict=False):
        repeats = len(set(zip(*columns[:size], strict=True))) < len(column)
        if not (repeats and all(cell.isdecimal() and int(cell) <= most for cell in column)):
            break
        size += 1
    return names[:size] * (size > 1)


def find_series(cells: Cells, time: list[str], taken: list[str]) -> str | None:
    """A column of labels that tells apart the rows of one time, or that is named as one."""
    times = list(zip(*map(cells.column, time), strict=True))
    size, num_times, found = len(cells.rows), len(set(times)), []
    for name in cells.free(taken) if num_times < size else ():
        is_named = bool(_SERIES_NAME.fullmatch(plain(name)) or ID_NAME.fullmatch(name))
        is_text = not cells.header.holds_values[cells.positions[plain(name)][0]]
        if is_named or (time and (is_text or all(map(str.isdigit, cells.column(name, 1000))))):
            count = len(set(labels := cells.column(name, size)))
            # Counts differ between repeated times too, but do not come in a few long series.
            is_label = is_named or is_text or count * num_times <= 1.25 * size
            # Each series may have repeated times of its own, but they share more.
            pairs = len(set(zip(labels, times, strict=True))) if time else size
            separates = pairs == size or ((is_named or is_text) and pairs >= 1.8 * num_times)
            if is_label and separates and all(labels) and 1 < count <= size / 2:
                found.append((-pairs, not is_named, not is_text, count, len(found), name))
    return min(found)[-1] if found else None


def _counts_up(sample: list[str]) -> bool:
    """Whether these are whole numbers, such as years, that mostly rise by the same amount."""
    if len(sample) < 4 or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in sample):
        return False
    steps, counts = np.unique(np.diff(np.array(sample, np.int64)), return_counts=True)
    return bool(steps[counts.argmax()] and counts.max() >= 0.6 * counts.sum())
