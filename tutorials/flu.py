# %% [markdown]
# # An epidemic: flu in a boarding school
#
# In January 1978, influenza spread through an English boarding school of 763 pupils. In this lesson
# you estimate how fast it spread, with a model whose state is made of whole numbers. You fit it by
# gradient ascent, and then measure the uncertainty by sampling a Bayesian posterior.
#
# ## The model
#
# The state is the number of susceptible, infectious and recovered pupils, $(S, I, R)$. It starts at
# $(762, 1, 0)$ on day 0. In each step of $h = 1/4$ of a day, $A$ pupils are infected and $B$ pupils
# recover:
#
# $$A \sim \mathrm{Binomial}\left(S, 1 - e^{-h \beta I / 763}\right)$$
#
# $$B \sim \mathrm{Binomial}\left(I, 1 - e^{-h \gamma}\right)$$
#
# The state then becomes $(S - A, I + A - B, R + B)$. The unknown parameters are the infection rate
# $\beta$ and the recovery rate $\gamma$, both per day.
#
# We observe the number of pupils in bed on each day, $y_t$, and treat it as a noisy report of $I$.
# It has a negative binomial distribution with the mean $\mu_t = 0.95 \, I_t$ and the variance
#
# $$\mathrm{Var}(y_t \mid I_t) = \mu_t + \mu_t^2 / 10$$
#
# This model is built in, as `dsmc.models.SIR`. It calls the 0.95 `reporting` and the 10
# `concentration`. We assume those two values, and do not estimate them.
#
# ## The data
#
# The counts are from a report in the *British Medical Journal* of 4 March 1978. They cover days 1
# to 14, and `initial_time` tells dsmc that the model starts one day earlier.

# %%
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import dsmc

in_bed = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
timing = {"times": np.arange(1, 15), "initial_time": 0}

start = dsmc.models.SIR(
    population=763, infection_rate=1.2, recovery_rate=0.3, reporting=0.95, concentration=10.0
)
simulate_key, fit_key, posterior_key = jr.split(jr.key(0), 3)

# %% [markdown]
# Before fitting a model, it helps to see what it does. We simulate 40 outbreaks with our first
# guess at the rates, and draw them behind the data.


# %% alt="Simulated outbreaks at the first guess peak later than the data"
def plot_outbreaks(model):
    outbreaks = dsmc.simulate(model, num_paths=40, key=simulate_key, **timing)
    _, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    ax.plot(outbreaks.times, outbreaks.observations.T, color="C0", alpha=0.25)
    ax.plot(outbreaks.times, in_bed, "ko")
    ax.set(xlabel="day", ylabel="pupils in bed")


plot_outbreaks(start)
plt.show()

# %% [markdown]
# These outbreaks are too slow. Some never start, because the first pupil recovers before infecting
# anyone.
#
# ## Fit
#
# A count cannot change by a small amount, so it has no derivative of its own. But its distribution
# changes smoothly with the rates, and dsmc gets the gradient from that. Large counts are
# differentiated through their mean and variance, and small ones through their probability. The
# counts themselves are always exact whole numbers.
#
# The default resampler copies particles, so the counts stay whole, and the call to `dsmc.fit` is
# the same as for any other model. Its argument `frozen` names the parameters that the fit must
# leave alone.

# %% alt="Simulated outbreaks from the fitted model rise and fall with the data"
settings = {"frozen": ["reporting", "concentration"], **timing}
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 100), b2=0.9)
model = dsmc.fit(
    start, in_bed, optimiser, num_steps=100, num_particles=256, key=fit_key, **settings
).model
print(f"infection rate {model.infection_rate:.2f}, recovery rate {model.recovery_rate:.2f}")

plot_outbreaks(model)
plt.show()

# %% [markdown]
# The outbreaks that take off now resemble the real one. The fitted rates say that an infectious
# pupil in a fully susceptible school infects about two others a day, and stays infectious for about
# two days.
#
# ## How sure can we be?
#
# Fourteen noisy counts cannot fix the rates precisely. The posterior distribution says which values
# remain plausible. It needs a prior, and we give each rate a broad log-normal one:
#
# $$\log \beta \sim \mathcal{N}(0, 1), \qquad \log \gamma \sim \mathcal{N}(0, 1)$$
#
# `dsmc.sample_posterior` runs four Markov chains, and estimates the likelihood at each of their
# steps by a particle filter. The chains converge to the exact posterior even with few particles,
# though they need more steps if the filter is noisy.


# %%
def log_prior(model):
    prior = dsmc.LogNormal(0.0, 1.0)
    return prior.log_prob(model.infection_rate) + prior.log_prob(model.recovery_rate)


sizes = {"num_warmup": 100, "num_samples": 1000, "num_particles": 64}
posterior = dsmc.sample_posterior(model, in_bed, log_prior, key=posterior_key, **sizes, **settings)
print(posterior.summary().to_string(float_format="{:.2f}".format))

# %% [markdown]
# The posterior is centred near the fitted rates, and its standard deviation is about a tenth of
# each. The column `r_hat` is near 1 when the four chains agree, and `ess` is the number of
# independent samples that they are worth. For a result that you mean to publish, run them for
# longer.
#
# The samples give the uncertainty of any function of the parameters. An important one is the *basic
# reproduction number*, the mean number of pupils that one case infects in a fully susceptible
# school. In the limit of short time steps it is $R_0 = \beta / \gamma$.

# %% alt="A histogram of the basic reproduction number, centred near 4"
r0 = np.ravel(posterior.samples["infection_rate"] / posterior.samples["recovery_rate"])
print("median {:.1f}, 95% interval {:.1f} to {:.1f}".format(*np.quantile(r0, [0.5, 0.025, 0.975])))

_, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
ax.hist(r0, bins=25, density=True)
ax.set(xlabel="basic reproduction number", ylabel="posterior density")
plt.show()

# %% [markdown]
# Each early case infected about four others. That conclusion depends on the model, which has no
# incubation period, and lets pupils infect others while they are in bed. `dsmc.models.SEIR` adds
# the incubation period, and `dsmc.CompartmentStep` lets you define compartments of your own.
#
# ## Next
#
# [Parameter uncertainty](../docs/uncertainty.md) says more about posteriors, and about confidence
# intervals that need no prior. The [last lesson](robot.py) trains a filter on true states.
