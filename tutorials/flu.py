"""Fits a stochastic SIR model to an outbreak of influenza, with an interval and a posterior."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import dsmc

QUICK = "--quick" in sys.argv
fit_key, grid_key, simulate_key, profile_key, posterior_key = jr.split(jr.key(0), 5)

# Boys in bed on each day, of 763 at a boarding school (British Medical Journal, 4 March 1978).
in_bed = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
timing = {"times": np.arange(1, 15), "initial_time": 0}

# 1. The model. One boy is infectious on day 0, and whole boys move from S to I to R in steps of a
# quarter of a day. The count in bed is a noisy report of I.
start = dsmc.models.SIR(population=763, infection_rate=1.2, recovery_rate=0.3, reporting=0.95)
frozen = ["reporting", "concentration"]

# 2. The fit. A count has no derivative, so the rates get their gradient from score terms. For such
# a state the default resampler is `ProjectedResampler`, which only ever copies particles.
num_steps = 40 if QUICK else 100
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, num_steps), b2=0.9)
settings = {"num_particles": 128 if QUICK else 256, "frozen": frozen, **timing}
model = dsmc.fit(start, in_bed, optimiser, num_steps=num_steps, key=fit_key, **settings).model


# 3. The check, which uses no gradient: a large classical filter at every point of a grid.
@jax.jit
def log_likelihood(rates):
    trial = eqx.tree_at(lambda m: (m.infection_rate, m.recovery_rate), start, tuple(rates))
    large = {"num_particles": 2000 if QUICK else 4000, "resampler": dsmc.SystematicResampler()}
    return dsmc.smc(trial, in_bed, key=grid_key, throw=False, **large, **timing).log_likelihood


size = 5 if QUICK else 11
infection, recovery = np.meshgrid(np.linspace(1.6, 2.6, size), np.linspace(0.4, 0.65, size))
grid = np.stack([infection, recovery], axis=-1)
surface = np.array([[log_likelihood(point) for point in row] for row in grid])
rates = jnp.array([model.infection_rate, model.recovery_rate])
fitted, best = log_likelihood(rates), grid.reshape(-1, 2)[surface.argmax()]
print(f"fit:  rates {rates[0]:.2f} and {rates[1]:.3f}, log-likelihood {fitted:.2f}")
print(f"grid: rates {best[0]:.2f} and {best[1]:.3f}, log-likelihood {surface.max():.2f}")

# 4. A 95% interval for the infection rate. At each value, the recovery rate is fitted again.
values = np.linspace(1.4, 3.0, 9)
profile = dsmc.profile_likelihood(
    model, in_bed, "infection_rate", values, num_steps=16, key=profile_key, **settings
)
print("interval: {:.2f} to {:.2f}".format(*profile.interval))


# 5. The posterior, which is exact at any number of particles.
def log_prior(model):
    prior = dsmc.LogNormal(0.0, 1.0)
    return prior.log_prob(model.infection_rate) + prior.log_prob(model.recovery_rate)


settings |= {"num_particles": 64, "num_warmup": 100, "num_samples": 250 if QUICK else 1000}
posterior = dsmc.sample_posterior(model, in_bed, log_prior, key=posterior_key, **settings)
print(posterior)

# 6. Outbreaks drawn from the fitted model. Some die out at once, as real ones do.
outbreaks = dsmc.simulate(model, num_paths=40, key=simulate_key, **timing)

figure, ((a, b), (c, d)) = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
a.clabel(a.contour(infection, recovery, surface - surface.max(), [-6, -3, -1], colors="grey"))
a.plot(*rates, "o", label="gradient fit")
a.plot(*best, "x", label="best of the grid")
a.set(xlabel="infection rate", ylabel="recovery rate", title="Log-likelihood below its peak")
a.legend()
b.plot(outbreaks.times, outbreaks.observations.T, color="C0", alpha=0.25)
b.plot(outbreaks.times, in_bed, "ko")
b.set(xlabel="day", ylabel="boys in bed", title="Simulated outbreaks, and the data")
dsmc.plot.profile(profile, ax=c)
dsmc.plot.posterior(posterior, "infection_rate", ax=d)
figure.savefig("flu.png")
