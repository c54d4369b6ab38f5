"""Holds many series as one block of rows, and draws each step's batch from it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Key, PRNGKeyArray, PyTree

from .._core.checks import check_count, is_traced, shapes
from .._core.context import Context
from .._core.series import Times, as_arrays, series_length
from .._inference.times import as_rows
from .panel import check_num_series, for_series

Keys = Key[Array, " runs"]


class Series(eqx.Module):
    """One series of observations, together with its own inputs and times.

    To fit a model to several independent series, pass a list of these to [`dsmc.fit`][]. They may
    have different lengths.

    **Arguments:**

    - `ys`, `inputs`, `times`, `initial_time`: as in [`dsmc.smc`][].
    - `states`: true states, for a [`dsmc.SupervisedLoss`][]. They are shaped as the model's state,
        with time as the first axis, and never reach the model. NaN marks an element that is not
        known, and entries of a dict may be left out.
    """

    ys: PyTree
    inputs: PyTree = eqx.field(default=None, kw_only=True)
    times: Times | None = eqx.field(default=None, kw_only=True)
    initial_time: ArrayLike | None = eqx.field(default=None, kw_only=True)
    states: PyTree = eqx.field(default=None, kw_only=True)

    @property
    def arguments(self) -> dict[str, PyTree]:
        """The series as keywords for [`dsmc.smc`][], which leaves out the true states."""
        return {name: value for name, value in vars(self).items() if name != "states"}


class Runs(eqx.Module):
    """Segments of the data to filter, one for each member of a batch.

    A run starts at row `start` of its series. Its rows from `first` up to `last` are scored.
    With `carry_state`, it may go on from what an earlier run `carried`.
    """

    series: Int[Array, "*batch"]
    start: Int[Array, "*batch"]
    first: Int[Array, "*batch"]
    last: Int[Array, "*batch"]
    weight: Float[Array, "*batch"]
    carried: PyTree = None


class Dataset(eqx.Module):
    """Every series end to end, so that only a batch is ever padded."""

    ys: PyTree
    contexts: Context
    states: PyTree
    offsets: Int[Array, " series"]
    lengths: Int[Array, " series"]
    shortest: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)

    def __init__(self, series: Sequence[Series], model: PyTree):
        rows, model = [], for_series(model, 0)
        try:
            rows.extend(rows_of(one, model) for one in series)
        except ValueError as error:
            if len(series) == 1:
                raise
            raise ValueError(f"In series {len(rows)}: {error}") from None
        first, *others = (_layout(*one) for one in rows)
        for index, layout in enumerate(others, 1):
            if layout != first:
                raise ValueError(
                    f"A row of series {index} has shapes {layout}, but one of series 0 has "
                    f"{first}. Series may differ only in length."
                )
        if len({ctx.starts_earlier for _, ctx in rows}) > 1:
            raise ValueError(
                "Only some series have an `initial_time` before their first observation. Give one "
                "to every series, or to none: a first row of NaN at that time does the same."
            )
        lengths = np.array([len(contexts.index) for _, contexts in rows], np.int32)
        ys, contexts = jax.tree.map(lambda *x: np.concatenate(x), *rows)
        # Integer inputs become floats if another series has floats, and may then lose digits.
        as_arrays("inputs", contexts.inputs)
        self.ys, self.contexts = jax.device_put((ys, contexts))
        self.states = jax.device_put(true_states(series, lengths.tolist()))
        self.offsets = jax.device_put(np.cumsum(lengths, dtype=np.int32) - lengths)
        self.lengths = jax.device_put(lengths)
        self.shortest, self.longest = int(lengths.min()), int(lengths.max())

    def cut(
        self, run: Runs, size: int, ragged: bool = False
    ) -> tuple[PyTree, Context, Int[Array, ""] | None, PyTree]:
        """One run's observations, contexts, length if it may need padding, and true states."""
        index = jnp.arange(size, dtype="int32")
        length = jnp.minimum(self.lengths[run.series] - run.start, size)
        rows = self.offsets[run.series] + run.start + jnp.minimum(index, length - 1)
        ys, ctx, states = jax.tree.map(lambda x: x[rows], (self.ys, self.contexts, self.states))
        dt = ctx.dt if ctx.starts_earlier else ctx.dt.at[0].set(0)
        contexts = dataclasses.replace(ctx, index=index, dt=dt)
        return ys, contexts, length if ragged or self.shortest < size else None, states


