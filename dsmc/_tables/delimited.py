"""Splits the text of a CSV file, or one like it, into cells."""

import csv
import io
import re
import statistics
from pathlib import Path

from .config import DataConfig
from .grid import Grid
from .limits import check_shape
from .spelling import is_value, is_word
from .text import decode, plain

_ONE_COLUMN = "\x1f"
# Of those that fit equally well, the first wins: cells hold commas and spaces more often than tabs.
_DELIMITERS = ("\t", ";", "|", ",", _ONE_COLUMN, " ")
_SAMPLE_LINES = 200


def read_delimited(content: bytes, config: DataConfig) -> Grid:
    text = decode(config.path, content, config.encoding, config.names)
    sample = text[: 2**20].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    declared = re.fullmatch(r'"?sep=([^"])"?', sample[0])
    delimiter = config.delimiter or (declared and declared[1]) or _find(sample, config.names)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +|(?<= ) +", "", text)
    num_rows = text.count("\n")
    check_shape(config.path, num_rows, num_rows + text.count(delimiter))
    return _split(config.path, text, delimiter, set(config.skip_lines))


def _find(sample: list[str], names: list[str]) -> str:
    wanted = set(map(plain, names))

    def fit(delimiter: str) -> tuple[bool, bool, bool]:
        rows = [_cells(line, delimiter) for line in sample]
        named = bool(wanted) and any(wanted <= set(map(plain, row)) for row in rows)
        valued = [any(map(is_value, row)) for row in rows]
        # A title may hold any delimiter, so the rows of data decide.
        data = [row for row, has_value in zip(rows, valued, strict=True) if has_value]
        width = statistics.mode(map(len, data)) if data else 0
        enough = 2 * len(data) >= sum(bool(re.match(r"[^#]*\d", line)) for line in sample[-5:])
        splits = enough and (width == 1 if delimiter == _ONE_COLUMN else width > 1)
        headed = any(
            len(row) > (delimiter != _ONE_COLUMN) and not has_value and any(map(is_word, row))
            for row, has_value in zip(rows, valued, strict=True)
        )
        return named and (headed or delimiter == _ONE_COLUMN), splits, splits and headed

    return max(_DELIMITERS, key=fit)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    while len(cells) > 2 and not cells[-1].strip():
        cells.pop()
    return cells


def _split(path: Path, text: str, delimiter: str, skipped: set[int]) -> Grid:
    if delimiter not in text:
        # A lone pair of quotes is how a missing value is written in a file of one column.
        text = re.sub(r'(?m)^""$', "NA", text)
    # These are dropped before they are parsed, as a quote in them may never be closed.
    kept = (
        "#\n" if number in skipped or (line[0] == "#" and _is_open(line, delimiter)) else line
        for number, line in enumerate(io.StringIO(text), 1)
    )
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    grid, last = Grid(str(path), [], [], delimiter), 0
    try:
        for cells in reader:
            first, last = last + 1, reader.line_num
            if last > first:
                _check_quotes(grid, first, cells, text)
            grid.rows.append(cells)
            grid.lines.append(first)
    except csv.Error as error:
        raise ValueError(f"{grid.place(last + 1)}: {error}. Look for a stray quote.") from None
    return grid


def _is_open(line: str, delimiter: str) -> bool:
    return "\n" in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))[-1]


def _check_quotes(grid: Grid, line: int, cells: list[str], text: str) -> None:
    """A cell may hold a line break, but a stray quote would swallow whole rows as one cell."""
    for cell in cells:
        inner = [part.split(grid.delimiter) for part in cell.split("\n")[1:]]
        if any(len(row) == len(cells) and any(map(is_value, row)) for row in inner) or (
            inner and text.endswith(cell) and cell.endswith("\n")
        ):
            raise ValueError(f"{grid.place(line)}: a quote is never closed. Remove it.")
