"""Reads an array that NumPy has saved."""

import io
import math

import numpy as np
from numpy.lib import format as npy

from .config import DataConfig
from .grid import Grid, as_text
from .limits import check_shape


def read_array(content: bytes, config: DataConfig) -> Grid:
    """Rows are steps. The fields of a structured array name its columns."""
    shape, dtype = _read_header(content, config)
    fields = [dtype[name] for name in dtype.names or ()] or [dtype]
    if len(shape) not in ((1,) if dtype.names else (1, 2)) or not math.prod(shape):
        raise ValueError(
            f"{config.path} has shape {shape}. Save an array of shape (steps,) or (steps, columns)."
        )
    if any(field.kind not in "biufMSU" for field in fields):
        raise ValueError(f"{config.path} has dtype {dtype}. Save real numbers, dates or strings.")
    check_shape(config.path, shape[0], math.prod(shape) * len(fields))
    if len(content) < math.prod(shape) * dtype.itemsize:
        raise _damaged(config)
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError:
        raise _damaged(config) from None
    columns = [array[name] for name in dtype.names or ()] or array.reshape(shape[0], -1).T
    texts = [
        [as_text(x, config.decimal) for x in (c.astype(str) if c.dtype.kind == "M" else c).tolist()]
        for c in columns
    ]
    header = list(dtype.names or (f"column {number + 1}" for number in range(len(texts))))
    rows = [header, *map(list, zip(*texts, strict=True))]
    return Grid(str(config.path), rows, list(range(len(rows))))


def _read_header(content: bytes, config: DataConfig) -> tuple[tuple[int, ...], np.dtype]:
    file = io.BytesIO(content)
    try:
        is_first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = read(file)
    except ValueError:
        raise _damaged(config) from None
    return shape, dtype


def _damaged(config: DataConfig) -> ValueError:
    return ValueError(f"{config.path} is damaged or cut short. Save it again with `numpy.save`.")
