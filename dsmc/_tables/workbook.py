"""Reads the sheets of an Excel workbook."""

import io
import re
import warnings
import zipfile
import zlib
from pathlib import Path

import python_calamine as calamine

from . import limits
from .config import DataConfig
from .grid import Grid, as_text
from .text import plain

_UNREADABLE = calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError
_CHUNK = 2**22
_WIDE_CELL = re.compile(rb' r="([A-Z]{2,3})\d+"[^>/]*>')
_ROW = re.compile(rb'row r="(\d{1,9})"')
# The library gives both of these as empty cells.
_ERROR = re.compile(rb't="e"[^>]*>(?:<f[^>]*>[^<]*(?:</f>)?)?<v>#(?!N/A)')
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_workbook(content: bytes, config: DataConfig) -> list[Grid]:
    """The sheet that the config names, or else each visible one."""
    try:
        _inspect(config.path, content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        return [_read_sheet(book, name, config) for name in _sheets(book, config)]
    except _UNREADABLE as error:
        raise ValueError(
            f"{config.path} is not a workbook that can be read ({error}). Save it again as xlsx "
            "or CSV."
        ) from None


def _inspect(path: Path, content: bytes) -> None:
    """Measures the workbook before the library, which has no limits, unpacks it."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError(f"{path} is not an xlsx workbook. Unpack it, or save it as xlsx.")
        if sum(part.file_size for part in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
            limit = limits.MAX_UNPACKED_BYTES // 2**20
            raise ValueError(f"{path} unpacks to over the limit of {limit} MiB. {limits.REMEDY}")
        cells = 0
        # Reading a part to its end also checks the size that it claims.
        for part in archive.infolist():
            height, width, has_blanks, chunk = 0, 26, False, b""
            with archive.open(part) as file:
                while fresh := file.read(_CHUNK):
                    chunk = chunk[-256:] + fresh
                    height = max([height, *map(int, _ROW.findall(chunk))])
                    width = max([width, *map(_column_number, set(_WIDE_CELL.findall(chunk)))])
                    has_blanks |= bool(_ERROR.search(chunk) or _has_uncalculated(chunk))
            # A sheet is held as a full rectangle, out to its farthest cell.
            cells += height * width
            limits.check_shape(path, height, cells)
            if has_blanks:
                warnings.warn(
                    f"{path} has errors such as #DIV/0!, or formulas that were never calculated. "
                    "Those cells are read as empty. Correct them and save it from a spreadsheet.",
                    stacklevel=2,
                )


def _has_uncalculated(xml: bytes) -> bool:
    # A formula whose result is text may rightly be empty.
    starts = (match.start() for match in _UNCALCULATED.finditer(xml))
    return any(b't="str"' not in xml[max(xml.rfind(b"<c ", 0, end), 0) : end] for end in starts)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _sheets(book: calamine.CalamineWorkbook, config: DataConfig) -> list[str]:
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    if config.sheet is None:
        return [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    named = [s.name for s in sheets if plain(s.name) == plain(config.sheet)]
    if not named:
        raise ValueError(
            f"{config.path} has no sheet {config.sheet!r}. Set `data.sheet` to one of "
            f"{', '.join(repr(s.name) for s in sheets)}."
        )
    return named


def _read_sheet(book: calamine.CalamineWorkbook, name: str, config: DataConfig) -> Grid:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    rows = [[as_text(cell, config.decimal) for cell in row] for row in sheet.to_python()]
    first = sheet.start[0] + 1 if sheet.start else 1
    return Grid(f"{config.path}, sheet {name!r}", rows, list(range(first, first + len(rows))))
