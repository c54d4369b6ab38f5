"""Writes a table that a spreadsheet can safely open."""

import re
from pathlib import Path

import pandas as pd

from ..._training.storage.atomic import write_atomically

# Where a formula could start. A spreadsheet may be set to split cells at semicolons or tabs.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")
# Labels that a spreadsheet would spoil by reading them as a number or a date.
_CODE = re.compile(r"0\d+|\d{16,}|\d+[eE]\d+|\d\d?[-/]\d\d?")


def write_table(path: Path, frame: pd.DataFrame) -> None:
    """Writes the columns as CSV, without the index. A failure leaves any earlier file whole."""
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            column = frame.iloc[:, position].astype(object)
            safe.isetitem(position, column.map({x: _as_text(x) for x in column.unique()}).array)
    header = [str(_as_text(name)) for name in frame.columns]
    text = safe.to_csv(index=False, header=header, lineterminator="\r\n")
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(value: object) -> object:
    if not isinstance(value, str):
        return value
    return f"'{value}" if _CODE.fullmatch(value) else _FORMULA.sub(r"\1'", value)
