"""Reads a table whose times run along its header, as one with a row for each of its cells."""

import re

from .body import read_body
from .config import DataConfig
from .dates import MONTH_NUMBERS, is_date, is_year, split_time
from .grid import Grid, is_blank
from .header import Header, is_comment
from .spelling import is_missing, is_number, is_value
from .text import plain

VALUE = "value"
# With these, each row gives the rest of the date.
PARTS = ("month", "quarter", "time")


def find_wide_header(grid: Grid) -> Header | None:
    """The first row of three or more times, unless data or a whole row of names come before it."""
    rows = [(index, row) for index, row in enumerate(grid.rows[:200]) if not is_blank(row)]
    named = 0
    for at, (index, row) in enumerate(rows[:-1]):
        row = [cell.strip() for cell in row]
        unit, columns = _periods(row)
        below = [cells for _, cells in rows[at + 1 : at + 3]]  # the first may hold units
        if unit in PARTS:
            beside = slice(columns[0]) if columns[0] else slice(columns[-1] + 1, None)
            is_wide = any(is_year(x) or is_date(x) for cells in below for x in cells[beside])
        else:
            is_wide = unit and named <= columns[-1]
        if is_wide and _periods(below[0])[0] != unit:
            names = [cell or f"column {number}" for number, cell in enumerate(row, 1)]
            return Header(index + 1, names, [i in columns for i in range(len(row))])
        if not is_comment(row):
            if sum(map(is_value, row)) >= 3:
                break
            named = max(named, sum(map(bool, row)))
    return None


def stack(grid: Grid, header: Header, config: DataConfig) -> tuple[Grid, Header]:
    """The other columns, then one of the header's times, then one of the cells under them."""
    body, (unit, columns) = read_body(grid, header, config), _periods(header.names)
    others = [i for i in range(len(header.names)) if i not in columns]
    clash = lambda i: plain(header.names[i]) in (unit, VALUE)
    names = [f"column {i + 1}" if clash(i) else header.names[i] for i in others]
    pairs = [
        (line, [*(row[i] for i in others), header.names[j], row[j]])
        for line, row in zip(body.lines, body.rows, strict=True)
        if not is_blank(row) and (unit in PARTS or not all(is_missing(row[j]) for j in columns))
        for j in columns
    ]
    # The rest of the last year is empty only because the table is a rectangle.
    while unit in PARTS and pairs and is_missing(pairs[-1][1][-1]):
        pairs.pop()
    holds = [any(is_value(row[i]) for row in body.rows[:50] if row) for i in others]
    body = body._replace(lines=[line for line, _ in pairs], rows=[row for _, row in pairs])
    return body, Header(header.start, [*names, unit, VALUE], [*holds, True, True])


def _periods(row: list[str]) -> tuple[str, list[int]]:
    """What kind of times these cells name, and which of them do."""
    cells = [plain(cell)[:40] for cell in row]
    if cells[1:13] == [str(month) for month in range(1, 13)]:
        return "month", list(range(1, 13))
    tests = {
        "month": MONTH_NUMBERS.__contains__,
        "quarter": lambda x: re.fullmatch("q[1-4]", x),
        "year": is_year,
        "time": lambda x: is_date(x) and not split_time(x)[0],
        "date": lambda x: is_date(x) and not is_number(x),
    }
    for unit, test in tests.items():
        columns = [i for i, cell in enumerate(cells) if test(cell)]
        found = [cells[i] for i in columns]
        in_order = unit != "year" or found in (sorted(found), sorted(found)[::-1])
        if len(set(found)) == len(found) >= 3 and in_order:
            return unit, columns
    return "", []