def count_field(**options: Any) -> Any:
    """`jit` would trace a NumPy integer, and these set shapes."""
    return eqx.field(converter=lambda x: int(x) if isinstance(x, np.integer) else x, **options)


class Batching(eqx.Module):
    """Chooses a step's runs. Their weighted sum counts every row once, on average."""

    batch_size: Any = count_field(default=None)
    window: Any = count_field(default=None)
    burn_in: Any = count_field(default=0)
    carry_state: bool = False

    def check(self, data: Dataset) -> None:
        if self.carry_state and (self.window is None or self.burn_in):
            raise ValueError("`carry_state` needs a `window`, and takes the place of `burn_in`.")
        check_count("burn_in", self.burn_in, 0)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if self.window is not None:
            check_count("window", self.window, self.burn_in + 1)
        elif self.burn_in:
            raise ValueError("`burn_in` is the start of a window. Set `window` too.")
        elif self.size(data) > len(data.lengths):
            raise ValueError(
                f"`batch_size` is {self.batch_size}, but there are only {len(data.lengths)} "
                "series. Lower it, give a list of `dsmc.Series`, or set `window`."
            )

    def size(self, data: Dataset) -> int:
        return self.batch_size or len(data.lengths)

    def rows(self, data: Dataset) -> int:
        return min((self.window or data.longest) + self._overlap(data), data.longest)

    def scored(self, data: Dataset) -> float:
        """About how many rows a step scores."""
        usual = len(data.contexts.index) / len(data.lengths)
        return self.size(data) * min(self.window - self.burn_in if self.window else usual, usual)

    def _overlap(self, data: Dataset) -> int:
        """A run's first row has no transition, so carried particles stand in for that row's."""
        return int(self.carry_state and not data.contexts.starts_earlier)

    def draw(self, data: Dataset, step: Int[ArrayLike, ""], key: PRNGKeyArray) -> Runs:
        """The runs of any step follow from its number alone, so a fit can resume anywhere."""
        if self.window is not None and self.carry_state:
            return self._in_order(data, self.window, step, key)
        if self.window is not None:
            return self._windows(data, self.window, jr.fold_in(key, step))
        count, size = len(data.lengths), self.size(data)
        series = jnp.arange(count, dtype="int32")
        if size < count:
            epoch, batch = jnp.divmod(step, count // size)
            order = jr.permutation(jr.fold_in(key, epoch), series)
            series = jax.lax.dynamic_slice_in_dim(order, batch * size, size)
        zero, weight = jnp.zeros_like(series), jnp.full(size, count / size)
        return Runs(series, zero, zero, data.lengths[series], weight)

    def _in_order(
        self, data: Dataset, window: int, step: Int[ArrayLike, ""], key: PRNGKeyArray
    ) -> Runs:
        """All the windows lie on a ring. The runs go round it, evenly spaced, a window a step."""
        size, overlap = self.size(data), self._overlap(data)
        order = jr.permutation(key, jnp.arange(len(data.lengths), dtype="int32"))
        counts = jnp.maximum(-((overlap - data.lengths[order]) // window), 1)
        ends = jnp.cumsum(counts)
        place = (jnp.arange(size, dtype="int32") * ends[-1] // size + step) % ends[-1]
        which = jnp.searchsorted(ends, place, side="right")
        start, series = window * (place - ends[which] + counts[which]), order[which]
        first, last = overlap * jnp.sign(start), data.lengths[series] - start
        return Runs(series, start, first, last, jnp.full(size, ends[-1] / size))

    def _windows(self, data: Dataset, window: int, key: PRNGKeyArray) -> Runs:
        size, scored = self.size(data), window - self.burn_in
        # The scored part may hang over either end, or the rows there would seldom be seen. Every
        # row is then scored from the same number of places.
        is_long = data.lengths > window
        places = jnp.where(is_long, data.lengths + scored - 1, scored)
        ends = jnp.cumsum(places)
        place = jr.randint(key, (size,), 0, ends[-1], "int32")
        series = jnp.searchsorted(ends, place, side="right")
        is_long, length = is_long[series], data.lengths[series]
        first = place - ends[series] + length
        start = jnp.where(is_long, jnp.clip(first - self.burn_in, 0, length - window), 0)
        first = jnp.where(is_long, first - start, 0)
        last = jnp.where(is_long, first + scored, length)
        return Runs(series, start, first, last, jnp.full(size, ends[-1] / (scored * size)))


def as_series(
    name: str,
    data: PyTree,
    inputs: PyTree = None,
    times: PyTree = None,
    initial_time: ArrayLike | None = None,
) -> list[Series]:
    """Reads bare observations, one `Series`, or a list of them."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    wrapped = [isinstance(item, Series) for item in items]
    if not any(wrapped):
        if len({len(item) for item in items if getattr(item, "ndim", 0)}) > 1:
            raise ValueError(
                f"`{name}` is a list of arrays of unequal lengths. If they are separate series, "
                "wrap each in a `dsmc.Series`."
            )
        return [Series(data, inputs=inputs, times=times, initial_time=initial_time)]
    if not all(wrapped):
        raise TypeError(f"Item {wrapped.index(False)} of `{name}` is not a `dsmc.Series`. Wrap it.")
    if any(x is not None for x in (inputs, times, initial_time)):
        raise ValueError(
            "Give `inputs`, `times` and `initial_time` to each `dsmc.Series`, not beside them."
        )
    return items


def validation_data(validation: PyTree, training: Dataset, model: PyTree) -> Dataset:
    """Refuses held-out data that have lost the inputs or the times of the training data."""
    series = as_series("validation", validation)
    check_num_series(model, len(series))
    data = Dataset(series, model)
    layout, expected = (_layout(one.ys, one.contexts) for one in (data, training))
    if layout != expected:
        raise ValueError(
            f"A row of `validation` has shapes {layout}, but one of the training data has "
            f"{expected}. To give it inputs, wrap it in a `dsmc.Series`."
        )
    steps = np.asarray(training.contexts.dt)[np.asarray(training.contexts.index) > 0]
    if any(one.times is None for one in series) and not np.allclose(steps, 1, rtol=1e-4):
        raise ValueError(
            "`validation` has no times, so it would be scored at time steps of 1, but those of the "
            f"training data range from {steps.min():g} to {steps.max():g}. Pass "
            "`validation=dsmc.Series(ys, times=...)`."
        )
    if training.contexts.starts_earlier and any(one.initial_time is None for one in series):
        raise ValueError(
            "The training data have an `initial_time`, but `validation` has none. Pass "
            "`validation=dsmc.Series(ys, times=..., initial_time=...)`."
        )
    return data


def rows_of(series: Series, model: PyTree) -> tuple[PyTree, Context]:
    return as_rows(model, series.ys, series.inputs, series.times, series.initial_time)


def true_states(series: Sequence[Series], lengths: Sequence[int]) -> PyTree:
    """Those of all the series end to end, with NaN for a series or an entry that has none."""

    def join(parts: list[PyTree]) -> PyTree:
        given = [part for part in parts if part is not None]
        if not given:
            return None
        if all(isinstance(part, Mapping) for part in given):
            names = {name for part in given for name in part}
            return {name: join([part and part.get(name) for part in parts]) for name in names}
        if any(shapes(part, 1) != shapes(given[0], 1) for part in given):
            raise ValueError("The `states` of the series differ in shape. Give them all one shape.")
        blank = lambda n: jax.tree.map(lambda x: np.full((n, *x.shape[1:]), np.nan), given[0])
        whole = [blank(n) if part is None else part for part, n in zip(parts, lengths, strict=True)]
        xp = jnp if any(map(is_traced, jax.tree.leaves(given))) else np
        return jax.tree.map(lambda *x: xp.concatenate([xp.asarray(a, float) for a in x]), *whole)

    parts = [as_arrays("states", one.states, is_series=False) for one in series]
    for part, length in zip(parts, lengths, strict=True):
        series_length("states", part, length)
    return join(parts)


def _layout(ys: PyTree, contexts: Context) -> dict[str, PyTree]:
    return {"ys": shapes(ys, 1), "inputs": shapes(contexts.inputs, 1)}
