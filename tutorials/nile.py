# %% [markdown]
# # A first fit: the Nile
#
# In this lesson you write a state-space model, estimate its parameters by gradient ascent through a
# particle filter, and use the fitted model to look back and to forecast. The model is simple enough
# to have an exact answer, so you can check the result.
#
# ## The model
#
# The data are the yearly flow of the Nile at Aswan. We suppose that the river has a hidden level
# $x_t$ that drifts from year to year, and that the measured flow $y_t$ is this level plus noise:
#
# $$x_0 \sim \mathcal{N}(1000, 100^2)$$
#
# $$x_t \mid x_{t-1} \sim \mathcal{N}(x_{t-1}, \sigma^2)$$
#
# $$y_t \mid x_t \sim \mathcal{N}(x_t, \tau^2)$$
#
# There are two unknown parameters: the size $\sigma$ of a yearly step, and the size $\tau$ of the
# noise. We will choose them to maximise the log-likelihood $\log p(y_0, \ldots, y_{99})$.
#
# ## The data
#
# The file `nile.csv` is in the same folder as this lesson. It covers 1871 to 1970, and comes from
# Cobb (1978), *Biometrika* 65(2).

# %% alt="The Nile's yearly flow, which is noisy and drops around 1900"
from pathlib import Path

import jax
import jax.random as jr
import matplotlib.pyplot as plt
import optax
import pandas as pd

import dsmc

# A notebook has no `__file__`, but it starts in the lesson's folder.
folder = Path(__file__).parent if "__file__" in globals() else Path()
flow = pd.read_csv(folder / "nile.csv", index_col="year").volume.astype(float)

plt.figure(figsize=(7, 2.6), layout="constrained")
flow.plot(style=".-", linewidth=0.5, ylabel="flow")
plt.show()

# %% [markdown]
# ## Write the model
#
# A model is a subclass of `dsmc.AbstractStateSpaceModel` with one method for each of the three
# equations. Each method returns a distribution. You write it for a single state `x`, and dsmc
# applies it to all the particles. The argument `ctx` holds the time and any inputs, which this
# model does not need.
#
# The parameters are the fields of the class: `step` is $\sigma$, and `noise` is $\tau$. Declaring
# them with `dsmc.Positive` keeps them above zero during the fit.


# %%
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

# %% [markdown]
# ## Estimate the likelihood and its gradient
#
# `dsmc.smc` runs a particle filter. The filter keeps many guesses at the hidden level, called
# particles. Each year it moves them, weights them by how well they explain that year's flow, and
# resamples them so that the good guesses multiply. The average weights give an estimate of the
# likelihood.
#
# The filter is an ordinary JAX function, so you can differentiate it. The gradient has the same
# fields as the model.

# %%
gradient_key, fit_key, filter_key, smooth_key, forecast_key = jr.split(jr.key(0), 5)


def log_likelihood(model):
    return dsmc.smc(model, flow, num_particles=128, key=gradient_key).log_likelihood


value, gradient = jax.value_and_grad(log_likelihood)(start)
print(f"log-likelihood {value:.1f}")
print(f"derivative in step {gradient.step:.3f}, and in noise {gradient.noise:.3f}")

# %% [markdown]
# Both derivatives are negative, so both starting values are too large.
#
# ## Fit
#
# `dsmc.fit` repeats that calculation with new random numbers at every step, and gives the gradient
# to an Optax optimiser. The gradient is noisy, so we let the learning rate decay to zero. Setting
# `b2=0.9` makes Adam forget the large early gradients, which would otherwise slow the later steps.

# %% alt="The loss falls quickly, and then fluctuates around a constant value"
optimiser = optax.adam(optax.cosine_decay_schedule(0.15, 150), b2=0.9)
result = dsmc.fit(start, flow, optimiser, num_steps=150, num_particles=128, key=fit_key)
model = result.model

dsmc.plot.loss(result)
plt.show()

# %% [markdown]
# The loss is the negative log-likelihood. It never settles completely, because each value is a
# Monte Carlo estimate.
#
# ## Check the fit
#
# This model is linear and Gaussian, so a Kalman filter gives its likelihood exactly. Passing
# `exact=True` maximises that likelihood, with no particles. We score both fits by the Kalman
# filter.

# %%
best = dsmc.fit(start, flow, exact=True).model
for name, fitted in {"particles": model, "exact": best}.items():
    score = dsmc.kalman_filter(fitted, flow).log_likelihood
    print(f"{name:9}  step {fitted.step:.1f}  noise {fitted.noise:.1f}  log-likelihood {score:.2f}")

# %% [markdown]
# The particle fit is within 0.1 of the highest possible log-likelihood. That difference is
# negligible: a 95% confidence region for two parameters includes everything within 3 of the
# maximum. Most models have no exact answer, but the particle fit is the same call for them.
#
# ## Look back
#
# *Smoothing* estimates the level in each year from all the data, including the later years. It
# needs the particles from every year, so we filter again with `save_history=True`. No gradient is
# needed now, so we can afford many more particles.

# %% alt="The smoothed level and its bands, which drop from about 1100 to about 850 around 1900"
solution = dsmc.smc(
    model, flow, times=flow.index, num_particles=2000, save_history=True, key=filter_key
)
levels = dsmc.smooth_paths(model, solution, num_paths=400, key=smooth_key)

dsmc.plot.smoothed(levels, solution, data=flow, label="level")
plt.show()

# %% [markdown]
# The level drops from about 1100 to about 850 in the years around 1900.
#
# ## Forecast
#
# `dsmc.forecast` starts from the filter's last particles, and simulates the model forwards.

# %% alt="The data, followed by a twenty-year forecast whose bands widen slowly"
future = dsmc.forecast(model, solution, num_steps=20, num_paths=4000, key=forecast_key)
low, high = future.quantiles([0.05, 0.95]).observations
print(f"90% interval for 1971: {low[0]:.0f} to {high[0]:.0f}")
print(f"90% interval for 1990: {low[-1]:.0f} to {high[-1]:.0f}")

dsmc.plot.forecast(future, solution, label="flow")
plt.show()

# %% [markdown]
# The forecast is flat, because the level is as likely to rise as to fall. Its bands widen as the
# yearly steps add up. They treat the fitted parameters as known.
#
# ## Next
#
# The [next lesson](why_diffusion.py) explains how a gradient can pass through resampling.
# [Writing models](../docs/models.md) and [Training](../docs/training.md) cover more kinds of model
# and of fit. The [command line](../docs/command-line.md) fits this same model without any code.
