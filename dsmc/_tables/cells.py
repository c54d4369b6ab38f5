"""Opens a data file of any kind, and gives the cells of its columns as text."""

import contextlib
import difflib
import gc
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .array import read_array
from .body import read_body
from .config import DataConfig
from .delimited import read_delimited
from .grid import Grid, is_blank
from .header import Header, find_header
from .limits import read_bytes
from .text import plain
from .wide import VALUE, find_wide_header, stack
from .workbook import read_workbook

_SAMPLE_ROWS = 1000


class Cells(NamedTuple):
    header: Header
    body: Grid
    config: DataConfig

    def position(self, name: str) -> int:
        found = [i for i, other in enumerate(self.header.names) if plain(other) == plain(name)]
        if len(found) > 1:
            raise ValueError(f"{self.body.source} has more than one column {name!r}. Rename one.")
        return found[0]

    def column(self, name: str) -> list[str]:
        index = self.position(name)
        return [row[index].strip() for row in self.body.rows]

    def sample(self, index: int) -> list[str]:
        """A column's first cells, which are enough to tell what it holds."""
        return [row[index].strip() for row in self.body.rows[:_SAMPLE_ROWS] if row]

    def place(self, name: str, row: int) -> str:
        return f"{self.body.place(self.body.lines[row])}, column {name!r}"

    def skipping(self, rows: list[int]) -> str:
        return self.config.skipping([self.body.lines[row] for row in rows])

    def require(self, name: str, missing: ArrayLike) -> None:
        if rows := np.flatnonzero(missing).tolist():
            raise ValueError(
                f"{self.place(name, rows[0])}: only an observation may be missing, or an input "
                f"where the observations are. Fill the cell in.{self.skipping(rows)}"
            )


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Rows hold no cycles, and searching a million of them for some doubles the time to read."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def read_cells(grids: list[Grid], config: DataConfig) -> Cells:
    """Blank rows are still among them."""
    if not (is_wide := config.layout == "wide"):
        found = [(grid, find_header(grid, config.names)) for grid in grids]
    elif not (found := [stack(x, top, config) for x in grids if (top := find_wide_header(x))]):
        raise ValueError(f'{config.path} has no header of times. Set `data.layout = "long"`.')
    tables = [(grid, header) for grid, header in found if any(header.holds_values)] or found
    having = [(grid, header) for grid, header in tables if header.has(config.names)]
    if len(having) > 1:
        sheets = " and ".join(grid.source.partition(", sheet ")[2] for grid, _ in having)
        raise ValueError(f"{config.path} has tables on the sheets {sheets}. Set `data.sheet`.")
    if not tables or not tables[0][1].names:
        raise ValueError(f"{config.path} is empty. It needs a header and at least one row of data.")
    if not having:
        count = lambda table: sum(table[1].has([name]) for name in config.names)
        raise _no_column(*max(tables, key=count), config.names)
    grid, header = having[0]
    return Cells(header, grid if is_wide else read_body(grid, header, config), config)


def without_blank_rows(cells: Cells, rows_are_steps: bool) -> Cells:
    """Where nothing but their order times the rows, a blank one may be a missing observation."""
    body, config, width = cells.body, cells.config, len(cells.header.names)
    blank = {index for index, row in enumerate(body.rows) if is_blank(row)}
    if not blank:
        return cells
    doubtful = {index for index in blank if body.rows[index]} if rows_are_steps else set()
    if doubtful and config.blank_rows is None:
        raise ValueError(
            f"{body.place(body.lines[min(doubtful)])} is blank, which may or may not be a missing "
            'observation. Set `data.blank_rows` to "missing" or "skip".'
        )
    if rows_are_steps and config.blank_rows == "missing":
        return cells._replace(body=body._replace(rows=[row or [""] * width for row in body.rows]))
    kept = [index for index in range(len(body.rows)) if index not in blank]
    rows, lines = [body.rows[i] for i in kept], [body.lines[i] for i in kept]
    return cells._replace(body=body._replace(rows=rows, lines=lines))


def read_grids(config: DataConfig) -> list[Grid]:
    # A file's first bytes say what it is more reliably than its name does.
    content = read_bytes(config.path)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, config)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{config.path} is an old xls workbook, or has a password. Save it as plain xlsx."
        )
    read = read_array if content.startswith(b"\x93NUMPY") else read_delimited
    return [read(content, config)]


def _no_column(grid: Grid, header: Header, names: list[str]) -> ValueError:
    name = next(name for name in names if not header.has([name]))
    is_wide = name == VALUE and find_wide_header(grid) is not None
    close = difflib.get_close_matches(plain(name), map(plain, header.names), 1)
    return ValueError(
        f"{grid.source} has no column {name!r}. Its columns seem to be "
        f"{', '.join(repr(other[:40]) for other in header.names[:20])}."
        + "".join(f" Did you mean {other!r}?" for other in close)
        + ' If the times run along the header, set `data.layout = "wide"`.' * is_wide
    )
