"""Latent paths and forecasts that include the uncertainty of the parameters."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import check_choice
from .._inference.kalman import kalman_filter
from .._inference.paths import Paths
from .._inference.simulate import forecast
from .._inference.smc import smc
from .._inference.smooth import smooth_paths
from .._numerics.random import as_key
from .._training.data import Series
from .._training.estimators import Sampler, with_sampler
from .._training.likelihood import KalmanLikelihood, ParticleLikelihood
from .._training.panel import for_series
from .surface import Point, Surface


class PathSampler:
    """Filters afresh at each draw of the parameters. One path from each filter cannot merge."""

    def __init__(self, surface: Surface, series: list[Series], future: Mapping[str, PyTree] | None):
        self.surface, self.future = surface.copying(surface.objective.num_particles), future
        if len(series) != 1:
            raise ValueError(
                f"`num_paths` needs one series, and there are {len(series)}. Build a model from "
                "each of `posterior.samples`, and call `dsmc.smooth_paths` on each series."
            )
        if not isinstance(surface.objective.likelihood, ParticleLikelihood | KalmanLikelihood):
            raise TypeError(
                "`num_paths` needs a `ParticleLikelihood` or a `KalmanLikelihood`, since only a "
                "filter has states. Leave it out."
            )
        for name in future or ():
            check_choice("forecast", name, ("num_steps", "times", "inputs"))
        (self.series,) = series
        # A mistake is better found now than after the chains have run.
        self._draw(None, surface.origin, jr.key(0))

    def __call__(
        self, sampler: Sampler | None, chains: np.ndarray, count: int, key: PRNGKeyArray
    ) -> list[Paths | None]:
        """The paths and the forecasts, at `count` evenly spaced ones of the samples."""
        # The chains fold small numbers into the same key.
        points, key = np.concatenate(chains), jr.fold_in(as_key(key), 2**31 - 1)
        rows = (2 * np.arange(count) + 1) * len(points) // (2 * count)
        draw = jax.jit(lambda point, i: self._draw(sampler, point, jr.fold_in(key, i)))
        drawn = [draw(points[row], i) for i, row in enumerate(rows)]
        return [_joined(paths) if paths[0] else None for paths in zip(*drawn, strict=True)]

    def _draw(self, sampler: Sampler | None, point: Point, key: PRNGKeyArray) -> list[Paths | None]:
        likelihood, keys = self.surface.objective.likelihood, jr.split(key, 3)
        model = for_series(self.surface.model(point), 0)
        if isinstance(likelihood, ParticleLikelihood):
            options: dict = self.series.arguments | vars(likelihood) | {"save_history": True}
            solution = smc(with_sampler(model, sampler), **options, key=keys[0])
        else:
            solution = kalman_filter(model, **self.series.arguments)
        past = smooth_paths(model, solution, num_paths=1, key=keys[1])
        if self.future is None:
            return [past, None]
        return [past, forecast(model, solution, **self.future, num_paths=1, key=keys[2])]


def _joined(paths: tuple[Paths, ...]) -> Paths:
    join = lambda *parts: jnp.asarray(np.concatenate(parts))
    states, ys = jax.tree.map(join, *((one.states, one.observations) for one in paths))
    return dataclasses.replace(paths[0], states=states, observations=ys, num_paths=len(paths))
