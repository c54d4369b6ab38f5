"""The built-in distributions against SciPy, and the written-out generator against JAX's."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dsmc
from dsmc._numerics import random

from ..helpers import assert_mean_is, over_keys

COVARIANCE = np.array([[2.0, 0.6, 0.1], [0.6, 1.0, -0.3], [0.1, -0.3, 0.5]])
MEAN = np.array([1.0, -1.0, 0.5])


@given(loc=st.floats(-3, 3), scale=st.floats(0.1, 5), x=st.floats(0.01, 9), count=st.integers(0, 9))
def test_elementwise_densities(loc, scale, x, count):
    close = lambda value: pytest.approx(value, rel=1e-4, abs=1e-5)
    assert dsmc.Normal(loc, scale).log_prob(x) == close(stats.norm.logpdf(x, loc, scale))
    expected = stats.lognorm.logpdf(x, scale, scale=np.exp(loc))
    assert dsmc.LogNormal(loc, scale).log_prob(x) == close(expected)
    assert dsmc.Poisson(x).log_prob(count) == close(stats.poisson.logpmf(count, x))
    expected = stats.poisson.logpmf(count, np.exp(loc))
    assert dsmc.Poisson(log_rate=loc).log_prob(count) == close(expected)


def test_the_edges_of_the_support():
    assert dsmc.LogNormal(0, 1).log_prob(0.0) == -np.inf
    np.testing.assert_array_equal(dsmc.Poisson(2).log_prob(np.array([-1, 0.5])), -np.inf)
    at_zero = jax.value_and_grad(lambda rate: dsmc.Poisson(rate).log_prob(0))(0.0)
    np.testing.assert_allclose(at_zero, (0, -1), atol=1e-6)
    never = dsmc.Poisson(log_rate=-np.inf).log_prob(np.array([0, 1]))
    np.testing.assert_allclose(never, [0, -np.inf], atol=1e-6)


def test_a_log_rate_keeps_its_gradient_where_the_rate_underflows():
    far_out = jax.value_and_grad(lambda x: dsmc.Poisson(log_rate=x).log_prob(2))(-1000.0)
    np.testing.assert_allclose(far_out, (-2000 - np.log(2), 2), rtol=1e-6)


@pytest.mark.parametrize("arguments", [{}, {"rate": 1.0, "log_rate": 0.0}])
def test_a_poisson_takes_exactly_one_of_its_arguments(arguments):
    with pytest.raises(TypeError, match="either a `rate` or a `log_rate`"):
        dsmc.Poisson(**arguments)


@pytest.mark.core
@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [
        (dsmc.Normal(1, np.array([1.0, 2.0])), 1, np.array([1, 4])),
        (dsmc.LogNormal(0.0, 0.5), stats.lognorm.mean(0.5), stats.lognorm.var(0.5)),
        (dsmc.Poisson(3), 3, 3),
        (dsmc.Poisson(log_rate=np.log(3)), 3, 3),
        (dsmc.MultivariateNormal(MEAN, COVARIANCE), MEAN, np.diag(COVARIANCE)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_draws_have_the_right_moments(distribution, mean, variance):
    draws = over_keys(distribution.sample, 5000)
    assert_mean_is(draws, mean)
    assert_mean_is((draws - mean) ** 2, variance)


@pytest.mark.parametrize("present", [[0, 1, 2], [0, 2], [1]])
def test_a_multivariate_normal_marginalises_missing_values(present):
    y = np.full(3, np.nan)
    y[present] = np.array([0.3, 0.2, -1.0])[present]
    found = dsmc.MultivariateNormal(MEAN, COVARIANCE).log_prob_present(jnp.asarray(y), np.isnan(y))
    part = stats.multivariate_normal(MEAN[present], COVARIANCE[np.ix_(present, present)])
    assert found == pytest.approx(part.logpdf(y[present]), rel=1e-5)


@pytest.mark.parametrize("bijection", [dsmc.Positive(), dsmc.Interval(-1, 3)])
@given(free=st.floats(-5, 5))
def test_bijections_invert_and_never_reach_an_end(bijection, free):
    there_and_back = lambda x: bijection.unconstrain(bijection.constrain(jnp.asarray(x)))
    assert there_and_back(free) == pytest.approx(free, abs=1e-4)
    assert np.isfinite(there_and_back(-1000.0))


@pytest.mark.core
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_the_generator_gives_jaxs_own_numbers(kind):
    key = jr.key(12345, impl=kind)
    same = np.testing.assert_array_equal
    same(jr.key_data(random.split(key, 5)), jr.key_data(jr.split(key, 5)))
    same(jr.key_data(random.fold_in(key, 7)), jr.key_data(jr.fold_in(key, 7)))
    same(random.uniform(key, (7, 3), "float32"), jr.uniform(key, (7, 3)))
    np.testing.assert_allclose(random.normal(key, (7, 3), "float32"), jr.normal(key, (7, 3)), 1e-5)
