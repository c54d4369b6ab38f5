"""Counts over a Gaussian state: a neuron's spikes, and simulated rates that interact."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy.special import expit
from scipy.stats import binom, norm

import dsmc

from .problems import value_and_slopes
from .simulators import Simulated


class Neuron(dsmc.AbstractStateSpaceModel):
    """In how many of 50 trials a neuron fires. θ holds the coefficient and the log of the noise."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta[0] * x, jnp.exp(self.theta[1]))

    def observation(self, x, ctx):
        return dsmc.Binomial(50, logits=x)


class Thalamic(Simulated):
    def reference(self):
        """The log-likelihood and its gradient by quadrature, and that gradient's error."""
        return *value_and_slopes(self._quadrature, np.array(self.model.theta, float)), 0.0

    def _quadrature(self, theta):
        x, width = np.linspace(-14, 6, 400, retstep=True)
        kernel = norm.pdf(x[:, None], theta[0] * x, np.exp(theta[1])) * width
        total, density = 0.0, norm.pdf(x) * width
        for likelihood in binom.pmf(self.ys[:, None], 50, expit(x)):
            density = density * likelihood
            total += np.log(density.sum())
            density = kernel @ density / density.sum()
        return total


def thalamic(path):
    """At the parameters of Heng and others (2020)."""
    return Thalamic(Neuron(jnp.array([0.99, np.log(0.11) / 2])), np.loadtxt(path, dtype=int))


class CoupledCounts(dsmc.AbstractStateSpaceModel):
    """Log-rates on a ring, each pulled by its neighbours. θ: coefficient, log-noise, mean."""

    theta: jax.Array
    size: int

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(self.size), 0.5)

    def transition(self, x, ctx):
        mixed = 0.6 * x + 0.3 * jnp.roll(x, 1) + 0.1 * jnp.roll(x, -1)
        return dsmc.Normal(self.theta[0] * mixed, jnp.exp(self.theta[1]))

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=self.theta[2] + x)


class Rates(Simulated):
    def reference(self, keys=32):
        """A bootstrap filter collapses here, so large twisted filters stand in for the answer."""

        @jax.jit
        @jax.value_and_grad
        def run(theta, key):
            model = dsmc.Twisted(dataclasses.replace(self.model, theta=theta))
            options = {"num_particles": 4096, "resampler": dsmc.StopGradientResampler()}
            return dsmc.smc(model, self.ys, key=key, **options, ess_threshold=0.5).log_likelihood

        # One at a time, as each run holds a gigabyte.
        found = [jax.device_get(run(self.model.theta, k)) for k in jr.split(jr.key(10**6), keys)]
        values, slopes = (np.array(x, float) for x in zip(*found, strict=True))
        return values.mean(), slopes.mean(0).tolist(), slopes.var(0, ddof=1).sum() / keys


def rates(size, steps=50):
    truth = jnp.array([0.9, np.log(0.3), 1.0])
    ys = dsmc.simulate(CoupledCounts(truth, size), num_steps=steps, key=jr.key(0)).observations
    return Rates(CoupledCounts(truth + jnp.array([-0.03, 0.1, 0.1]), size), np.asarray(ys))


def counts(path=None):
    """A function that builds each problem. The thalamic counts need their file."""
    found = {f"coupled counts, d = {d}": functools.partial(rates, d) for d in (8, 32)}
    return found | ({} if path is None else {"thalamic": functools.partial(thalamic, path)})
