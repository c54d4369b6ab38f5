"""Finds the header among a file's first rows, and the names of its columns."""

import itertools
import re
from typing import NamedTuple

from .grids import Grid
from .spelling import MONTHS, is_date, is_missing, is_number, is_value, is_word, is_year, split_time
from .text import plain

# With one of these along the header, each row gives the rest of the date.
PARTS = ("month", "quarter", "time")
_PROSE = re.compile(r"(?i)(^| )(the|and|is|are|for|from|we|this|with) |[,.:;]( |$)")
_TIME_NAME = re.compile(
    r"(date|date[ _]?time|time|time[ _]?(stamp|step)|step|period|year|yr|quarter|month|week|day"
    r"|hour|minute|second|datum|zeit|jahr|année|fecha|año)s?( ?[(\[].*|_(s|ms|sec|min|h|utc))?"
)
# A unit, a date's format or a bad value: what is found below the names, and not among them.
_NO_NAME = re.compile(
    r"[(\[#°].*|-?inf|.* [\d.]+|\w{1,4}[/^]\S{1,6}|.?[%$€£]|yy.*|[dm]{2}\W.*|hh:.*|deg.*"
    r"|[kcmnμ]?[smglw][23]?|[ckfvh]|.?pa|pp[mb]|sec|min|cfs|usd|eur|gbp|utc|ts|units?|percent|celsius"
    r"|(day|month|year)s?|(hour|minute|second|thousand|million|person|[ml][ei]t(re|er))s"
)


class Header(NamedTuple):
    """The data are below the `line`. A column without a name is "column 1" or so."""

    line: int
    names: list[str]
    holds_values: list[bool]

    def has(self, names: list[str]) -> bool:
        return set(map(plain, names)) <= set(map(plain, self.names))


def is_blank(row: list[str]) -> bool:
    return not "".join(row).strip()


def is_comment(row: list[str]) -> bool:
    """Spreadsheets' errors, such as #N/A, begin in the same way."""
    return bool(row and re.match(r"\s*(```|#(?!(N/?A|[A-Z/0]+[!?])\s*$))", row[0]))


def is_time_name(name: str) -> bool:
    # A capital T is as often a temperature.
    return bool(re.fullmatch(r"t( ?[(\[].*)?", name) or _TIME_NAME.fullmatch(plain(name)))


def find_header(grid: Grid, names: list[str]) -> Header:
    """The row that looks most like a header, or else the fullest that has all the `names`."""
    filled = list(itertools.islice((x for x in grid.rows.items() if not is_blank(x[1])), 10_000))
    lines = [line for line, row in filled if not is_comment(row)][:200] or [0]
    # NumPy writes a header as a comment.
    bare = lambda row: [row[0].lstrip("# "), *row[1:]] if row[0].strip("# ") else row
    spaced = lambda row: grid.delimiter == " " and row[0] == "#"
    rows = {
        line: row[1:] if spaced(row) else bare(row) for line, row in filled if line <= lines[-1]
    }
    data = [rows[line] for line in lines if line in rows and any(map(is_value, rows[line]))]
    columns = itertools.zip_longest(*data[len(data) // 2 :][-40:], fillvalue="")
    holds = [sum(map(is_value, cells)) >= max(sum(map(is_word, cells)), 1) for cells in columns]

    def named(line: int, row: list[str]) -> Header:
        pairs = list(itertools.zip_longest((" ".join(x.split()) for x in row), holds))
        pairs = pairs[: len(row) or None]
        while pairs and not any(pairs[-1]):
            pairs.pop()
        titles = [name or f"column {number}" for number, (name, _) in enumerate(pairs, 1)]
        return Header(line, titles, [bool(x) for _, x in pairs])

    scores = _scores(grid, rows, lines, holds)
    if not holds:
        scores = {line: len(row) for line, row in rows.items()}
    best = max(scores, key=scores.__getitem__, default=None)
    guess = named(min(rows, default=0) - 1, []) if best is None else named(best, rows[best])
    if guess.has(names) or all(re.fullmatch(r"column \d+", plain(name)) for name in names):
        return guess
    # The fullest, since a title may be the very name of a column.
    having = [line for line, row in rows.items() if named(line, row).has(names)]
    best = max(having, key=lambda line: sum(map(bool, rows[line])), default=None)
    return guess if best is None else named(best, rows[best])


def _scores(grid: Grid, rows: dict[int, list[str]], lines: list[int], holds: list[bool]) -> dict:
    """Of each row that may be the header. `lines` are those that are no comments."""
    scores, run = {}, 0
    size = lambda line: sum(bool(cell.strip("#-= ")) for cell in rows[line])
    # Any sentence splits at spaces, so then no comment of another width may follow a header.
    odd = [x for x in rows if x < lines[0] and size(x) not in (0, size(lines[0]))]
    last_odd = max(odd, default=0) if grid.delimiter == " " else 0
    for line, row in rows.items():
        above = [cell for cell, x in zip(row, holds, strict=False) if x]
        words, is_remark = {plain(cell) for cell in above if is_word(cell)}, line not in lines
        if not words and not is_remark and not all(map(is_missing, above)):
            if (run := run + 1) == 3:
                break
            continue
        # A word right below a row of data is a bad cell.
        if not words or (run and line - 1 in rows and len(words) < max(len(above), 2)):
            continue
        run = 0
        is_prose = size(line) > 1 and _PROSE.search(" ".join(row))
        if is_remark and (is_prose or len(row) < len(holds) or line <= last_odd):
            continue
        # Titles come above the names, and units below.
        signs = grid.delimiter != " " and any(map(is_time_name, above))
        signs -= sum(bool(_NO_NAME.fullmatch(word)) for word in words)
        scores[line] = len(words), not is_remark, -abs(size(line) - len(holds)), signs, line
    return scores


def find_wide_header(grid: Grid) -> Header | None:
    """The first row of three or more times, unless data or a whole row of names come before it."""
    rows = [x for x in itertools.islice(grid.rows.items(), 200) if not is_blank(x[1])]
    named = 0
    for at, (line, row) in enumerate(rows[:-1]):
        unit, columns = find_periods(row)
        below = [cells for _, cells in rows[at + 1 : at + 3]]  # the first may hold units
        is_wide = unit and named <= columns[-1]
        if unit in PARTS:
            beside = slice(columns[0]) if columns[0] else slice(columns[-1] + 1, None)
            is_wide = any(is_year(x) or is_date(x) for cells in below for x in cells[beside])
        if is_wide and find_periods(below[0])[0] != unit:
            names = [cell.strip() or f"column {number}" for number, cell in enumerate(row, 1)]
            return Header(line, names, list(map(set(columns).__contains__, range(len(row)))))
        if not is_comment(row):
            if sum(map(is_value, row)) >= 3:
                break
            named = max(named, sum(bool(cell.strip()) for cell in row))
    return None


def find_periods(row: list[str]) -> tuple[str, list[int]]:
    """What kind of times these cells name, and which of them do."""
    cells = [plain(cell)[:40] for cell in row]
    if cells[1:13] == [str(month) for month in range(1, 13)]:
        return "month", list(range(1, 13))
    tests = {
        "month": MONTHS.__contains__,
        "quarter": re.compile("q[1-4]").fullmatch,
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
