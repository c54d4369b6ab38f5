"""Turns a series into rows, and refuses times that the model would ignore or get wrong."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._core.checks import is_traced, leaf_name
from .._core.context import Context
from .._core.particles import one_particle
from .._core.precision import refuse_rounding, would_round_times
from .._core.series import Times, as_arrays, as_times, float_dtype, make_contexts, series_length
from .._distributions import trees
from .._distributions.tracing import depends_on
from .._feynman_kac.base import Model
from .._feynman_kac.observing import fold, observe
from .._feynman_kac.state_space import AbstractStateSpaceModel, blank_state, draw_state, method_name

# Months differ in length by less than this share.
_UNEVEN = 0.15


def as_rows(
    model: Model, ys: PyTree, inputs: PyTree, times: Times | None, initial_time: ArrayLike | None
) -> tuple[PyTree, Context]:
    """A series' observations and contexts, each with time first."""
    if times is None:
        _check_index(ys)
    ys = as_arrays("ys", ys)
    steps, dtype = series_length("ys", ys), float_dtype(model, ys)
    contexts = make_contexts(steps, times, inputs, dtype, initial_time)
    if times is not None and not is_traced(exact := as_times("times", times, (steps,))):
        row = one_particle((ys, contexts))
        check_spacing(model, np.diff(exact), *row)
        if dtype == np.float32 and would_round_times(np.asarray(exact)):
            check_clock(model, float(np.abs(exact).max()), *row)
    return ys, contexts


def check_spacing(model: Model, steps: np.ndarray, y: PyTree, ctx: Context) -> None:
    """Refuses uneven `steps` if the model never looks. `y` and `ctx` show the shapes of a row."""
    if not (_are_uneven(steps) and steps.min() >= 0) or _reads(model, y, ctx, "time", "dt"):
        return
    raise ValueError(
        f"The steps of `times` range from {steps.min():g} to {steps.max():g}, but "
        f"`{type(model.state_space_model).__name__}` never reads `ctx.dt` or `ctx.time`, so it "
        "would treat them all alike. Use `ctx.dt` in its transition, or give each skipped step a "
        "row of NaN. If the rows do count as evenly spaced, leave `times` out."
    )


def check_clock(model: Model, time: float, y: PyTree, ctx: Context) -> None:
    """For a `time` that float32 rounds. That does no harm to a model that reads only `ctx.dt`."""
    if _reads(model, y, ctx, "time"):
        refuse_rounding("`ctx.time`", time, "which is coarse beside the steps of `times`")


def invalid_times(contexts: Context) -> Bool[Array, "*time"]:
    return ~(jnp.isfinite(contexts.time) & (contexts.dt >= 0))


def _check_index(ys: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(ys):
        if not (hasattr(leaf, "to_numpy") and hasattr(leaf, "index")):
            continue
        index = leaf.index.to_timestamp() if hasattr(leaf.index, "to_timestamp") else leaf.index
        if index.dtype.kind not in "iufMm" or len(index) < 2:
            continue
        steps = np.diff(index.asi8 if index.dtype.kind in "Mm" else index.to_numpy(float))
        is_wrong = _are_uneven(steps)
        if index.dtype.kind == "M" and not index.hasnans:
            days = index.tz_localize(None).to_numpy("datetime64[D]")
            # Business days count as even. Dates that go back are out of order.
            is_wrong &= index.freq is None and any(np.busday_count(days[:-1], days[1:]) != 1)
            is_wrong |= steps.min() < 0
        if is_wrong:
            raise ValueError(
                f"The index of {leaf_name('ys', path)} does not rise in even steps, and the filter "
                "does not read it. Sort the rows by time, and pass `times` as numbers, such as "
                "`(index - index[0]) / pd.Timedelta(days=1)`. If the rows do count as evenly "
                "spaced, pass `.to_numpy()`."
            )


def _are_uneven(steps: np.ndarray) -> bool:
    return bool(steps.size and np.ptp(steps) > _UNEVEN * np.abs(steps).max())


def _reads(model: Model, y: PyTree, ctx: Context, *fields: str) -> bool:
    """Whether the model depends on these fields of its context, as one that is unknown may."""
    inner = getattr(model, "state_space_model", None) if isinstance(model, Model) else None
    if inner is None or not getattr(model, "estimates_likelihood", True):
        return True
    # Such a model has its own, exact test of the steps.
    is_checked = "dt" in fields and inner.needs_unit_steps
    return is_checked or eqx.filter_eval_shape(_trace, inner, y, ctx, fields)


# Under `jit`, so that one trace serves all the series of a data set.
@eqx.filter_jit
def _trace(model: AbstractStateSpaceModel, y: PyTree, ctx: Context, fields: tuple) -> bool:
    def step(value: Array) -> PyTree:
        own = dataclasses.replace(ctx, **dict.fromkeys([*fields, "_time_before"], value))
        x = draw_state(model, blank_state(model, own), own, key := jax.random.key(0))
        if y is None:
            return x, observe(model, x[0], own, None, key)
        seen, method = model.observation(x[0], own), method_name(model, "observation")
        return x, fold(model, x[0], y, own), trees.log_density_present(seen, y, method)

    return any(jax.tree.leaves(depends_on(step, ctx.time)))
