"""The proposals' weights, one step at a time, against quadrature and the Kalman filter."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..analysis_helpers import SYSTEMATIC, build, exact_posterior
from ..helpers import assert_likelihood_is, assert_mean_is, over_keys

STEP = dsmc.Context(jnp.asarray(1), jnp.asarray(1.0), jnp.asarray(1.0))
FAMILIES = {
    "poisson": (
        lambda s: dsmc.Poisson(log_rate=s),
        lambda y, s: stats.poisson.pmf(y, np.exp(s)),
        [0, 3, 40, 900],
    ),
    "negative binomial": (
        lambda s: dsmc.NegativeBinomial(jnp.exp(s), 20.0),
        lambda y, s: stats.nbinom.pmf(y, 20, 20 / (20 + np.exp(s))),
        [0, 3, 40, 900],
    ),
    "student t": (
        lambda s: dsmc.StudentT(4.0, s, 0.05),
        lambda y, s: stats.t.pdf(y, 4, s, 0.05),
        [3.0, 0.5, 30.0, -1000.0],
    ),
}


def weigher(observation):
    """Log-weights of one move from a state whose sum is then N(3, 1), and their slopes in it."""
    model = build(
        transition=lambda x, ctx: dsmc.Normal(x, jnp.array([0.6, 0.8])),
        observation=lambda x, ctx: observation(x.sum()),
    )
    guided = dsmc.Guided(model, dsmc.LaplaceProposal())
    one = lambda x, y, key: guided.step(jnp.stack([x, 1.0]), y, STEP, key=key)[1]
    many = jax.jit(jax.vmap(jax.value_and_grad(one), in_axes=(None, None, 0)))
    return lambda y: np.array(many(2.0, y, jr.split(jr.key(0), 20_000)), float)


@pytest.mark.parametrize("family", FAMILIES)
def test_laplace_weights_are_unbiased_and_even(family):
    observation, density, values = FAMILIES[family]
    weigh, (grid, width) = weigher(observation), np.linspace(-7, 13, 40_001, retstep=True)
    for y in values:
        log_weights, slopes = weigh(jnp.float32(y))
        mass = width * stats.norm.pdf(grid, 3) * density(y, grid)
        weights = np.exp(log_weights) / mass.sum()
        assert_mean_is(weights, 1, bias=1e-4)
        assert_mean_is(weights * slopes, mass @ (grid - 3) / mass.sum(), bias=1e-3)
        assert weights.mean() ** 2 / np.mean(weights**2) > 0.6, y
    np.testing.assert_allclose(weigh(jnp.float32(np.nan)), 0, atol=1e-5)


def test_laplace_takes_the_elements_in_turn():
    weigh = weigher(
        lambda s: {"a": dsmc.Normal(jnp.stack([s, 2 * s]), 0.1), "b": dsmc.LogNormal(s, 0.2)}
    )
    log_weights, _ = weigh({"a": jnp.array([np.nan, 5.0]), "b": jnp.asarray(10.0)})
    covariance = [[4.01, 2], [2, 1.04]]
    exact = stats.multivariate_normal.logpdf([5, np.log(10)], [6, 3], covariance) - np.log(10)
    assert_likelihood_is(log_weights, exact)
    assert np.mean(np.exp(2 * (log_weights - exact))) < 1.3


def test_laplace_names_what_it_cannot_steer_to():
    with pytest.raises(TypeError, match=r"Custom.observation.*LearntGaussianProposal"):
        weigher(lambda s: dsmc.Gamma(2.0, jnp.exp(s)))(jnp.float32(1))


@pytest.mark.parametrize("kind", ["optimal", pytest.param("learnt", marks=pytest.mark.slow)])
def test_singular_noise_and_a_partly_fixed_start(kind):
    a, q = np.float32([[1, 1], [0, 1]]), np.float32([[0.25, 0.5], [0.5, 1]])
    model = build(
        lambda ctx: dsmc.Normal(jnp.zeros(2), jnp.array([0.0, 1.0])),
        lambda x, ctx: dsmc.MultivariateNormal(a @ x, q),
        lambda x, ctx: dsmc.Normal(x[0], 0.5),
    )
    ys = np.array([0.2, 1.1, 1.7, 3.4])
    learnt = lambda: dsmc.LearntGaussianProposal(model, ys, key=jr.key(1))
    guided = dsmc.Guided(model, dsmc.OptimalGaussianProposal() if kind == "optimal" else learnt())
    run = lambda key: dsmc.smc(guided, ys, num_particles=16, resampler=SYSTEMATIC, key=key)
    exact = exact_posterior(ys, a, q, [[1, 0]], 0.25, [0, 0], np.diag([0, 1]))[0]
    assert_likelihood_is(over_keys(lambda key: run(key).log_likelihood, 400), exact)
