"""A step of no length has the Gaussian gradient, however the model takes its root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dsmc
from dsmc._numerics.roots import with_finite_roots

from ..helpers import assert_mean_is, over_keys

TIMES, YS = np.array([0.0, 0, 1, 1, 3]), np.array([0.3, 0.1, 2.4, 2.0, -1.0])


class Wander(dsmc.AbstractStateSpaceModel):
    variance: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, jnp.sqrt(self.variance * ctx.dt))

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


def exact_slope(variance):
    covariance = lambda q: 1 + q * np.minimum(TIMES, TIMES[:, None]) + np.eye(5)
    value = lambda q: stats.multivariate_normal(cov=covariance(q)).logpdf(YS)
    return (value(variance + 1e-6) - value(variance - 1e-6)) / 2e-6


@pytest.mark.core
def test_roots_are_replaced_in_loops_and_branches_and_other_powers_are_kept():
    def total(x):
        roots = lambda: jnp.sqrt(x) + x**0.25 + x ** jnp.float32(1)
        step = lambda carry, _: (carry + jax.lax.cond(x >= 0, roots, lambda: x), None)
        return jax.lax.scan(jax.checkpoint(step), 0 * x, length=2)[0]

    found = jax.jit(jax.vmap(jax.value_and_grad(with_finite_roots(total))))(jnp.array([0.0, 16]))
    np.testing.assert_allclose(found, 2 * np.array([[0, 22], [1, 1 / 8 + 1 / 32 + 1]]), rtol=1e-6)


def test_the_kalman_filters_gradient_at_tied_times():
    value = lambda q: dsmc.kalman_filter(Wander(q), YS, times=TIMES).log_likelihood
    assert float(jax.jit(jax.grad(value))(0.5)) == pytest.approx(exact_slope(0.5), rel=1e-4)


@pytest.mark.slow
def test_the_particle_filters_gradient_at_tied_times():
    value = lambda q, key: dsmc.smc(Wander(q), YS, times=TIMES, num_particles=2000, key=key)
    slopes = over_keys(lambda key: jax.grad(lambda q: value(q, key).log_likelihood)(0.5), 16)
    assert_mean_is(slopes, exact_slope(0.5))
