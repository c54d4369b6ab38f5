"""Filters one observation at a time."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, is_eager, is_traced, typechecked
from .._core.context import Context
from .._core.results import RESULTS
from .._core.series import as_arrays, as_times, float_dtype, lead_time
from .._feynman_kac.base import Model
from .._resampling.base import AbstractResampler
from .crossing import check_step
from .digits import add_compensated, check_observation_digits, clock_is_coarse
from .filter import advance, reported, start
from .replay import explain
from .settings import Filter
from .state import FilterState
from .times import check_clock
from .whole_numbers import report, whole_numbers_at_risk


class ParticleFilter(Filter):
    """A particle filter that takes observations one at a time, as they arrive.

    ```python
    pf = dsmc.ParticleFilter(model, num_particles=256)
    state = pf.init(ys[0], key=key)
    for y in ys[1:]:
        state = pf.step(state, y)
    ```

    If you already have the whole series, use [`dsmc.smc`][], which runs the same steps in a
    compiled loop and gives the same numbers. Models that look at future observations, such as
    [`dsmc.Twisted`][], cannot be filtered in this way.

    **Arguments:**

    - `model`, `num_particles`, `resampler`, `ess_threshold`, `mesh`, `throw`: as in [`dsmc.smc`][].
    """

    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        num_particles: Count,
        resampler: AbstractResampler | None = None,
        ess_threshold: float = 1.0,
        mesh: Mesh | None = None,
        throw: bool = True,
    ):
        super().__init__(model, num_particles, resampler, ess_threshold, mesh)
        self.throw = throw
        if self.model.sees_future:
            raise TypeError(
                f"`{type(model).__name__}` previews the whole series, and `ParticleFilter` cannot "
                "see the future. Use `dsmc.smc`, or filter the model without that part."
            )

    @typechecked
    def init(
        self,
        y: PyTree,
        *,
        time: PyTree = 0,
        initial_time: ArrayLike | None = None,
        inputs: PyTree = None,
        key: PRNGKeyArray,
    ) -> FilterState:
        """Starts the filter with its first observation.

        **Arguments:**

        - `y`: the first observation, with no time axis.
        - `time`: the time of that observation.
        - `initial_time`: the time of the initial state, if it is earlier than `time`.
        - `inputs`: the inputs for this step, with no time axis.
        - `key`: the source of randomness for this step and all later ones.

        **Returns:** a [`dsmc.FilterState`][].
        """
        given, y = y, as_arrays("y", y, is_series=False)
        dtype, exact = float_dtype(self.model, y), as_times("time", time, ())
        lead = None if initial_time is None else lead_time(initial_time, exact)
        time, dt = exact.astype(dtype), jnp.asarray(0 if lead is None else lead, dtype)
        inputs = as_arrays("inputs", inputs, is_series=False)
        ctx = Context(jnp.int32(0), jnp.asarray(time), dt, inputs, starts_earlier=lead is not None)
        if lead is not None:
            ctx = dataclasses.replace(ctx, _time_before=jnp.asarray(initial_time, dtype))
        state, whole = _first_step(self, y, ctx, key)
        check_observation_digits(given, y, lambda y: _first_step(self, y, ctx, key)[0].increment)
        error = jnp.asarray(0 if is_traced(exact) else exact - time, dtype)
        state = dataclasses.replace(state, rounding=(error, jnp.zeros_like(state.increment)))
        return report(state, whole, self.throw, lambda _: explain(self, None, y, ctx, key))

    def step(
        self, state: FilterState, y: PyTree, *, dt: PyTree = 1, inputs: PyTree = None
    ) -> FilterState:
        """Updates the filter with one more observation.

        **Arguments:**

        - `state`: the result of `init`, or of the previous `step`.
        - `y`: the new observation, with no time axis.
        - `dt`: the time since the previous observation.
        - `inputs`: the inputs for this step, with no time axis.

        **Returns:** a new [`dsmc.FilterState`][].
        """
        if is_eager() and (new := _step_if_uneventful(self, state, y, dt, inputs)) is not None:
            return new
        return self._step(state, y, dt, inputs)

    @typechecked
    def _step(self, state: FilterState, y: PyTree, dt: PyTree, inputs: PyTree) -> FilterState:
        y, inputs = as_arrays("y", y, is_series=False), as_arrays("inputs", inputs, is_series=False)
        step = jnp.asarray(as_times("dt", dt, ()).astype(state.time.dtype))
        new, whole, is_coarse, ctx = _next_step(self, state, y, step, inputs)
        if not is_traced(is_coarse) and is_coarse:
            check_clock(self.model, abs(float(new.time)), y, ctx)
        why = lambda _: explain(self, _as_carried(state), y, ctx, state.key)
        return report(new, whole, self.throw, why)


@eqx.filter_jit
def _first_step(
    pf: Filter, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[FilterState, Array | None]:
    state = start(pf, y, ctx, key)
    state = advance(pf, state, y, ctx) if ctx.starts_earlier else state
    return _as_reported(pf, state), whole_numbers_at_risk(pf, state.particles)


@eqx.filter_jit
def _next_step(
    pf: Filter, state: FilterState, y: PyTree, dt: Float[Array, ""], inputs: PyTree
) -> tuple[FilterState, Array | None, Bool[Array, ""], Context]:
    state = _as_carried(state)
    errors = state.rounding or (jnp.zeros_like(state.time), jnp.zeros_like(state.increment))
    time, time_error = add_compensated(state.time, errors[0], dt)
    ctx = Context(state.index + 1, time, dt, inputs, _time_before=state.time)
    new = advance(pf, state, y, ctx)
    guard = 0 if pf.values_only else check_step(pf, state._plan, state.particles, y, ctx)
    new = dataclasses.replace(new, increment=new.increment + guard)
    total, total_error = add_compensated(state.log_likelihood, errors[1], new.increment)
    new = dataclasses.replace(new, log_likelihood=total, rounding=(time_error, total_error))
    whole, is_coarse = whole_numbers_at_risk(pf, new.particles), clock_is_coarse(time_error, dt)
    return _as_reported(pf, new), whole, is_coarse, ctx


def _step_if_uneventful(
    pf: ParticleFilter, state: FilterState, y: PyTree, dt: PyTree, inputs: PyTree
) -> FilterState | None:
    """Runs little Python, which would take longer than a small filter does.

    If anything is amiss it gives `None`, and the full step raises the error or gives the warning.
    """
    leaves, structure = jax.tree.flatten(pf)
    arrays = [x if eqx.is_array(x) else None for x in leaves]
    others = tuple(x if array is None else None for x, array in zip(leaves, arrays, strict=True))
    try:
        y, inputs = _as_row("y", y), None if inputs is None else _as_row("inputs", inputs)
        step = as_times("dt", dt, ()).astype(state.time.dtype)
        new, is_eventful = _values_of_step(structure, others, arrays, state, y, step, inputs)
        return None if np.asarray(is_eventful) else new
    except Exception:
        return None


def _as_row(name: str, value: PyTree) -> PyTree:
    """Floats of an ordinary size need no conversion, and `jit` takes them sooner from NumPy."""
    is_array = type(value) is np.ndarray or isinstance(value, float)
    if (
        is_array
        and (x := np.asarray(value)).dtype.kind == "f"
        and 1e-30 < float(abs(x).max(initial=0)) < 1e30
    ):
        return x
    return as_arrays(name, value, is_series=False)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _values_of_step(
    structure: Any, others: tuple, arrays: list, *arguments: PyTree
) -> tuple[FilterState, Bool[Array, ""]]:
    pf = structure.unflatten(b if a is None else a for a, b in zip(arrays, others, strict=True))
    own = Filter(
        pf.model, pf.num_particles, pf.resampler, pf.ess_threshold, pf.mesh, values_only=True
    )
    new, whole, is_coarse, _ = _next_step(own, *arguments)
    is_eventful = is_coarse | (pf.throw & (new.result != RESULTS.successful))
    return new, is_eventful if whole is None else is_eventful | whole.any()


def _as_reported(pf: Filter, state: FilterState) -> FilterState:
    own = reported(pf, state)
    carried = None if own is state.particles else state.particles
    return dataclasses.replace(state, particles=own, _carried=carried)


def _as_carried(state: FilterState) -> FilterState:
    return dataclasses.replace(state, particles=state._carried or state.particles, _carried=None)
