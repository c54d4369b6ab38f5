"""Writes a data file and reads it as the command does."""

import io
from pathlib import Path

import openpyxl

from dsmc._tables import DataConfig, Table, read_series


def write(folder: Path, content: str | bytes) -> Path:
    path = folder / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load(folder: Path, content: str | bytes, **keys) -> list[Table]:
    keys = {"path": write(folder, content).name, "columns": "y", "time": "t"} | keys
    return read_series(DataConfig.model_validate(keys, context=folder))


def workbook(**sheets: list[list] | dict[str, object]) -> bytes:
    """A sheet is a list of rows, or its cells by address."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        if isinstance(content, dict):
            for address, value in content.items():
                sheet[address] = value
        else:
            for row in content:
                sheet.append(row)
    book.save(file)
    return file.getvalue()
