"""Tells from its name and its cells which column plainly holds the time."""

import itertools
import re
import statistics

from .cells import Cells
from .dates import are_dotted_times, is_date, is_year, split_time
from .spelling import is_missing, is_number
from .text import plain

_TIME_NAME = re.compile(
    r"(date|date[ _]?time|time|time[ _]?(stamp|step)|step|period|year|yr|quarter|month|week|day"
    r"|hour|minute|second|datum|zeit|jahr|année|fecha|año)s?( ?[(\[].*|_(s|ms|sec|min|h|utc))?"
)
_CALENDARS = (["month", "day", "hour", "minute", "second"], ["quarter"], ["qtr"], ["week"])


def find_time(cells: Cells, taken: list[str]) -> list[str]:
    """The time's column, or its parts, from those that are not `taken`. There may be none."""
    samples = {
        name: sample
        for index, name in enumerate(cells.header.names)
        if plain(name) not in map(plain, taken)
        and (sample := [cell for cell in cells.sample(index)[:100] if not is_missing(cell)])
    }
    dated = [name for name, sample in samples.items() if _holds_dates(sample)]
    days = [name for name in dated if split_time(samples[name][0])[0]]
    hours = [name for name in dated if name not in days]
    # A time such as 21.30.00 looks like a date, and 21.30 like a number.
    dotted = [
        x for x in samples if (x in days or _is_time_name(x)) and are_dotted_times(samples[x])
    ]
    if others := [name for name in days if name not in dotted]:
        repeats = len(set(samples[others[0]])) < len(samples[others[0]])
        days, hours = others, hours + dotted * repeats
    by_plain = {plain(name): name for name in samples}
    if days:
        # A column of birthdays or of the export's date may come first.
        day = max(days, key=lambda name: (len(set(samples[name])) > 1, _is_time_name(name)))
        if any(split_time(cell)[1] for cell in samples[day]):
            return [day]
        return [day, *(hours[:1] or _run(by_plain, ["hour", "minute", "second"]))]
    if "year" in by_plain:
        return [by_plain["year"], *max((_run(by_plain, parts) for parts in _CALENDARS), key=len)]
    named = [name for name in samples if _is_time_name(name)]
    first = cells.header.names[0]
    counts = first in samples and len(cells.header.names) > 1 and _counts_up(samples[first])
    return (hours or named or [first] * counts)[:1]


def find_unnamed_date(cells: Cells) -> list[str]:
    """The first columns, if they hold years that repeat, then months, days and hours as needed."""
    columns = [cells.sample(index) for index in range(min(len(cells.header.names) - 1, 4))]
    if cells.header.names[0] != "column 1" or not columns or not all(map(is_year, columns[0])):
        return []
    size = 1
    for column, most in zip(columns[1:], (12, 31, 24), strict=False):
        repeats = len(set(zip(*columns[:size], strict=True))) < len(column)
        if not (repeats and all(cell.isdecimal() and int(cell) <= most for cell in column)):
            break
        size += 1
    return cells.header.names[:size] * (size > 1)


def _holds_dates(sample: list[str]) -> bool:
    return 2 * sum(is_date(cell) and not is_number(cell) for cell in sample) > len(sample)


def _is_time_name(name: str) -> bool:
    # A capital T is as often a temperature.
    return bool(re.fullmatch(r"t( ?[(\[].*)?", name) or _TIME_NAME.fullmatch(plain(name)))


def _run(by_plain: dict[str, str], parts: list[str]) -> list[str]:
    return [by_plain[part] for part in itertools.takewhile(by_plain.__contains__, parts)]


def _counts_up(sample: list[str]) -> bool:
    """Whether these are whole numbers, such as years, that mostly rise by the same amount."""
    if len(sample) < 4 or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in sample):
        return False
    deltas = [int(later) - int(earlier) for earlier, later in itertools.pairwise(sample)]
    usual = statistics.mode(deltas)
    return usual != 0 and deltas.count(usual) >= 0.6 * len(deltas)
