"""Turns users' observations, inputs and times into arrays with time first."""

from collections.abc import Sequence
from numbers import Number
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, Real

from .checks import leaf_name
from .context import Context


@runtime_checkable
class SupportsArray(Protocol):
    """Such as a pandas `Series` or `Index`."""

    def __array__(self) -> np.ndarray: ...


Numbers = ArrayLike | Sequence | SupportsArray
Times = Numbers


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Converts NumPy arrays, lists of numbers and pandas objects. Masked entries become NaN."""

    def convert(path: tuple, leaf: PyTree) -> Array:
        if isinstance(leaf, jax.Array):
            return leaf
        try:
            if np.ma.isMaskedArray(leaf):
                leaf = np.ma.filled(leaf.astype(float), np.nan)
            elif hasattr(leaf, "to_numpy") and np.asarray(leaf).dtype == object:
                leaf = leaf.to_numpy(dtype=float, na_value=np.nan)
            array = np.asarray(leaf)
            return jnp.asarray(array.astype(float) if array.dtype == object else array)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{leaf_name(name, path)} is not an array of numbers ({error}). "
                "Convert it to one, with NaN for a missing value."
            ) from None

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_list_of_numbers)


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list | tuple) and all(
        item is None or isinstance(item, Number) or _is_list_of_numbers(item) for item in node
    )


def series_length(name: str, tree: PyTree, expected: int | None = None) -> int:
    """The length of the first axis, which every leaf must share, and which must be `expected`."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if leaf.ndim == 0:
            raise ValueError(f"{leaf_name(name, path)} is a scalar. Give it a leading time axis.")
        expected = len(leaf) if expected is None else expected
        if len(leaf) != expected:
            raise ValueError(
                f"{leaf_name(name, path)} has {len(leaf)} rows, but the series has {expected} "
                "steps. Give one row for each step, with time as the first axis."
            )
    if not expected:
        raise ValueError(f"`{name}` is empty. Give at least one observation.")
    return expected


def float_dtype(*trees: PyTree) -> np.dtype:
    """The widest float type of the arrays in `trees`, or JAX's default if there is none."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(trees) if eqx.is_inexact_array(leaf)]
    widest = max([np.dtype("float32"), *dtypes], key=lambda d: d.itemsize) if dtypes else float
    return jax.dtypes.canonicalize_dtype(widest)


def make_contexts(length: int, times: Times | None, inputs: PyTree, dtype: np.dtype) -> Context:
    """The contexts of steps 0 to `length` - 1, stacked with time first."""
    inputs = as_arrays("inputs", inputs)
    series_length("inputs", inputs, length)
    time, dt = _times_and_steps(np.arange(length) if times is None else times, length)
    index = jnp.asarray(np.arange(length, dtype=np.int32))
    return Context(index, jnp.asarray(time, dtype), jnp.asarray(dt, dtype), inputs)


def _times_and_steps(times: Times, length: int) -> tuple[Real[Array | np.ndarray, " time"], ...]:
    # NumPy takes the differences where it can: float32 cannot tell Unix times a minute apart.
    xp = jnp if isinstance(times, jax.Array) else np
    times = xp.asarray(times)
    if times.dtype.kind not in "iuf":
        raise ValueError(
            f"`times` has dtype {times.dtype}. Convert it to numbers in the model's unit of time, "
            "such as `(dates - dates[0]) / np.timedelta64(1, 'D')`."
        )
    if times.shape != (length,):
        raise ValueError(
            f"`times` has shape {times.shape}; expected ({length},), one time for each step."
        )
    if times.dtype.kind == "u":
        times = times.astype(int)
    return times, xp.diff(times, prepend=times[:1])  # pyright: ignore[reportArgumentType]
