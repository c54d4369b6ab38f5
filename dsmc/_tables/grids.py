"""Opens delimited text, a workbook or a NumPy array, and gives its rows as text."""

import csv
import datetime
import io
import re
import statistics
import warnings
import zipfile
import zlib
from typing import NamedTuple

import numpy as np
import python_calamine as calamine

from .config import DataConfig
from .spelling import is_value, is_word
from .text import check_size, decode, plain, read_bytes

_ONE_COLUMN = "\x1f"
# Of those that fit equally well, the first wins: cells hold commas and spaces more often than tabs.
_DELIMITERS = ("\t", ";", "|", ",", _ONE_COLUMN, " ")
# The library gives these as empty cells. A formula whose result is text may rightly be empty.
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


class Grid(NamedTuple):
    """Rows of text, by the line of the file or the row of the sheet that each came from."""

    source: str
    rows: dict[int, list[str]]
    delimiter: str | None = None
    uncalculated: bool = False

    def place(self, line: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {line}"


def read_grids(config: DataConfig) -> list[Grid]:
    # A file's first bytes say what it is more reliably than its name does.
    content = read_bytes(config.path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        try:
            return _read_workbook(content, config)
        except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, KeyError) as error:
            raise ValueError(
                f"{config.path} is not an xlsx workbook that can be read ({error}). Unpack it, or "
                "save it as xlsx or CSV, with no password."
            ) from None
    return [(_read_array if content.startswith(b"\x93NUMPY") else _read_text)(content, config)]


def _read_text(content: bytes, config: DataConfig) -> Grid:
    text = decode(config.path, content, config.encoding, config.names)
    sample = text[: 2**20].split("\n", 200)[:200]
    declared = re.fullmatch(r'"?sep=([^"])"?', sample[0])
    fit = lambda delimiter: _fit(sample, delimiter, config.names)
    delimiter = config.delimiter or (declared and declared[1]) or max(_DELIMITERS, key=fit)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +|(?<= ) +", "", text)
    if delimiter not in text:
        text = re.sub(r'(?m)^""$', "NA", text)  # as a missing value is written in a lone column
    check_size(config.path, text.count("\n"), "rows")
    check_size(config.path, text.count("\n") + text.count(delimiter), "cells")
    # These lines are dropped before they are parsed, as a quote in them may never be closed.
    is_open = lambda line: line[0] == "#" and "\n" in _cells(line, delimiter)[-1]
    lines, skipped = enumerate(io.StringIO(text), 1), set(config.skip_lines)
    kept = ("#\n" if n in skipped or is_open(line) else line for n, line in lines)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    grid, line = Grid(str(config.path), {}, delimiter), 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter, text):
                raise csv.Error("a quote is never closed")
            grid.rows[line], line = cells, reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{grid.place(line)}: {error}. Remove the stray quote.") from None
    return grid


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line[: 2**17]], delimiter=delimiter, skipinitialspace=True), [])
    while len(cells) > 2 and not cells[-1].strip(" \t"):
        cells.pop()
    return cells


def _fit(sample: list[str], delimiter: str, names: list[str]) -> tuple[bool, bool, bool]:
    """Whether the delimiter gives the names, splits the data, and gives a header.

    `csv.Sniffer` is misled by titles and by decimal commas. Here the rows of data decide.
    """
    rows, alone = [_cells(line, delimiter) for line in sample], delimiter == _ONE_COLUMN
    widths = [len(row) for row in rows if any(map(is_value, row))]
    enough = 2 * len(widths) >= sum(bool(re.match(r"[^#]*\d", line)) for line in sample[-5:])
    splits = enough and bool(widths) and (statistics.mode(widths) == 1) == alone
    is_header = lambda row: any(map(is_word, row)) and not any(map(is_value, row))
    headed = any(is_header(row) for row in rows if alone or len(row) > 1)
    named = bool(names) and any(set(map(plain, names)) <= set(map(plain, row)) for row in rows)
    return named and (headed or alone), splits, splits and headed


def _swallows_rows(cells: list[str], delimiter: str, text: str) -> bool:
    """A cell may hold a line break, but not whole rows of data, nor the file's last one."""
    inner = [part.split(delimiter) for cell in cells for part in cell.split("\n")[1:]]
    is_data = lambda row: len(row) == len(cells) and any(map(is_value, row))
    return any(map(is_data, inner)) or (cells[-1].endswith("\n") and text.endswith(cells[-1]))


def _read_workbook(content: bytes, config: DataConfig) -> list[Grid]:
    """The sheet that the config names, or else each visible one."""
    path, cells, uncalculated = config.path, 0, False
    # The library has no limits, and holds a sheet as a rectangle out to its farthest cell.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        archive.getinfo("xl/workbook.xml")
        check_size(path, sum(part.file_size for part in archive.infolist()), "unpacked bytes")
        for xml in map(archive.read, archive.namelist()):
            height = max(map(int, re.findall(rb'row r="(\d{1,9})"', xml)), default=0)
            letters = set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', xml))
            number = lambda name: sum((x - 64) * 26**i for i, x in enumerate(name[::-1]))
            check_size(path, cells := cells + height * max([26, *map(number, letters)]), "cells")
            uncalculated |= b"</f>" in xml and bool(_UNCALCULATED.search(xml))
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [x for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [x.name for x in sheets if x.visible == calamine.SheetVisibleEnum.Visible]
    if config.sheet:
        names = [x.name for x in sheets if plain(x.name) == plain(config.sheet)]
    if not names:
        raise ValueError(
            f"{path} has no sheet {config.sheet!r}. Set `data.sheet` to one of "
            f"{', '.join(repr(x.name) for x in sheets)}."
        )
    grids = []
    for name in names:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        rows = enumerate(sheet.to_python(preserve_errors=True), (sheet.start or [0])[0] + 1)
        texts = {number: [_as_text(cell, config) for cell in row] for number, row in rows}
        grids.append(Grid(f"{path}, sheet {name!r}", texts, None, uncalculated))
    return grids


def _read_array(content: bytes, config: DataConfig) -> Grid:
    """Rows are steps. The fields of a structured array name its columns."""
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise ValueError(f"{config.path} cannot be read ({error}). Save it again.") from None
    fields = array.dtype.names or ()
    if array.ndim not in ((1,) if fields else (1, 2)) or not array.size:
        raise ValueError(f"{config.path} has shape {array.shape}. Save it as (steps, columns).")
    check_size(config.path, len(array), "rows")
    check_size(config.path, array.size * max(len(fields), 1), "cells")
    columns = [array[name] for name in fields] or array.reshape(len(array), -1).T
    values = [(x.astype(str) if x.dtype.kind in "MS" else x).tolist() for x in columns]
    header = list(map(str, fields)) or [f"column {number + 1}" for number in range(len(values))]
    rows = ([_as_text(cell, config) for cell in row] for row in zip(*values, strict=True))
    return Grid(str(config.path), dict(enumerate([header, *rows])))


def _as_text(value: object, config: DataConfig) -> str:
    """A typed cell, written so that the readers of text get the very same value."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", config.decimal or ".")
    if isinstance(value, datetime.datetime):
        # A spreadsheet keeps a time as a fraction of a day, and filling down adds up its errors.
        rounded = (value + datetime.timedelta(milliseconds=5)).replace(microsecond=0)
        return str(rounded if abs(rounded - value).total_seconds() <= 0.005 else value)
    if isinstance(value, calamine.CellError):
        if value.value != "#N/A":
            warnings.warn(f"{config.path}: cells of {value.value} count as missing.", stacklevel=1)
        return "#N/A"
    return str(value)
