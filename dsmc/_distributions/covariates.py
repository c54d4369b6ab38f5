from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.checks import check_choice, is_traced, leaf_name
from .._core.series import Times, as_arrays, float_dtype, series_length

Interpolation = Literal["linear", "constant"]


class Covariates(eqx.Module):
    """Known time series that a model can interpolate at any time.

    Use it when a covariate is recorded at other times than the observations, or is needed between
    them. If you have one value for each observation, the filter's `inputs` are simpler.

    Store it in a field of the model, and call it as `self.covariates(ctx.time)`. [`dsmc.fit`][]
    does not train it. It does not extrapolate: outside the range of `times` it returns NaN.

    **Arguments:**

    - `times`: increasing times, with the same unit and origin as the times of the observations.
    - `values`: any PyTree of arrays with time as the first axis, and no missing values. A data
        frame is read as a dict of its columns.
    - `interpolation`: `"linear"`, or `"constant"` to hold each value until the next time.
    """

    times: Float[Array, " time"] = eqx.field(metadata={"frozen": True})
    values: PyTree = eqx.field(metadata={"frozen": True})
    interpolation: Interpolation = eqx.field(static=True)

    def __init__(self, times: Times, values: PyTree, *, interpolation: Interpolation = "linear"):
        check_choice("interpolation", interpolation, ("linear", "constant"))
        values = as_arrays("values", dict(values.items()) if hasattr(values, "columns") else values)
        self.times = _checked_times(times)
        self.values = jax.tree.map(lambda x: x.astype(float_dtype(x)), values)
        self.interpolation = interpolation
        series_length("values", self.values, len(self.times))
        for path, leaf in jax.tree.leaves_with_path(self.values):
            if not is_traced(leaf) and not np.isfinite(leaf).all():
                raise ValueError(
                    f"{leaf_name('values', path)} has a missing or infinite value. Fill it in, or "
                    "drop its row to interpolate across it."
                )

    def __call__(self, time: ArrayLike) -> PyTree:
        """Returns the interpolated values at a scalar `time`."""
        times, values = jax.lax.stop_gradient((self.times, self.values))
        eps, time = float(jnp.finfo(float_dtype(time)).eps), jnp.asarray(time, times.dtype)
        if time.ndim:
            raise ValueError(f"Expected one time, not shape {time.shape}. Use `jax.vmap`.")
        passed = jnp.searchsorted(times, time, side="right")
        # `ctx.time - ctx.dt` can round to just before a time of the grid, even one that is near 0.
        # Only the nearest times are read, so that the cost does not grow with the table.
        near = jnp.clip(passed + jnp.arange(-2, 1, dtype=passed.dtype), 0, len(times) - 2)
        spacing = jnp.min(times[near + 1] - times[near])
        usual_step = jnp.minimum(64 * spacing, jnp.maximum(-times[0], times[-1]))
        rounding = 2 * eps * jnp.maximum(jnp.abs(time), usual_step)
        following = times.at[passed].get(mode="fill", fill_value=jnp.inf)
        passed = jnp.where(following <= time + rounding, passed + 1, passed)
        before = jnp.clip(passed - 1, 0, len(times) - 2)
        share = jnp.clip((time - times[before]) / (times[before + 1] - times[before]), 0, 1)
        if self.interpolation == "constant":
            share = (passed == len(times)).astype(times.dtype)
        share = jnp.where((passed > 0) & (time - rounding <= times[-1]), share, jnp.nan)

        def blend(x: Array) -> Array:
            return x[before] + share.astype(x.dtype) * (x[before + 1] - x[before])

        return jax.tree.map(blend, values)


def _checked_times(times: Times) -> Float[Array, " time"]:
    if is_traced(times):
        return jnp.asarray(times, float_dtype(times))
    given = np.asarray(times)
    numbers = given.dtype.kind in "iuf" and given.ndim == 1 and len(given) > 1
    if not numbers or not (np.isfinite(given).all() and (given[1:] > given[:-1]).all()):
        raise ValueError(
            "`times` must be two or more increasing numbers. Sort the rows, drop repeated times, "
            "and convert dates to the model's unit of time."
        )
    held = given.astype(float_dtype(given))
    if np.spacing(np.abs(held).max()) > np.diff(given).min() / 20:
        raise ValueError(
            f"`times` are too large beside their spacing for {held.dtype} to hold. Count them, and "
            "the observations' times, from a nearer origin, or turn on `jax_enable_x64`."
        )
    return jnp.asarray(held)
