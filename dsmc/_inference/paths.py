from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.checks import shapes
from .._core.series import as_arrays, float_dtype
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

    def crps(self, observed: PyTree) -> PyTree:
        """Scores these paths as a forecast, by the continuous ranked probability score (CRPS).

        It is in the data's units, and lower is better. `observed` holds the true observations, with
        time as the first axis. The result has its shape, with NaN wherever it is missing.
        """
        return self._score(observed, lambda rules, _, y, draws: rules.crps_ensemble(y, draws))

    def log_score(self, observed: PyTree) -> PyTree:
        """As `crps`, but gives the negative log-density of each element. Lower is better.

        The density is a kernel estimate from the paths. For a count it is the share of paths that
        match, with half a match added, so use many paths.
        """

        def score(rules: Any, support: AbstractSupport, y: np.ndarray, draws: np.ndarray) -> PyTree:
            if not isinstance(support, Discrete):
                return rules.logs_ensemble(y, draws)
            return -np.log(((draws == y[..., None]).sum(axis=-1) + 0.5) / (draws.shape[-1] + 0.5))

        return self._score(observed, score)

    def _score(self, observed: PyTree, rule: Callable) -> PyTree:
        import scoringrules  # slow to import, and needed only here

        observed = as_arrays("observed", observed, is_series=False)
        if self.num_paths is None or shapes(observed) != shapes(self.observations, 1):
            raise ValueError(
                f"`observed` has shape {shapes(observed)}, and the paths' observations have "
                f"{shapes(self.observations)}. Score several paths, with a row for each time."
            )

        def score(support: AbstractSupport, draws: Array, y: Array) -> Array:
            draws, y = (x.astype(float_dtype(draws, y)) for x in (draws, y))
            draws = support.nearest(draws, y[None]) if isinstance(support, Circular) else draws
            known, last = np.nan_to_num(np.asarray(y, float)), np.moveaxis(np.asarray(draws), 0, -1)
            found = jnp.asarray(rule(scoringrules, support, known, last.astype(float)), y.dtype)
            return jnp.where(jnp.isnan(y), jnp.nan, found)

        return map_supports(score, self.observation_support, self.observations, observed)


def check_levels(levels: Levels) -> np.ndarray:
    array = np.atleast_1d(np.asarray(levels, float))
    if array.ndim != 1 or not array.size or not np.all((array >= 0) & (array <= 1)):
        raise ValueError(f"Give levels from 0 to 1, such as (0.05, 0.95), not {levels!r}.")
    return array
