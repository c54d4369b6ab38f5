"""Turns a column of text into numbers. It refuses rather than guesses."""

import json
import re
import warnings
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from .cells import Cells
from .config import DataConfig
from .spelling import CURRENCIES, MISSING, NUMBER, TRUTHS, standard

# A column is checked as one text with a cell on each line, which is many times quicker.
_MISFIT = {mark: re.compile(rf"^(?!(?:{rule})?$)", re.MULTILINE) for mark, rule in NUMBER.items()}
_MOST_COLUMNS_ASKED = 20
_CODES = (-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)


def read_numbers(cells: Cells, name: str) -> Float[np.ndarray, " rows"]:
    """NaN where a value is missing."""
    config = cells.config
    column, scale = _without_signs(_as_lines(cells.column(name), config))
    mark = config.decimal or _decimal_mark(cells, name, column)
    if _MISFIT[mark].search(column):
        misfits = [bool(_MISFIT[mark].match(line)) for line in column.split("\n")]
        raise _not_a_number(cells, name, np.flatnonzero(misfits).tolist(), column)
    texts = column.translate(str.maketrans(mark, ".", " '’" + ".,".replace(mark, ""))).split("\n")
    numbers = np.array([float(text or "nan") for text in texts])
    if rows := np.flatnonzero(np.isinf(numbers)).tolist():
        raise _not_a_number(cells, name, rows, "")
    _warn_of_lost_digits(cells, name, texts, numbers)
    codes = [float(code) for code in config.missing if re.fullmatch(r"-?\d+(\.\d*)?", code)]
    numbers[np.isin(numbers, codes)] = np.nan
    if not config.missing:
        _warn_of_codes(cells, name, numbers)
    return numbers / scale


def _as_lines(texts: list[str], config: DataConfig) -> str:
    swaps = TRUTHS | dict.fromkeys([*MISSING, *(standard(x).strip() for x in config.missing)], "")
    lines = standard("\0".join(texts)).replace("\n", "\r").split("\0")
    return "\n".join([swaps.get(line, line) for line in lines])


def _without_signs(column: str) -> tuple[str, int]:
    """Drops the one currency of a column, or a per cent sign that each of its numbers has."""
    currencies = [sign for sign in CURRENCIES if sign in column]
    if len(currencies) == 1:
        sign = re.escape(currencies[0])
        return re.sub(rf"(?m)^([+-]?){sign} ?(?=.)|(?<=\d) ?{sign}$", r"\1", column), 1
    if "%" in column and not re.search(r"(?m)[^%\n]$", column):
        return re.sub(r"(?m)(?<=\d) ?%$", "", column), 100
    return column, 1


def _marks_that_fit(column: str) -> list[str]:
    return [mark for mark, misfit in _MISFIT.items() if not misfit.search(column)]


def _decimal_mark(cells: Cells, name: str, column: str) -> str:
    first = re.search("[.,]", column)
    if first is None:
        return "."
    other = ".,".replace(first[0], "")
    if other not in column and _MISFIT[other].search(column):
        return first[0]
    misfits = {mark: misfit.search(column) for mark, misfit in _MISFIT.items()}
    if any(misfits.values()):
        # If neither fits, the one that gets further shows the cell that is at fault.
        reach = {mark: found.start() if found else len(column) for mark, found in misfits.items()}
        return max(reach, key=reach.__getitem__)
    if first[0] == "." and cells.body.delimiter in (",", None):
        return "."
    # Every mark is followed by three digits, as in 1,234. The other columns may tell.
    asked = range(min(len(cells.header.names), _MOST_COLUMNS_ASKED))
    samples = (_as_lines(cells.sample(index), cells.config) for index in asked)
    told = {marks[0] for marks in map(_marks_that_fit, samples) if len(marks) == 1}
    if len(told) == 1:
        return told.pop()
    # In a file with semicolons, a point is as likely to separate thousands.
    if first[0] == "." and cells.body.delimiter != ";":
        return "."
    row = column.count("\n", 0, first.start())
    raise ValueError(
        f"{cells.place(name, row)}: the {'point' if first[0] == '.' else 'comma'} in "
        f"{cells.column(name)[row]!r} may mark decimals or thousands. Set `data.decimal` to the "
        'file\'s decimal mark, "." or ",".'
    )


def _not_a_number(cells: Cells, name: str, rows: list[int], column: str) -> ValueError:
    """The advice covers all the `rows` at fault, so that following it does not just move on."""
    texts, config = cells.column(name), cells.config
    text, words = texts[rows[0]], list(dict.fromkeys([*config.missing, *(texts[i] for i in rows)]))
    if len(marks := _marks_that_fit(column)) == 1:
        remedy = f'Set `data.decimal = "{marks[0]}"`.'
    elif marks := _marks_that_fit(standard(text)) * bool(column):
        remedy = f"The column's decimal mark is {'.,'.replace(marks[0], '')!r}. Correct the cell."
    elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
        remedy = "Write a negative number with a minus sign before it."
    else:
        remedy = "Write it as a plain number." + cells.skipping(rows)
        if name in config.columns and len(words) <= 10 and len(rows) < len(texts):
            listed = json.dumps(words, ensure_ascii=False)
            remedy += f" To read such cells as missing, set `data.missing = {listed}`."
    return ValueError(f"{cells.place(name, rows[0])}: {text[:40]!r} is not a number. {remedy}")


def _warn_of_lost_digits(cells: Cells, name: str, texts: list[str], numbers: np.ndarray) -> None:
    """Where float64 changes the differences between the values by a thousandth."""
    distinct = np.unique(numbers[~np.isnan(numbers)]) / 2
    if not distinct.size or np.spacing(abs(distinct).max()) < 1e-4 * np.ptp(distinct) / len(texts):
        return
    exact = sorted(Decimal(text) for text in set(texts) if text and len(text.partition("e")[2]) < 9)
    errors = [x - Decimal(float(x)) for x in exact]
    if len(exact) > 1 and (max(errors) - min(errors)) * 1000 * len(exact) > exact[-1] - exact[0]:
        warnings.warn(
            f"{cells.body.source}, column {name!r}: the values differ in digits that float64 "
            "cannot hold. Subtract an offset from them, or rescale them, in the file.",
            stacklevel=2,
        )


def _warn_of_codes(cells: Cells, name: str, numbers: np.ndarray) -> None:
    coded = np.isin(numbers, _CODES)
    if coded.any():
        row = int(coded.argmax())
        if not (numbers[~coded] < numbers[row] / 2).any():
            warnings.warn(
                f"{cells.place(name, row)}: {numbers[row]:g} is read as a number. If it means a "
                f"missing value, set `data.missing = [{numbers[row]:g}]`.",
                stacklevel=2,
            )
