"""Small models, and exact answers that share no code with the library."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dsmc


class ModelA(dsmc.AbstractStateSpaceModel):
    """x₀ ~ N(0, 1), x' = a·x + N(0, 1), y = x + N(0, 1)."""

    a: jax.Array = dsmc.parameter(default=1.0)

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros_like(self.a), 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.a * x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


def kalman(ys, a=1.0, q=1.0, r=1.0, mean=0.0, variance=1.0, push=0.0):
    """The log-likelihood, means and variances of a scalar model. `q` and `push` may vary."""
    q, push = np.broadcast_to(q, len(ys)), np.broadcast_to(push, len(ys))
    total, means, variances = 0.0, [], []
    for j, y in enumerate(np.asarray(ys, float)):
        if j:
            mean, variance = a * mean + push[j], a * a * variance + q[j]
        if not np.isnan(y):
            spread = variance + r
            total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (y - mean), variance * r / spread
        means.append(mean)
        variances.append(variance)
    return total, np.array(means), np.array(variances)


def over_keys(function, count, seed=0):
    """`function(key)` for `count` keys, stacked as NumPy arrays."""
    results = jax.jit(lambda keys: jax.lax.map(function, keys))(jr.split(jr.key(seed), count))
    return jax.tree.map(np.asarray, results)


def assert_mean_is(samples, expected, bias=0.0):
    """The mean over axis 0 is within four standard errors, plus a stated bias, of `expected`."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= 4 * error + bias), f"{samples.mean(axis=0)} ± {error}, not {expected}"


def assert_likelihood_is(log_likelihoods, expected, bias=0.0):
    """A filter's likelihood is unbiased where its logarithm is not, so compare the former."""
    assert_mean_is(np.exp(np.asarray(log_likelihoods, float) - expected), 1.0, bias + 1e-4)
