"""A model whose likelihood a Kalman filter gives on a whole grid at once."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import dsmc


class Wave(dsmc.AbstractStateSpaceModel):
    """y = x + 2 sin(ωt) + N(0, r), with x' = x / 2 + N(0, q). It has many modes in ω."""

    frequency: jax.Array = dsmc.parameter(default=1.0)
    q: jax.Array = dsmc.parameter(dsmc.Positive(), default=1.0)
    r: jax.Array = dsmc.parameter(dsmc.Positive(), default=1.0)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x / 2, jnp.sqrt(self.q))

    def observation(self, x, ctx):
        return dsmc.Normal(x + 2 * jnp.sin(self.frequency * ctx.time), jnp.sqrt(self.r))


def simulate(steps, frequency=1.0, q=1.0, r=1.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, steps))
    states = signal.lfilter([1], [1, -0.5], np.sqrt(q) * noise[0])
    return states + 2 * np.sin(frequency * np.arange(steps)) + np.sqrt(r) * noise[1]


def exact(ys, frequency=1.0, q=1.0, r=1.0):
    """The log-likelihood. The parameters broadcast."""
    total, mean, variance = 0.0, 0.0, 1.0
    for t, y in enumerate(ys):
        error, s = y - 2 * np.sin(frequency * t) - mean, variance + r
        total = total - (np.log(2 * np.pi * s) + error**2 / s) / 2
        mean, variance = (mean + variance / s * error) / 2, variance * r / s / 4 + q
    return total
