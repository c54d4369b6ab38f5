"""Finds the header among a file's first rows, and the names of its columns."""

import itertools
import re
from typing import NamedTuple

from .grid import Grid, is_blank
from .spelling import is_missing, is_value, is_word
from .text import plain

_Rows = dict[int, list[str]]
_SAMPLE_ROWS = 200
_PROSE = re.compile(r"(?i)(^| )(the|and|is|are|for|from|we|this|with) |[,.:;]( |$)")


class Header(NamedTuple):
    """`start` is the index of the row below it. A column without a name is "column 1" or so."""

    start: int
    names: list[str]
    holds_values: list[bool]

    def has(self, names: list[str]) -> bool:
        return set(map(plain, names)) <= set(map(plain, self.names))


def is_comment(row: list[str]) -> bool:
    """Spreadsheets' errors, such as #N/A, begin in the same way."""
    first = row[0].strip() if row else ""
    return first.startswith(("#", "```")) and not re.fullmatch(r"#(N/?A|[A-Z/0]+[!?])", first)


def find_header(grid: Grid, names: list[str]) -> Header:
    """The first row that has all the `names`, or else the one that looks most like a header."""
    filled = ((index, row) for index, row in enumerate(grid.rows) if not is_blank(row))
    sample: _Rows = {}
    size = 0
    for index, row in itertools.islice(filled, 50 * _SAMPLE_ROWS):
        sample[index] = row
        size += not is_comment(row)
        if size == _SAMPLE_ROWS:
            break
    holds_values = _value_columns(list(sample.values()))
    cells = {index: _uncommented(row, grid.delimiter) for index, row in sample.items()}
    headers = {index: _named(index + 1, row, holds_values) for index, row in cells.items()}
    remarks = _remarks(sample, cells, grid.delimiter)
    guess = _likeliest({i: x for i, x in sample.items() if i not in remarks}, headers, holds_values)
    if not names or guess.has(names):
        return guess
    # Of those that have them, the fullest: a title may be the very name of a column.
    having = [index for index, header in headers.items() if header.has(names)]
    if not having or all(re.fullmatch(r"column \d+", plain(name)) for name in names):
        return guess
    return headers[max(having, key=lambda index: sum(map(bool, sample[index])))]


def _value_columns(rows: list[list[str]]) -> list[bool]:
    """Which columns hold mostly numbers or dates, in the rows that are likeliest to be data."""
    data = [row for row in rows if any(map(is_value, row))]
    data = [row for row in data if not is_comment(row)] or data
    columns = itertools.zip_longest(*data[len(data) // 2 :][-40:], fillvalue="")
    return [sum(map(is_value, cells)) >= max(sum(map(is_word, cells)), 1) for cells in columns]


def _uncommented(row: list[str], delimiter: str | None) -> list[str]:
    """NumPy writes a header as a comment."""
    if delimiter == " " and row[0] == "#":
        return row[1:]
    return [row[0].lstrip("# "), *row[1:]] if row[0].strip("# ") else row


def _remarks(sample: _Rows, cells: _Rows, delimiter: str | None) -> set[int]:
    """The comments that are no header. One that is has a name for each column, and no prose.

    Any sentence splits at spaces, so then no comment of another width may follow it.
    """
    words = {i: [cell for cell in row if cell.strip("#-= ")] for i, row in cells.items()}
    first = next((i for i, row in sample.items() if not is_comment(row)), 0)
    remarks, is_last = set(), True
    for index in reversed([i for i in sample if i < first and words[i]]):
        is_last &= len(words[index]) == len(words[first])
        is_prose = len(words[index]) > 1 and _PROSE.search(" ".join(words[index]))
        if is_prose or (delimiter == " " and not is_last):
            remarks.add(index)
    return remarks


def _named(start: int, row: list[str], holds_values: list[bool]) -> Header:
    pairs = list(itertools.zip_longest([" ".join(cell.split()) for cell in row], holds_values))
    if row:
        pairs = pairs[: len(row)]
    while pairs and not any(pairs[-1]):
        pairs.pop()
    names = [name or f"column {number}" for number, (name, _) in enumerate(pairs, 1)]
    return Header(start, names, [bool(holds) for _, holds in pairs])


def _likeliest(sample: _Rows, headers: dict[int, Header], holds_values: list[bool]) -> Header:
    best, best_score, first_data, run = None, (0, 0, 0), None, 0
    for index, row in sample.items():
        cells = _uncommented(row, " ") if is_comment(row) else row
        above = [cell for cell, holds in zip(cells, holds_values, strict=False) if holds]
        words = {plain(cell) for cell in above if is_word(cell)}
        if not words and not is_comment(row) and not all(map(is_missing, above)):
            first_data, run = first_data if run else index, run + 1
            if run == 3:
                break
        # A word right below a row of data is a bad cell, and a row with a date is no header.
        elif words and not (run and index - 1 in sample and len(words) < max(len(above), 2)):
            score = (len(words), not is_comment(row), sum(bool(cell.strip()) for cell in cells))
            fits = len(cells) >= len(holds_values) or not is_comment(row)
            # Units come below the names, but the title of a single column comes above its name.
            is_name = index - 1 not in sample or not re.search(r"(?i)^[(\[#]|\d|^-?inf", cells[0])
            is_later = len(holds_values) == 1 and is_name and not run
            if fits and (score > best_score or (score == best_score and is_later)):
                best, best_score = headers[index], score
            run = 0
    if best is not None:
        return best
    if first_data is None and sample and not holds_values:
        return max(headers.values(), key=lambda header: len(header.names))
    return _named(min(sample, default=0), [], holds_values)
