"""Guesses the `[data]` table for a file."""

import itertools
import re
import warnings
from pathlib import Path
from typing import Any

from .cells import Cells, collector_paused, read_cells, read_grids, without_blank_rows
from .clock import GuessedUnitWarning
from .config import DataConfig
from .dates import is_year
from .roles import find_time, find_unnamed_date
from .spelling import is_missing, is_number
from .table import to_series
from .text import plain
from .wide import PARTS, VALUE, find_wide_header

_COUNTER_NAME = re.compile(r"#|(no|nr|num|row|obs|id|index|idx|record|unnamed: 0|rownames)\.?")
_SERIES_NAME = re.compile(r"series|(\w+[ _])?id|subject|patient|site|station|group|run|replicate")


@collector_paused()
def describe(path: Path, **settled: object) -> dict[str, Any]:
    """The keys other than `path` with which the file loads: those `settled`, and guesses.

    It reads the whole file with them, so it raises what `read_series` would.
    """
    validated = lambda keys: DataConfig.model_validate(keys | {"path": str(path)}, context=Path())
    config = validated({"columns": "unknown"} | settled)
    if "columns" not in settled:
        config = config.model_copy(update={"columns": []})
    grids, guess = read_grids(config), dict[str, object]()
    if not {"layout", "columns"} & set(settled) and any(map(find_wide_header, grids)):
        guess["layout"], config = "wide", config.model_copy(update={"layout": "wide"})
    cells, time = read_cells(grids, config), config.time_columns
    if config.time is None and (time := _find_time(cells)):
        guess["time"] = time if len(time) > 1 else time[0]
    filled = without_blank_rows(cells, rows_are_steps=False)
    taken = [*config.names, *time]
    if config.series is None and (series := _find_series(filled, time, taken)):
        guess["series"] = series
        taken.append(series)
    columns = config.columns or [VALUE] * (config.layout == "wide")
    keys = {"columns": columns or _observed_columns(filled, taken, config)} | guess | settled

    # The unit is about to be written down, where the user will see it.
    with warnings.catch_warnings(action="ignore", category=GuessedUnitWarning):
        unit = to_series(cells._replace(config=validated(keys)))[0].time_unit
    return keys if unit is None else keys | {"time_unit": unit}


def _find_time(cells: Cells) -> list[str]:
    if cells.config.layout == "long":
        return find_time(cells, cells.config.names) or find_unnamed_date(cells)
    first, unit = cells.header.names[0], cells.header.names[-2]
    return [*(find_time(cells, [unit, VALUE]) or [first])[:1] * (unit in PARTS), unit]


def _free(cells: Cells, taken: list[str]) -> dict[int, str]:
    used = set(map(plain, taken))
    return {i: name for i, name in enumerate(cells.header.names) if plain(name) not in used}


def _find_series(cells: Cells, time: list[str], taken: list[str]) -> str | None:
    """A column of labels within each of which no time repeats, if times do repeat."""
    rows = cells.body.rows
    times = list(zip(*map(cells.column, time), strict=True))
    if time and len(set(times)) == len(rows):
        return None
    candidates = []
    for index, name in _free(cells, taken).items():
        is_named = bool(_SERIES_NAME.fullmatch(plain(name)))
        is_text = not cells.header.holds_values[index]
        if not (is_named or (time and (is_text or all(map(str.isdigit, cells.sample(index)))))):
            continue
        labels = [row[index].strip() for row in rows]
        count = len(set(labels))
        separates = not time or len(set(zip(labels, times, strict=True))) == len(rows)
        # Counts differ between repeated times too, but do not come in a few long series.
        is_label = is_named or is_text or count * len(set(times)) <= 1.25 * len(rows)
        if is_label and separates and all(labels) and 1 < count <= len(rows) / 2:
            candidates.append((not is_named, not is_text, count, index, name))
    return min(candidates)[-1] if candidates else None


def _observed_columns(cells: Cells, taken: list[str], config: DataConfig) -> list[str]:
    names, counters = [], []
    for index, name in _free(cells, taken).items():
        given = (row[index].strip() for row in cells.body.rows)
        present = (cell for cell in given if not is_missing(cell) and cell not in config.missing)
        sample = [cell for cell, _ in zip(present, range(100), strict=False)]
        if 2 * sum(map(is_number, sample)) > len(sample):
            (counters if _follows_rows(cells, index, sample) else names).append(name)
    names = names or counters
    if not names:
        raise ValueError(
            f"{cells.body.source} has no column of numbers to observe. Its columns seem to be "
            f"{', '.join(repr(name[:40]) for name in cells.header.names[:20])}. Write the "
            "observations as plain numbers, or set `data.time` if they were taken for the time."
        )
    return names


def _follows_rows(cells: Cells, index: int, sample: list[str]) -> bool:
    """Whether the column only counts the rows, or gives their date as a decimal year."""
    names = cells.header.names
    if not all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", cell) for cell in sample):
        return False
    steps = {float(b) - float(a) for a, b in itertools.pairwise(sample)} or {0}
    if not all(map(str.isdecimal, sample)):
        return is_year(sample[0].partition(".")[0]) and max(steps) / 1.2 < min(steps) < 0.6
    # pandas and R write the rows' numbers in a first column without a name.
    if names[index] == "column 1" and "column 2" not in names[1:2]:
        return True
    counts = steps == {1} and int(sample[0]) <= 1 and len(sample) > (3 if index == 0 else 9)
    return counts or (min(steps) > 0 and bool(_COUNTER_NAME.fullmatch(plain(names[index]))))
