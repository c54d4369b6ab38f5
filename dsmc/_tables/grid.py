"""What every kind of file is first turned into."""

import datetime
from typing import NamedTuple


class Grid(NamedTuple):
    """Rows of text, and the line of the file or the row of the sheet that each came from."""

    source: str
    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None = None

    def place(self, line: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {line}"


def is_blank(row: list[str]) -> bool:
    return not "".join(row).strip()


def as_text(value: object, decimal: str | None) -> str:
    """A typed cell, written so that the readers of text get the very same value."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text.replace(".", ",") if decimal == "," else text
    if isinstance(value, datetime.datetime):
        # A spreadsheet keeps a time as a fraction of a day, and filling down adds up its errors.
        rounded = (value + datetime.timedelta(milliseconds=5)).replace(microsecond=0)
        return str(rounded if abs(rounded - value).total_seconds() <= 0.005 else value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
