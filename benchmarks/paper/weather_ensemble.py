"""Follows the weather experiment's fields with an ensemble Kalman filter, and forecasts from it.

    python -m benchmarks.paper.weather_ensemble era5.nc

Each pixel has a level, and an amplitude for the training days' mean daily cycle. Both revert, and
their noises are smooth in space. Each forecast starts from the filter's mean, so unlike the U-Net's
and the baselines' it has seen the earlier held-out fields too, all noisy and with pixels missing.
"""

import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import dsmc

from . import temperatures, weather

MEMBERS, LEADS = 16, 4


class Cycle(dsmc.AbstractStateSpaceModel):
    """The state is the departure from `usual`, as a level and as a multiple of its daily cycle."""

    usual: jax.Array = dsmc.parameter(frozen=True)
    memory: jax.Array = dsmc.parameter(dsmc.Interval(0, 1), default=(0.8, 0.8))
    noise: jax.Array = dsmc.parameter(dsmc.Positive(), default=(0.03, 0.2))
    reach: jax.Array = dsmc.parameter(dsmc.Positive(), default=3.0)
    error: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.02)

    def shock(self, key):
        def blur(size):
            kernel = jnp.exp(-((np.subtract.outer(range(size), range(size)) / self.reach) ** 2))
            return kernel / jnp.linalg.norm(kernel, axis=1, keepdims=True)

        rows, columns = self.usual.shape[1:]
        return (
            self.noise[:, None, None]
            * blur(rows)
            @ jr.normal(key, (2, rows, columns))
            @ blur(columns).T
        )

    def field(self, x, hour):
        usual = self.usual[hour.astype(int)]
        return usual + x[0] + x[1] * (usual - self.usual.mean(axis=0))

    def initial(self, ctx):
        spread = jax.lax.rsqrt(1 - self.memory**2)[:, None, None]
        return dsmc.Simulator(lambda key: spread * self.shock(key))

    def transition(self, x, ctx):
        return dsmc.Simulator(lambda key: self.memory[:, None, None] * x + self.shock(key))

    def observation(self, x, ctx):
        return dsmc.Normal(self.field(x, ctx.inputs["hour"]), self.error)


def run(problem, seed):
    """The errors of the forecasts at each lead, in kelvins."""
    rng, train, held_out = np.random.default_rng(seed), problem.train, problem.held_out
    usual = np.stack([train.fields[train.hours == hour].mean(axis=0) for hour in range(24)])
    pixels = np.indices(usual.shape[1:]).reshape(2, -1).T
    near = dsmc.Localisation(np.tile(pixels, (2, 1)), pixels, radius=0.7)
    start = dsmc.EnsembleKalman(Cycle((usual - problem.low) / problem.range), localisation=near)
    series = [problem.observe(train.take(rows), rng) for rows in problem.chains]
    options = {"num_steps": 80, "window": 8, "batch_size": 1, "frozen": ["localisation.radius"]}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, options["num_steps"]))
    options |= {"num_particles": MEMBERS, "key": jr.key(seed)}
    fitted = dsmc.fit(start, series, optimiser, progress=False, **options).model
    model, means = fitted.model, {}
    for rows in temperatures.chains(held_out, LEADS + 1):
        seen = problem.observe(held_out.take(rows), rng).arguments
        found = dsmc.smc(fitted, **seen, num_particles=MEMBERS, key=jr.key(seed))
        means |= dict(zip(rows, found.mean, strict=True))

    def forecast(rows):
        states = (model.memory[:, None, None] ** k * means[rows[0]] for k in range(1, LEADS + 1))
        fields = np.stack([*map(model.field, states, held_out.hours[rows[1:]])])
        return problem.low + problem.range * fields[None]

    return problem.score(map(forecast, problem.cases))["rmse"]


if __name__ == "__main__":
    days = temperatures.split_by_days(temperatures.read(sys.argv[1]), "--validate" in sys.argv)
    problem = weather.Problem(*days, weather.SIZES["small"])
    for name, (score,) in problem.baselines().items():
        print(name, np.round(score["rmse"], 3))
    for seed in range(3):
        print("ensemble Kalman", np.round(run(problem, seed), 3), flush=True)
