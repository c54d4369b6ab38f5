"""The filter of `plain.Linear` in other libraries. Each is imported only when it is asked for."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.stats import norm


def _log_observation(theta, y, x):
    return norm.logpdf(y, theta[1] * x, (len(y) / 2) ** 0.5).sum()


def smcx_bootstrap(num_particles):
    import smcx

    def log_likelihood(theta, ys, key):
        return smcx.bootstrap_filter(
            key,
            lambda key, n: jr.normal(key, (n, ys.shape[1])),
            lambda key, x: theta[0] * x + jr.normal(key, x.shape),
            lambda y, x: _log_observation(theta, y, x),
            ys,
            num_particles,
            resampling_threshold=2.0,  # always
            store_history=False,
        ).marginal_loglik

    return jax.jit(log_likelihood)


def cuthbert_bootstrap(num_particles):
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic

    def log_likelihood(theta, ys, key):
        # Its first observation follows a transition, so the first transition forgets the state.
        rows = ys, jnp.where(jnp.arange(len(ys)) == 0, 0, theta[0])
        particle_filter = build_filter(
            lambda key: jnp.zeros(ys.shape[1]),
            lambda key, x, row: row[1] * x + jr.normal(key, x.shape),
            lambda last, x, row: _log_observation(theta, row[0], x),
            num_particles,
            systematic.resampling,
        )
        start_key, key = jr.split(key)
        start = particle_filter.init_prepare(key=start_key)
        return cuthbert.filter(particle_filter, rows, start, key=key).log_normalizing_constant[-1]

    return jax.jit(log_likelihood)


def pydpf_value_and_grad(num_particles, method, epsilon=None):
    """PyDPF's resampler in a bare PyTorch loop, which spares it the overhead of its own filter."""
    import pydpf
    import torch

    generator = torch.Generator().manual_seed(0)
    if method == "diffusion":
        resample = pydpf.DiffusionResampler(-1.0, 1.0, 4, generator)
    else:
        resample = pydpf.OptimalTransportResampler(epsilon, 0.9, 1e-3, 100, 1.0)

    def value_and_grad(theta, ys, key):
        theta, ys = (
            torch.tensor(np.asarray(theta), requires_grad=True),
            torch.tensor(np.asarray(ys)),
        )
        shape, total = (1, num_particles, ys.shape[1]), torch.zeros(())
        x, log_weights = torch.randn(shape, generator=generator), None
        for y in ys:
            if log_weights is not None:
                x = theta[0] * resample(x, log_weights)[0] + torch.randn(shape, generator=generator)
            law = torch.distributions.Normal(theta[1] * x, (len(y) / 2) ** 0.5, validate_args=False)
            potentials = law.log_prob(y).sum(dim=2)
            total = total + potentials.logsumexp(dim=1)[0] - math.log(num_particles)
            log_weights = potentials.log_softmax(dim=1)
        total.backward()
        return total.item(), theta.grad.numpy()

    return value_and_grad
