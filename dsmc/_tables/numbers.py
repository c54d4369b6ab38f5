"""Turns a column of text into numbers. It refuses rather than guesses."""

import re
import warnings

import numpy as np
from jaxtyping import Float

from .cells import Cells
from .config import DataConfig
from .spelling import CURRENCIES, MISSING, NUMBER, TRUTHS, standard

# A column is checked as one text with a cell on each line, which is many times quicker.
_MISFIT = {mark: re.compile(rf"^(?!(?:{rule})?$)", re.MULTILINE) for mark, rule in NUMBER.items()}
_MOST_COLUMNS_ASKED = 20
_CODES = (-99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)


def read_numbers(cells: Cells, name: str, config: DataConfig) -> Float[np.ndarray, " rows"]:
    """NaN where a value is missing."""
    texts = cells.column(name)
    column, scale = _without_signs(_as_lines(texts, config))
    mark = config.decimal or _decimal_mark(cells, name, column, config)
    if misfit := _MISFIT[mark].search(column):
        raise _not_a_number(cells, name, column.count("\n", 0, misfit.start()), mark)
    plain = column.translate(str.maketrans(mark, ".", " '’" + ".,".replace(mark, "")))
    numbers = np.array([float(text or "nan") for text in plain.split("\n")])
    if np.isinf(numbers).any():
        raise _not_a_number(cells, name, int(np.isinf(numbers).argmax()), mark)
    codes = [float(code) for code in config.missing if re.fullmatch(r"-?\d+(\.\d*)?", code)]
    numbers[np.isin(numbers, codes)] = np.nan
    if not config.missing:
        _warn_of_codes(cells, name, numbers)
    return numbers / scale


def read_complete(cells: Cells, name: str, config: DataConfig) -> Float[np.ndarray, " rows"]:
    numbers = read_numbers(cells, name, config)
    if np.isnan(numbers).any():
        raise missing_cell(cells, name, int(np.isnan(numbers).argmax()))
    return numbers


def missing_cell(cells: Cells, name: str, row: int) -> ValueError:
    return ValueError(
        f"{cells.place(name, row)}: only an observation may be missing. Fill the cell in, or set "
        f"`data.skip_lines = [{cells.body.lines[row]}]`."
    )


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


def _decimal_mark(cells: Cells, name: str, column: str, config: DataConfig) -> str:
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
    samples = (_as_lines(cells.sample(index), config) for index in asked)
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


def _not_a_number(cells: Cells, name: str, row: int, mark: str) -> ValueError:
    text = cells.column(name)[row]
    if _marks_that_fit(standard(text)) == [".,".replace(mark, "")]:
        remedy = f"The column's decimal mark is {mark!r}. Correct the cell, or set `data.decimal`."
    elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
        remedy = "Write a negative number with a minus sign before it."
    else:
        remedy = (
            "Correct it, list it in `data.missing` if it means a missing value, or set "
            f"`data.skip_lines = [{cells.body.lines[row]}]` if the row is not data."
        )
    return ValueError(f"{cells.place(name, row)}: {text[:40]!r} is not a number. {remedy}")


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
