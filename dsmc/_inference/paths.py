from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.series import float_dtype
from .._core.supports import AbstractSupport, Circular, Discrete, Supports, map_supports

Levels = ArrayLike | Sequence[float]


class Paths(eqx.Module):
    """Draws from [`dsmc.simulate`][], [`dsmc.smooth_paths`][] or [`dsmc.forecast`][].

    **Attributes:**

    - `states`, `observations`: each leaf has shape `(paths, time, ...)`.
    - `times`: of shape `(time,)`.
    - `num_paths`: or `None` for a single path, whose leaves have time first.
    - `state_support`, `observation_support`: that of each leaf, or `None` if all are real.
    """

    states: PyTree
    observations: PyTree
    times: Float[Array, " time"]
    num_paths: int | None = eqx.field(static=True)
    state_support: Supports = eqx.field(default=None, static=True)
    observation_support: Supports = eqx.field(default=None, static=True)

    def quantiles(self, levels: Levels = (0.05, 0.5, 0.95)) -> "Paths":
        """Each element's quantiles at each time, with one level in place of each path.

        Those of a count are values that it takes, and those of an angle surround its circular mean.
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
