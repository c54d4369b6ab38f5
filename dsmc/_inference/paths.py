from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.series import float_dtype
from .._core.supports import AbstractSupport, Circular, Discrete, Supports, map_supports

Levels = ArrayLike | Sequence[float]


class Paths(eqx.Module):
    """Sampled trajectories, as returned by simulation, smoothing and forecasting.

    **Attributes:**

    - `states`: the hidden states. Each leaf has shape `(paths, time, ...)`.
    - `observations`: the simulated observations, laid out in the same way. It is `None` for
        smoothed paths.
    - `times`: the time of each step, of shape `(time,)`.
    - `num_paths`: the number of paths. It is `None` for a single path from [`dsmc.simulate`][],
        whose leaves have shape `(time, ...)`.
    - `state_support`, `observation_support`: the support of each leaf, or `None` if all are real.
    """

    states: PyTree
    observations: PyTree
    times: Float[Array, " time"]
    num_paths: int | None = eqx.field(static=True)
    state_support: Supports = eqx.field(default=None, static=True)
    observation_support: Supports = eqx.field(default=None, static=True)

    def quantiles(self, levels: Levels = (0.05, 0.5, 0.95)) -> "Paths":
        """Computes quantiles over the paths, for each element at each time.

        The result is a `Paths` whose first axis indexes `levels` instead of paths. Quantiles of a
        count are not interpolated, so they are whole numbers. Angles are first unwrapped around
        their circular mean.
        """
        if self.num_paths is None:
            raise ValueError("A single path has no quantiles. Simulate with `num_paths`.")
        levels = check_levels(levels)

        def quantiles(support: AbstractSupport, x: Array) -> Array:
            x = jnp.asarray(x, float_dtype(x))
            if isinstance(support, Circular):
                x = support.unconstrain(x, x, jnp.ones(len(x), x.dtype))
            method = "nearest" if isinstance(support, Discrete) else "linear"
            return jnp.quantile(x, jnp.asarray(levels, x.dtype), axis=0, method=method)

        states = map_supports(quantiles, self.state_support, self.states)
        observations = map_supports(quantiles, self.observation_support, self.observations)
        supports = self.state_support, self.observation_support
        return Paths(states, observations, self.times, len(levels), *supports)


def check_levels(levels: Levels) -> np.ndarray:
    array = np.atleast_1d(np.asarray(levels, float))
    if array.ndim != 1 or not array.size or not np.all((array >= 0) & (array <= 1)):
        raise ValueError(f"Give levels from 0 to 1, such as (0.05, 0.95), not {levels!r}.")
    return array
