"""Finds the table in a data file, and gives the cells of its columns as text."""

import difflib
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .body import Rows, read_body
from .config import DataConfig
from .grids import Grid
from .header import PARTS, Header, find_header, find_periods, find_wide_header, is_blank
from .spelling import is_missing, is_value
from .text import check_size, plain

VALUE = "value"


class Cells(NamedTuple):
    """`positions` are those of the columns with each `plain` name."""

    grid: Grid
    header: Header
    positions: dict[str, list[int]]
    rows: Rows
    config: DataConfig

    def column(self, name: str, size: int | None = None) -> list[str]:
        """With a `size`, only the first cells, which are enough to tell what the column holds."""
        index, *others = self.positions[plain(name)]
        if others and size is None:
            raise ValueError(f"{self.grid.source} has more than one column {name!r}. Rename one.")
        return [row[index].strip() for _, row in self.rows[:size] if row]

    def free(self, taken: list[str]) -> list[str]:
        used = set(map(plain, taken))
        return [name for name in self.header.names if plain(name) not in used]

    def place(self, name: str, row: int) -> str:
        return f"{self.grid.place(self.rows[row][0])}, column {name!r}"

    def refuse(self, name: str, wrong: ArrayLike, problem: str) -> None:
        """If any row is `wrong`. The advice covers them all, so following it does not move on."""
        if rows := np.flatnonzero(wrong).tolist():
            lines = [self.rows[row][0] for row in rows]
            skipping = self.config.skipping(lines) * (len(rows) < len(self.rows))
            raise ValueError(f"{self.place(name, rows[0])}: {problem}{skipping}")

    def require(self, name: str, missing: ArrayLike) -> None:
        rule = "only an observation may be missing, or an input where the observations are."
        self.refuse(name, missing, f"{rule} Fill the cell in.")

    def without_blank_rows(self, rows_are_steps: bool = False) -> "Cells":
        """Where nothing but their order times the rows, a blank one may be a missing value."""
        if rows_are_steps and self.config.blank_rows == "missing":
            width = len(self.header.names)
            return self._replace(rows=[(line, row or [""] * width) for line, row in self.rows])
        if rows_are_steps and self.config.blank_rows is None:
            for line in (line for line, row in self.rows if row and is_blank(row)):
                raise ValueError(
                    f"{self.grid.place(line)} is blank, which may or may not be a missing "
                    'observation. Set `data.blank_rows` to "missing" or "skip".'
                )
        return self._replace(rows=[x for x in self.rows if not is_blank(x[1])])


def read_cells(grids: list[Grid], config: DataConfig) -> Cells:
    """Blank rows are still among them."""
    path, names = config.path, config.names
    for grid in grids:
        check_size(path, max(map(len, grid.rows.values()), default=0), "columns")
    if config.layout == "long":
        found = [(grid, find_header(grid, names), None) for grid in grids]
    elif not (found := [_stack(x, top, config) for x in grids if (top := find_wide_header(x))]):
        raise ValueError(f'{path} has no header of times. Set `data.layout = "long"`.')
    found = [x for x in found if any(x[1].holds_values)] or found
    if len(having := [grid.source for grid, header, _ in found if header.has(names)]) > 1:
        sheets = " and ".join(source.partition(", sheet ")[2] for source in having)
        raise ValueError(f"{path} has tables on the sheets {sheets}. Set `data.sheet`.")
    wanted = set(map(plain, names))
    grid, header, rows = max(found, key=lambda x: len(wanted.intersection(map(plain, x[1].names))))
    if not header.names:
        raise ValueError(f"{path} is empty. It needs a header and at least one row of data.")
    positions: dict[str, list[int]] = {}
    for index, name in enumerate(header.names):
        positions.setdefault(plain(name), []).append(index)
    for name in (name for name in names if plain(name) not in positions):
        is_wide = name == VALUE and find_wide_header(grid) is not None
        close = difflib.get_close_matches(plain(name), positions, 1)
        raise ValueError(
            f"{grid.source} has no column {name!r}. {listing(header)}"
            + "".join(f" Did you mean {other!r}?" for other in close)
            + ' If the times run along the header, set `data.layout = "wide"`.' * is_wide
        )
    rows = read_body(grid, header, config) if rows is None else rows
    return Cells(grid, header, positions, rows, config)


def listing(header: Header) -> str:
    return f"Its columns seem to be {', '.join(repr(name[:40]) for name in header.names[:20])}."


def _stack(grid: Grid, header: Header, config: DataConfig) -> tuple[Grid, Header, Rows]:
    """A wide table's other columns, then one of the header's times, then one of their cells."""
    body, (unit, columns) = read_body(grid, header, config), find_periods(header.names)
    others = [i for i, is_time in enumerate(header.holds_values) if not is_time]
    clashes = lambda i: plain(header.names[i]) in (unit, VALUE)
    names = [f"column {i + 1}" if clashes(i) else header.names[i] for i in others]
    rows = [
        (line, [*(row[i] for i in others), header.names[j], row[j]])
        for line, row in body
        if not is_blank(row) and (unit in PARTS or not all(is_missing(row[j]) for j in columns))
        for j in columns
    ]
    # The rest of the last year is empty only because the table is a rectangle.
    while unit in PARTS and len(rows) > 1 and is_missing(rows[-1][1][-1]):
        rows.pop()
    holds = [any(is_value(row[i]) for _, row in body[:50] if row) for i in others]
    return grid, Header(header.line, [*names, unit, VALUE], [*holds, True, True]), rows
