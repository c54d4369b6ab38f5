"""Finds named columns in a delimited text file, and gives their cells as text."""

import csv
import io
import itertools
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .text import read_text

_DELIMITERS = ",;\t|"
_LINES_TO_FIND_HEADER = 100

Row = tuple[int, list[str]]


class Cells(NamedTuple):
    """The columns asked for, by name, and the line of the file that each row came from."""

    path: Path
    delimiter: str
    lines: list[int]
    columns: dict[str, list[str]]

    def place(self, name: str, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}, column {name!r}"


def read_cells(path: Path, names: list[str], rows_are_steps: bool) -> Cells:
    """`rows_are_steps` says that no column holds the time, so an empty row may be a gap."""
    text = read_text(path)
    if not text.strip():
        raise ValueError(f"{path} is empty. It needs a header, and at least one row of data.")
    delimiter, header_line, header = _find_header(path, text, names)
    rows = [row for row in _rows(path, text, delimiter) if row[0] > header_line]
    gaps = rows_are_steps and sum(map(bool, header)) == len(names)
    rows = _without_blank_rows(path, rows, gaps, len(header))
    if not rows:
        raise ValueError(f"The series is empty: {path} has no rows below its header.")
    needed = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if len(cells) < needed or any(cells[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: the header has {len(header)} cells, but this row has "
                f"{len(cells)}. Give every row a cell for each column, empty if it is missing."
            )
    indices = {name: header.index(_plain(name)) for name in names}
    columns = {name: [cells[index] for _, cells in rows] for name, index in indices.items()}
    return Cells(path, delimiter, [line for line, _ in rows], columns)


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    # An unclosed quote would swallow the rest of the file as one cell.
    last, is_open = 0, text.count('"') % 2
    try:
        for cells in reader:
            if reader.line_num > last + 1 and is_open:
                raise ValueError(f"{path}, line {last + 1}: a quote is never closed. Remove it.")
            last = reader.line_num
            yield last, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f"{path}, line {last + 1}: {error}. Look for a stray quote.") from None


def _find_header(path: Path, text: str, names: list[str]) -> tuple[str, int, list[str]]:
    """The first row that has all the names. Those above it are titles or comments."""
    wanted = set(map(_plain, names))
    candidates = [
        (delimiter, line, [_plain(cell) for cell in cells])
        for delimiter in _DELIMITERS
        for line, cells in itertools.islice(_rows(path, text, delimiter), _LINES_TO_FIND_HEADER)
    ]
    # Of those that have as many, the widest: a title may be the very name of a column.
    delimiter, line, header = max(candidates, key=lambda c: (len(wanted & set(c[2])), len(c[2])))
    for name in names:
        if _plain(name) not in header:
            raise ValueError(
                f"{path} has no column {name!r}. Its header seems to be line {line}, with "
                f"{', '.join(map(repr, header[:20]))}."
            )
        if header.count(_plain(name)) > 1:
            raise ValueError(f"{path} has more than one column {name!r}. Rename one.")
    return delimiter, line, header


def _without_blank_rows(path: Path, rows: list[Row], gaps: bool, width: int) -> list[Row]:
    """With `gaps`, the file holds observations alone, so a row of empty cells is a missing one."""
    if not gaps:
        return [(line, cells) for line, cells in rows if any(cells)]
    while rows and not rows[-1][1]:
        rows.pop()
    blank = [line for line, cells in rows if not cells]
    if blank and width == 1:
        raise ValueError(
            f"{path}, line {blank[0]} is blank, which may or may not be a missing observation. "
            "Write NA there if it is one, or else delete the line."
        )
    return [(line, cells) for line, cells in rows if cells]
