"""Turns a column of text into numbers. It refuses rather than guesses."""

import json
import re
import warnings
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from .cells import Cells
from .spelling import CURRENCIES, MISSING, NUMBER, TRUTHS, standard

# A column is checked as one text with a cell on each line, which is many times quicker.
_MISFIT = {mark: re.compile(rf"^(?!(?:{rule})?$)", re.MULTILINE) for mark, rule in NUMBER.items()}
_NINES = [float("9" * size + end) for size in range(2, 9) for end in ("", ".9", ".99", ".999")]
_CODES = np.array([*_NINES[4:], *(-x for x in _NINES), -32767, -32768])


def read_numbers(cells: Cells, name: str) -> Float[np.ndarray, " rows"]:
    """NaN where a value is missing."""
    config, written = cells.config, cells.column(name)
    if cells.grid.uncalculated:
        problem = "the workbook has formulas that were never calculated, and this may be one."
        cells.refuse(name, [not x for x in written], f"{problem} Save it from a spreadsheet.")
    column, scale = _as_lines(written, config.missing or [])
    mark = config.decimal or _decimal_mark(cells, name, column)
    if _MISFIT[mark].search(column):
        misfits = np.array([bool(_MISFIT[mark].match(line)) for line in column.split("\n")])
        _refuse_misfits(cells, name, misfits, column)
    texts = column.translate(str.maketrans(mark, ".", " '’" + ".,".replace(mark, ""))).split("\n")
    numbers = np.array([float(text or "nan") for text in texts])
    cells.refuse(name, np.isinf(numbers), "this is not a number that float64 can hold. Correct it.")
    _check_digits(cells, name, texts, numbers)
    codes = [float(code) for code in config.missing or () if re.fullmatch(r"-?\d+(\.\d*)?", code)]
    return np.where(np.isin(numbers, codes), np.nan, numbers) / scale


def read_values(cells: Cells, name: str) -> Float[np.ndarray, " rows"]:
    """Also NaN for a code such as −999 that is far from every reading, unless `missing = []`."""
    numbers = read_numbers(cells, name)
    coded = np.isin(numbers, _CODES) & (cells.config.missing != [])
    for code in np.unique(numbers[coded]):
        # A price or a count may well be 999, so a positive code must stand out more.
        others = numbers[~coded & ~np.isnan(numbers)] / code
        if (others < 0.5).all() if code < 0 else others.size and others.max() < 0.1:
            warnings.warn(
                f"{cells.place(name, int((numbers == code).argmax()))}: {code:.12g} is read as a "
                "missing value. If it is a reading, set `data.missing = []`.",
                stacklevel=2,
            )
            numbers[numbers == code] = np.nan
    return numbers


def _as_lines(texts: list[str], missing: list[str]) -> tuple[str, int]:
    """Without the column's one currency, or a per cent sign that all have, which gives a scale."""
    swaps = TRUTHS | dict.fromkeys([*MISSING, *(standard(x).strip() for x in missing)], "")
    lines = standard("\0".join(texts)).replace("\n", "\r").split("\0")
    column = "\n".join([swaps.get(line, line) for line in lines])
    if len(signs := [re.escape(sign) for sign in CURRENCIES if sign in column]) == 1:
        return re.sub(rf"(?m)^([+-]?){signs[0]} ?(?=.)|(?<=\d) ?{signs[0]}$", r"\1", column), 1
    if "%" in column and not re.search(r"(?m)[^%\n]$", column):
        return re.sub(r"(?m)(?<=\d) ?%$", "", column), 100
    return column, 1


def _marks_that_fit(column: str) -> list[str]:
    return [mark for mark, misfit in _MISFIT.items() if not misfit.search(column)]


def _decimal_mark(cells: Cells, name: str, column: str) -> str:
    if (first := re.search("[.,]", column)) is None:
        return "."
    # If neither fits, the one that gets further shows the cell that is at fault.
    ends = {x: found.start() if (found := _MISFIT[x].search(column)) else np.inf for x in ".,"}
    if min(ends.values()) < np.inf:
        return max(first[0] + ".,", key=ends.__getitem__)
    if first[0] == "." and cells.grid.delimiter in (",", None):
        return "."
    # Every mark is followed by three digits, as in 1,234. The other columns may tell.
    samples = (_as_lines(cells.column(x, 1000), [])[0] for x in cells.header.names[:20])
    if len(told := {marks[0] for marks in map(_marks_that_fit, samples) if len(marks) == 1}) == 1:
        return told.pop()
    # In a file with semicolons, a point is as likely to separate thousands.
    if first[0] == "." and cells.grid.delimiter != ";":
        return "."
    row = column.count("\n", 0, first.start())
    raise ValueError(
        f"{cells.place(name, row)}: the {first[0]!r} in {cells.column(name)[row]!r} may mark "
        'decimals or thousands. Set `data.decimal` to the file\'s decimal mark, "." or ",".'
    )


def _refuse_misfits(cells: Cells, name: str, wrong: np.ndarray, column: str) -> None:
    texts = np.array(cells.column(name), object)[wrong].tolist()
    words = list(dict.fromkeys([*(cells.config.missing or ()), *texts]))
    remedy = "Write it as a plain number."
    if marks := _marks_that_fit(column):
        remedy = f'Set `data.decimal = "{marks[0]}"`.'
    elif marks := _marks_that_fit(standard(texts[0])):
        remedy = f"The column's decimal mark is {'.,'.replace(marks[0], '')!r}. Correct the cell."
    elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", texts[0]):
        remedy = "Write a negative number with a minus sign before it."
    elif name in cells.config.columns and len(words) <= 10 and not wrong.all():
        listed = json.dumps(words, ensure_ascii=False)
        remedy += f" To read such cells as missing, set `data.missing = {listed}`."
    cells.refuse(name, wrong, f"{texts[0][:40]!r} is not a number. {remedy}")


def _check_digits(cells: Cells, name: str, texts: list[str], numbers: np.ndarray) -> None:
    """Refuses where float64 changes the differences between the values by a thousandth."""
    halves = numbers[~np.isnan(numbers)] / 2
    if not halves.size or np.spacing(abs(halves).max()) < 1e-4 * np.ptp(halves) / len(texts):
        return
    exact = sorted(Decimal(text) for text in set(texts) if text and len(text.partition("e")[2]) < 9)
    errors = [x - Decimal(float(x)) for x in exact]
    # Each of 17 digits or fewer may be a float64 itself, written as shortly as can be.
    is_long = any(x != Decimal(repr(float(x))) for x in exact)
    if is_long and (max(errors) - min(errors)) * 1000 * len(exact) > exact[-1] - exact[0]:
        raise ValueError(
            f"{cells.grid.source}, column {name!r}: the values differ in digits that float64 "
            "cannot hold. Subtract an offset from them, or rescale them, in the file."
        )
