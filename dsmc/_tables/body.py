"""Picks the rows of data from those below the header."""

import re
import warnings

from .config import DataConfig
from .grids import Grid
from .header import Header, is_blank, is_comment
from .spelling import is_missing, is_value, is_word
from .text import plain

Rows = list[tuple[int, list[str]]]  # each with its line number
_SUMMARY = r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max)\b.{0,20}"


def read_body(grid: Grid, header: Header, config: DataConfig) -> Rows:
    """At the header's width. Blank rows between others are kept, and an empty line has no cells."""
    skipped, width = set(config.skip_lines), len(header.names)
    rows = [x for x in grid.rows.items() if x[0] > header.line and x[0] not in skipped]
    labels = {row[0].strip() for _, row in rows if row and not header.holds_values[0]}
    rows = [x for x in rows if not is_comment(x[1]) or _is_labelled(x[1], labels)]
    while rows and (is_blank(rows[-1][1]) or _is_footer(grid, rows, header, config)):
        del rows[-1]
    while rows and re.fullmatch(r"\s*|[-=:+ ]*[-=]{4}[-=:+ ]*", "".join(rows[0][1])[:1000]):
        del rows[0]
    if len(rows) > 1 and _are_units(rows[0][1], header):
        warnings.warn(f"{grid.place(rows.pop(0)[0])} is left out as a row of units.", stacklevel=2)
    if not rows:
        raise ValueError(f"The series is empty: {grid.source} has no rows below its header.")
    # Those who type a file leave out an empty note at the end of a row.
    wanted = set(map(plain, config.names))
    columns = enumerate(zip(header.names, header.holds_values, strict=True), 1)
    needed = max((n for n, (name, holds) in columns if holds or plain(name) in wanted), default=0)
    fits = lambda row: len(row) == width or is_blank(row if len(row) < needed else row[width:])
    if misfits := [line for line, row in rows if not fits(row)]:
        raise ValueError(
            f"{grid.place(misfits[0])}: the table has {width} columns, but this row has "
            f"{len(grid.rows[misfits[0]])} cells. Give it one for each column, and put quotes "
            f"around any that holds the delimiter.{config.skipping(misfits)}"
        )
    fitted = lambda row: [] if is_blank(row) and len(row) <= 1 < width else row + [""] * width
    return [(line, row if len(row) == width else fitted(row)[:width]) for line, row in rows]


def _is_labelled(row: list[str], labels: set[str]) -> bool:
    """A label such as #1 is no comment, unless it is another label that has been commented out."""
    is_label = re.match(r"#\w", first := row[0].strip()) and first in labels
    return bool(is_label) and first[1:] not in labels and any(map(is_value, row[1:]))


def _are_units(row: list[str], header: Header) -> bool:
    cells = [cell.strip() for cell, holds in zip(row, header.holds_values, strict=False) if holds]
    # One word alone may be a bad value. A dash marks a column that has no unit.
    has_units = any(map(is_word, cells)) and (len(cells) > 1 or cells[0][0] in "([")
    return (has_units or {x.strip() for x in row} <= {"", "-"}) and not any(map(is_value, row))


def _is_footer(grid: Grid, rows: Rows, header: Header, config: DataConfig) -> bool:
    line, row = rows[-1]
    index, cell = next((i, cell) for i, cell in enumerate(row) if cell.strip())
    # One word may be a label or a bad value, but a phrase is neither.
    is_phrase = " " in cell.strip() and is_word(cell) and cell.strip() not in (config.missing or ())
    is_alone = len(header.names) > 1 and (len(row) == 1 or header.holds_values[0])
    is_note = re.match(r"(sources?|notes?) ?:|\(\d+ rows?\b", plain(cell))
    if not index and (is_note or (is_phrase and is_alone and all(map(is_missing, row[1:])))):
        return True
    # A series may be called Total too, but then it has other rows.
    is_total = re.fullmatch(_SUMMARY, plain(cell))
    if is_total := is_total and sum(x[index : index + 1] == [cell] for _, x in rows) == 1:
        warnings.warn(f"{grid.place(line)} is left out as a row of totals.", stacklevel=2)
    return bool(is_total)
