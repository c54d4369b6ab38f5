"""Picks the rows of data from those below the header."""

import re
import warnings

from .config import DataConfig
from .grid import Grid, is_blank
from .header import Header, is_comment
from .spelling import is_missing, is_value, is_word
from .text import plain

_Rows = list[tuple[int, list[str]]]  # each with its line number
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max)\b.{0,20}"
)
_NOTE = re.compile(r"(sources?|notes?) ?:|\(\d+ rows?\b")


def read_body(grid: Grid, header: Header, config: DataConfig) -> Grid:
    """The rows of data, at the header's width. Blank ones between them are kept, as they were."""
    skipped = set(config.skip_lines)
    below = zip(grid.lines[header.start :], grid.rows[header.start :], strict=True)
    pairs = [(line, row) for line, row in below if line not in skipped]
    marked = {line for line, row in pairs if row and row[0].lstrip()[:1] in ("#", "`")}
    if marked:
        labels = {row[0].strip() for _, row in pairs if row}
        pairs = [p for p in pairs if p[0] not in marked or not _is_remark(p[1], header, labels)]
    _trim_end(grid, pairs, header, config)
    _trim_start(grid, pairs, header)
    if not pairs:
        raise ValueError(f"The series is empty: {grid.source} has no rows below its header.")
    # Those who type a file leave out an empty note at the end of a row.
    wanted, width = set(map(plain, config.names)), len(header.names)
    columns = enumerate(zip(header.names, header.holds_values, strict=True), 1)
    needed = max((n for n, (name, holds) in columns if holds or plain(name) in wanted), default=0)
    fits = lambda row: is_blank(row if len(row) < needed else row[width:])
    if misfits := [(line, len(row)) for line, row in pairs if len(row) != width and not fits(row)]:
        raise ValueError(
            f"{grid.place(misfits[0][0])}: the table has {width} columns, but this row has "
            f"{misfits[0][1]} cells. Give it one for each column, and put quotes around any that "
            f"holds the delimiter.{config.skipping([line for line, _ in misfits])}"
        )
    rows = [row if len(row) == width else _fitted(row, width) for _, row in pairs]
    return grid._replace(rows=rows, lines=[line for line, _ in pairs])


def _is_remark(row: list[str], header: Header, labels: set[str]) -> bool:
    """A label such as #1 is no comment, unless it is another label that has been commented out."""
    first = row[0].strip()
    is_label = re.match(r"#\w", first) and not header.holds_values[0] and first[1:] not in labels
    return is_comment(row) and not (is_label and any(map(is_value, row[1:])))


def _trim_start(grid: Grid, pairs: _Rows, header: Header) -> None:
    while pairs and (is_blank(pairs[0][1]) or _is_rule(pairs[0][1])):
        del pairs[0]
    if len(pairs) < 2 or any(map(is_value, pairs[0][1])):
        return
    line, row = pairs[0]
    cells = [cell.strip() for cell, holds in zip(row, header.holds_values, strict=False) if holds]
    words = [cell for cell in cells if is_word(cell)]
    # One word alone may be a bad value. A dash marks a column that has no unit.
    has_units = words and (len(cells) > 1 or words[0][0] in "([")
    if has_units or {cell.strip() for cell in row} <= {"", "-"}:
        warnings.warn(f"{grid.place(line)} is left out as a row of units.", stacklevel=2)
        del pairs[0]


def _is_rule(row: list[str]) -> bool:
    return bool(re.fullmatch(r"[-=:+ ]*[-=]{4}[-=:+ ]*", "".join(row)))


def _trim_end(grid: Grid, pairs: _Rows, header: Header, config: DataConfig) -> None:
    while pairs:
        line, row = pairs[-1]
        if not (is_blank(row) or _is_footnote(row, header, config)):
            if not _is_summary(row, pairs):
                return
            warnings.warn(f"{grid.place(line)} is left out as a row of totals.", stacklevel=2)
        del pairs[-1]


def _is_footnote(row: list[str], header: Header, config: DataConfig) -> bool:
    first, width = row[0].strip(), len(header.names)
    if _NOTE.match(plain(first)):
        return True
    alone = is_word(first) and first not in config.missing and all(map(is_missing, row[1:]))
    # One word may be a label or a bad value, but a phrase is neither.
    return alone and width > 1 and " " in first and (len(row) == 1 or header.holds_values[0])


def _is_summary(row: list[str], pairs: _Rows) -> bool:
    """Its first cell says so, unless that is the label of a series with other rows."""
    index, cell = next(((i, cell) for i, cell in enumerate(row) if cell.strip()), (0, ""))
    if not _SUMMARY.fullmatch(plain(cell)):
        return False
    return sum(other[index : index + 1] == [cell] for _, other in pairs) == 1


def _fitted(row: list[str], width: int) -> list[str]:
    is_empty_line = is_blank(row) and len(row) <= 1 < width
    return [] if is_empty_line else (row + [""] * width)[:width]
