"""A linear filter with the paper's resampler, in dsmc and in plain JAX, as yardsticks."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.stats import norm

import dsmc

SOLVER_STEPS = 4


class Linear(dsmc.AbstractStateSpaceModel):
    """The observation noise grows with the dimension, so that the weights do not collapse."""

    theta: jax.Array
    size: int

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta[0] * x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(self.theta[1] * x, (self.size / 2) ** 0.5)


def workload(size, steps):
    """Parameters, observations and a key."""
    return jnp.array([0.5, 1.0]), jr.normal(jr.key(0), (steps, size)), jr.key(1)


def library_filter(num_particles, resampler=None, **options):
    resampler = resampler or dsmc.DiffusionResampler.paper(num_steps=SOLVER_STEPS)
    options |= {"num_particles": num_particles, "resampler": resampler}
    return lambda theta, ys, key: (
        dsmc.smc(Linear(theta, ys.shape[1]), ys, key=key, **options).log_likelihood
    )


def textbook(u, z, alpha, log_weights):
    """The score from an N × N × d array of Gaussian densities."""
    centres, variance = alpha * z, 1 - alpha**2
    log_densities = norm.logpdf(u[:, None], centres[None], jnp.sqrt(variance)).sum(axis=2)
    shares = jax.nn.softmax(log_weights + log_densities, axis=1)
    return jnp.sum(shares[:, :, None] * (centres[None] - u[:, None]), axis=1) / variance


def matmul(u, z, alpha, log_weights):
    """The score from one softmax of a matrix product. Scaling `z` itself is slow at large d."""
    gain = 1 / (1 - alpha**2)
    closeness = gain * alpha * (u @ z.T - alpha * jnp.sum(z**2, axis=1) / 2)
    return gain * ((alpha * jax.nn.softmax(log_weights + closeness, axis=1)) @ z - u)


def plain_filter(num_particles, score):
    """The same filter with no library, left to JAX's own differentiation."""

    def resample(x, log_weights, key):
        average = lambda values: jnp.dot(jnp.exp(log_weights), values)
        mean = average(x)
        scale = jnp.sqrt(average(jnp.square(x - mean)))
        z, h = (x - mean) / scale, 1 / SOLVER_STEPS

        def euler(step, u):
            return u + h * (u + score(u, z, jnp.exp(step * h - 1), log_weights))

        return mean + scale * jax.lax.fori_loop(0, SOLVER_STEPS, euler, jr.normal(key, x.shape))

    def log_likelihood(theta, ys, key):
        shape = num_particles, ys.shape[1]

        def weigh(x, y, total):
            potentials = norm.logpdf(y, theta[1] * x, (len(y) / 2) ** 0.5).sum(axis=1)
            total += jax.nn.logsumexp(potentials) - jnp.log(num_particles)
            return x, jax.nn.log_softmax(potentials), total

        def advance(state, row):
            (x, log_weights, total), (y, keys) = state, row
            x = theta[0] * resample(x, log_weights, keys[0]) + jr.normal(keys[1], shape)
            return weigh(x, y, total), None

        keys = jr.split(key, (len(ys), 2))
        first = weigh(jr.normal(keys[0, 0], shape), ys[0], 0.0)
        return jax.lax.scan(advance, first, (ys[1:], keys[1:]))[0][2]

    return log_likelihood
