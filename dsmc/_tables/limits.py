"""How large a file may be. Each limit is checked before the memory that it guards is used."""

from pathlib import Path

MAX_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 1024 * 2**20
MAX_ROWS = 10_000_000
MAX_CELLS = 50_000_000

REMEDY = "Keep only the rows and columns that the model needs."


def read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        # A pipe has no size to ask for, so the read has a limit too.
        content = None if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    if content is None or len(content) > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES // 2**20} MiB. {REMEDY}")
    return content


def check_shape(path: Path, rows: int, cells: int) -> None:
    for count, limit, what in (rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells"):
        if count > limit:
            raise ValueError(f"{path} has {count:,} {what}, over the limit of {limit:,}. {REMEDY}")
