"""The Nile series, and a linear model's exact laws by one large Gaussian: no recursion at all."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import dsmc

NILE = np.loadtxt(Path(__file__).parents[1] / "tutorials/nile.csv", delimiter=",", skiprows=1)[:, 1]
SYSTEMATIC = dsmc.SystematicResampler()


def nile_model(r=15099.0, q=1469.1):
    return dsmc.models.LocalLevel(r, q, initial_mean=1000.0, initial_variance=1e4)


def exact_posterior(ys, a, q, h, r, mean, covariance, pushes=None):
    """The log-likelihood, and each state's mean and covariance given all of `ys`."""
    a, q, h, r, covariance = map(np.atleast_2d, (a, q, h, r, covariance))
    steps, d = len(ys), len(a)
    shifts = np.zeros((steps, d)) if pushes is None else np.array(pushes, float)
    shifts[0] = mean
    spread = np.linalg.inv(np.eye(steps * d) - np.kron(np.eye(steps, k=-1), a))
    means = spread @ shifts.ravel()
    joint = spread @ linalg.block_diag(covariance, *[q] * (steps - 1)) @ spread.T
    seen = ~np.isnan(ys).ravel()
    sensor = np.kron(np.eye(steps), h)[seen]
    total = sensor @ joint @ sensor.T + np.kron(np.eye(steps), r)[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, sensor @ joint).T
    residual = np.ravel(ys)[seen] - sensor @ means
    blocks = (joint - gain @ sensor @ joint).reshape(steps, d, steps, d)
    return (
        stats.multivariate_normal.logpdf(residual, cov=total),
        (means + gain @ residual).reshape(steps, d),
        np.einsum("titj->tij", blocks),
    )


def exact_nile(ys, r=15099.0, q=1469.1):
    total, means, covariances = exact_posterior(ys, 1.0, q, 1.0, r, 1000.0, 1e4)
    return total, means[:, 0], np.sqrt(covariances[:, 0, 0])


def build(initial=None, transition=None, observation=None, support=None):
    """Model A, with any of its laws replaced."""

    class Custom(dsmc.AbstractStateSpaceModel):
        def initial(self, ctx):
            return initial(ctx) if initial else dsmc.Normal(jnp.zeros(()), 1.0)

        def transition(self, x, ctx):
            return transition(x, ctx) if transition else dsmc.Normal(x, 1.0)

        def observation(self, x, ctx):
            return observation(x, ctx) if observation else dsmc.Normal(x, 1.0)

        def state_support(self):
            return support

    return Custom()
