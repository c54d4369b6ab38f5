"""Turns users' observations, inputs and times into arrays with time first."""

from collections.abc import Sequence
from numbers import Number
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, Real

from .checks import is_traced, leaf_name
from .context import Context
from .errors import FilterError
from .precision import check_range, check_rounded_times, check_series
from .results import RESULTS


@runtime_checkable
class SupportsArray(Protocol):
    """Such as a pandas `Series` or `Index`."""

    def __array__(self) -> np.ndarray: ...


Numbers = ArrayLike | Sequence | SupportsArray
Times = Numbers


def as_arrays(name: str, tree: PyTree, *, is_series: bool = True) -> PyTree:
    """Converts NumPy arrays, lists of numbers and pandas objects. Masked entries become NaN.

    Integers beyond JAX's become floats. Data with too many digits for float32 are refused.
    """

    def convert(path: tuple, leaf: PyTree) -> Array:
        if is_traced(leaf):
            return leaf
        try:
            values = leaf if isinstance(leaf, jax.Array) else _as_numpy(leaf)
            with np.errstate(over="ignore"):
                array = _on_device(values)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{leaf_name(name, path)} is not an array of numbers ({error}). "
                "Convert it to one, with NaN for a missing value."
            ) from None
        # Inputs reach the model as they are, but a density takes its observation as a float.
        observed = name != "inputs"
        rounded = observed or (values.dtype != array.dtype and eqx.is_inexact_array(array))
        is_local = getattr(values, "is_fully_addressable", True)
        if rounded and is_local and array.dtype.kind in "fiu" and float_dtype(array) == np.float32:
            values = np.asarray(values, np.float32 if values.dtype == np.float32 else float)
            check_range(leaf_name(name, path), values)
            if is_series and values.ndim and values.size:
                check_series(leaf_name(name, path), values, noisy=observed)
        return array

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_list_of_numbers)


def _on_device(values: Array | np.ndarray) -> Array:
    """`jnp.asarray` compiles a program for each shape, which adds up over many series."""
    return jax.device_put(values.copy()) if isinstance(values, np.ndarray) else values


def _as_numpy(leaf: PyTree) -> np.ndarray:
    if np.ma.isMaskedArray(leaf):
        leaf = np.ma.filled(leaf.astype(float), np.nan)
    elif hasattr(leaf, "to_numpy") and np.asarray(leaf).dtype == object:
        leaf = leaf.to_numpy(dtype=float, na_value=np.nan)
    array = np.asarray(leaf)
    integers = array.dtype.kind in "iu"
    wraps = integers and np.any(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) != array)
    return array.astype(float) if wraps or array.dtype == object else array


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


def make_contexts(
    length: int,
    times: Times | None,
    inputs: PyTree,
    dtype: np.dtype,
    initial_time: ArrayLike | None = None,
) -> Context:
    """The contexts of steps 0 to `length` - 1, stacked with time first."""
    inputs = as_arrays("inputs", inputs)
    series_length("inputs", inputs, length)
    times = as_times("times", np.arange(length) if times is None else times, (length,))
    # NumPy takes the differences where it can: float32 cannot tell Unix times a minute apart.
    xp: Any = jnp if is_traced(times) else np
    dt = xp.diff(times, prepend=times[:1]).astype(dtype)
    if xp is np and times.dtype == np.float32:
        check_rounded_times(np.asarray(times))
    lead = None if initial_time is None else lead_time(initial_time, times[0])
    if lead is not None:
        xp = jnp if is_traced(lead) else xp
        dt = xp.concatenate([xp.asarray(lead, dtype)[None], dt[1:]])
    index = _on_device(np.arange(length, dtype=np.int32))
    first = times[0] if lead is None else xp.asarray(initial_time)
    before = xp.concatenate([first.astype(dtype)[None], times[:-1].astype(dtype)])
    time, dt, before = map(_on_device, (times.astype(dtype), dt, before))
    return Context(index, time, dt, inputs, starts_earlier=lead is not None, _time_before=before)


def as_times(name: str, times: Times, shape: tuple[int, ...]) -> Real[Array | np.ndarray, "..."]:
    """A NumPy array in the precision given, unless it is traced."""
    times = jnp.asarray(times) if any(map(is_traced, jax.tree.leaves(times))) else np.asarray(times)
    if times.dtype.kind not in "iuf":
        raise ValueError(
            f"`{name}` has dtype {times.dtype}. Convert it to numbers in the model's unit of time, "
            "such as `(dates - dates[0]) / np.timedelta64(1, 'D')`."
        )
    if times.shape != shape:
        meaning = "one time for each step" if shape else "one number"
        raise ValueError(f"`{name}` has shape {times.shape}; expected {shape}, {meaning}.")
    return times.astype(int) if times.dtype.kind in "iu" else times


def lead_time(initial_time: ArrayLike, first: ArrayLike) -> ArrayLike | None:
    """The time from the initial state to the first observation, or `None` if there is none."""
    start = as_times("initial_time", initial_time, ())
    if is_traced(start) or is_traced(first):
        return jnp.asarray(first, float) - jnp.asarray(start, float)
    first = np.asarray(first)
    # A time that is already rounded is compared with one that is rounded alike.
    if np.float32 in (start.dtype, first.dtype) and np.float32(start) == np.float32(first):
        return None
    if not -np.inf < start <= first:
        raise FilterError(
            f"`initial_time` is {start}, but must be finite and no later than the first time, "
            f"{first}. Without `times`, the first time is 0.",
            result=RESULTS.invalid_time,
            step=0,
        )
    return first - start if start < first else None
