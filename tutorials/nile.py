"""Fits a model of the Nile's yearly flow, checks it against the exact answer, and forecasts."""

import sys
from pathlib import Path

import jax
import jax.random as jr
import matplotlib.pyplot as plt
import optax
import pandas as pd

import dsmc

QUICK = "--quick" in sys.argv
fit_key, filter_key, smooth_key, forecast_key = jr.split(jr.key(0), 4)

# The flow at Aswan from 1871 to 1970, from Cobb (1978), Biometrika 65(2).
flow = pd.read_csv(Path(__file__).with_name("nile.csv"), index_col="year").volume.astype(float)


# 1. The model. A hidden level wanders, and each year's flow is that level plus noise. You write
# the three laws for one particle and one step. `fit` trains both fields, keeping them positive.
class LocalLevel(dsmc.AbstractStateSpaceModel):
    step: jax.Array = dsmc.parameter(dsmc.Positive())
    noise: jax.Array = dsmc.parameter(dsmc.Positive())

    def initial(self, ctx):
        return dsmc.Normal(1000.0, 100.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, self.step)

    def observation(self, x, ctx):
        return dsmc.Normal(x, self.noise)


start = LocalLevel(step=200.0, noise=200.0)

# 2. The fit. Each step runs a particle filter and differentiates its log-likelihood, through the
# resampling. That gradient is noisy, so the learning rate decays.
num_steps = 40 if QUICK else 150
optimiser = optax.adam(optax.cosine_decay_schedule(0.15, num_steps), b2=0.9)
result = dsmc.fit(
    start, flow, optimiser, num_steps=num_steps, num_particles=32 if QUICK else 128, key=fit_key
)
model = result.model

# 3. The check. This model is linear and Gaussian, so a Kalman filter gives its exact likelihood.
exact = dsmc.kalman_filter(model, flow).log_likelihood
print(f"step {model.step:.1f}, noise {model.noise:.1f}, exact log-likelihood {exact:.2f}")

# 4. The past and the future. These need no gradient, so a cheap resampler serves, with many more
# particles. Smoothing looks back at every step, so the filter must keep its history.
solution = dsmc.smc(
    model,
    flow,
    times=flow.index,
    num_particles=200 if QUICK else 2000,
    resampler=dsmc.SystematicResampler(),
    save_history=True,
    key=filter_key,
)
levels = dsmc.smooth_paths(model, solution, num_paths=50 if QUICK else 500, key=smooth_key)
future = dsmc.forecast(model, solution, num_steps=20, num_paths=4000, key=forecast_key)

figure, (top, bottom) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
dsmc.plot.smoothed(levels, solution, data=flow, label="level", ax=top)
dsmc.plot.forecast(future, solution, label="flow", ax=bottom)
figure.savefig("nile.png")
