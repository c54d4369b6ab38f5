"""Gradients through discrete draws, against closed forms and the forward algorithm."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import dsmc
from dsmc._distributions import trees

from ..helpers import assert_likelihood_is, assert_mean_is, over_keys

pytestmark = pytest.mark.lenient


class Coin:
    """A user's own distribution, which declares nothing."""

    def __init__(self, p, dtype):
        self.p, self.dtype = p, dtype

    def sample(self, key):
        return jr.bernoulli(key, self.p).astype(self.dtype)

    def log_prob(self, x):
        return jnp.log(jnp.where(x == 1, self.p, 1 - self.p))


class Shifted(Coin):
    def sample(self, key):
        return self.p + jr.normal(key)

    def log_prob(self, x):
        return -((x - self.p) ** 2) / 2


class FloatBinomial(Coin):
    def sample(self, key):
        return jr.binomial(key, 4, self.p)

    def log_prob(self, x):
        return jax.scipy.stats.binom.logpmf(x, 4, self.p)


def two_coins_and_noise(p):
    def draw(key):
        coin_key, noise_key = jr.split(key)
        coins = dsmc.Binomial(jnp.ones(2), p)
        heads = coins.sample(coin_key)
        return heads.sum() + p + jr.normal(noise_key), coins.log_prob(heads)

    return dsmc.Simulator(draw, returns_log_prob=True)


def mixture(p):
    means = jnp.array([0, 2 + p])
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([1 - p, p])), dist.Normal(means))


# Each distribution, and the slope of its mean at 0.3.
SLOPES = {
    "negative binomial": (lambda p: dsmc.NegativeBinomial(2 * p, p), 2),
    "categorical": (lambda p: dsmc.Categorical(jnp.array([1 - p, 0, p])), 2),
    "numpyro": (lambda p: dist.Bernoulli(p).expand([2]).to_event(1), 2),
    "numpyro mixture": (mixture, 2.6),
    "numpyro continuous": (dist.Normal, 1),
    "own booleans": (lambda p: Coin(p, bool), 1),
    "own floats": (lambda p: Coin(p, float), 1),
    "own binomial": (lambda p: FloatBinomial(p, float), 4),
    "own continuous": (lambda p: Shifted(p, float), 1),
    "simulator": (two_coins_and_noise, 3),
    "tree": (lambda p: {"a": Coin(p, int), "b": dsmc.Normal(p, 1.0), "c": dsmc.PointMass(p)}, 3),
}


@pytest.mark.parametrize("kind", SLOPES)
def test_a_weighted_draw_has_the_slope_of_the_mean(kind):
    make, expected = SLOPES[kind]

    def weighted(p, key):
        x, score = trees.sample_scored(make(p), key, "test")
        return jnp.exp(score) * sum(leaf.sum() for leaf in jax.tree.leaves(x)), score

    slope = jax.vmap(jax.grad(weighted, has_aux=True), (None, 0))
    slopes, scores = jax.jit(slope)(0.3, jr.split(jr.key(0), 20_000))
    assert not np.any(scores)
    assert_mean_is(slopes, expected, bias=1e-6)


@pytest.mark.parametrize("make", [dist.Poisson, lambda p: dist.Binomial(5, p)])
def test_an_empty_compartment_has_a_finite_gradient_under_numpyro(make):
    score = lambda rate, infected: trees.sample_scored(make(rate * infected), jr.key(0), "test")[1]
    assert jax.jit(jax.grad(score))(0.3, 0.0) == 0


@pytest.mark.parametrize("make", [dsmc.Poisson, dist.Poisson])
def test_an_invalid_count_has_a_nan_score(make):
    assert np.isnan(jax.jit(lambda x: trees.sample_scored(make(x), jr.key(0), "test")[1])(np.nan))


def test_a_simulator_must_return_a_pair():
    with pytest.raises(TypeError, match="pair"):
        dsmc.Simulator(jr.normal, returns_log_prob=True).sample(jr.key(0))


class Regimes(dsmc.AbstractStateSpaceModel):
    chances: jax.Array = dsmc.parameter(default=(0.3, 0.2, 0.7))

    def initial(self, ctx):
        return Coin(self.chances[0], int)

    def transition(self, x, ctx):
        return dsmc.Categorical(jnp.array([1 - self.chances[1 + x], self.chances[1 + x]]))

    def observation(self, x, ctx):
        return dsmc.Normal(x, 0.6)


class Lean(dsmc.AbstractProposal):
    pull: jax.Array = dsmc.parameter(default=1.5)

    def initial(self, y, ctx):
        return Coin(jax.nn.sigmoid(self.pull * (y - 0.5)), int)

    def transition(self, x, y, ctx):
        return self.initial(y, ctx)


YS = np.array([1.2, 0.9, np.nan, -0.2, 1.1])


def forward_algorithm(chances):
    mass = np.array([1 - chances[0], chances[0]])
    for y in YS:
        mass = mass * np.nan_to_num(stats.norm.pdf(y, [0, 1], 0.6), nan=1)
        mass = mass @ np.stack([1 - chances[1:], chances[1:]], axis=1)
    return np.log(mass.sum())


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(dsmc.Bootstrap(Regimes()), marks=pytest.mark.core),
        pytest.param(dsmc.Guided(Regimes(), Lean()), marks=pytest.mark.slow),
        pytest.param(dsmc.Marginal(Regimes()), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_filter_counts_each_score_once(model):
    options = {"num_particles": 64, "resampler": dsmc.StopGradientResampler()}
    run = eqx.filter_value_and_grad(lambda m, k: dsmc.smc(m, YS, key=k, **options).log_likelihood)
    values, slopes = over_keys(lambda key: run(model, key), 400)
    at = np.array([0.3, 0.2, 0.7])
    exact = forward_algorithm(at)
    assert_likelihood_is(values, exact)
    # The likelihood's gradient, unlike its logarithm's, has no bias.
    ratios = np.exp(values - exact)
    expected = [(forward_algorithm(at + h) - exact) / 1e-7 for h in 1e-7 * np.eye(3)]
    assert_mean_is(ratios[:, None] * slopes.model.chances, expected)


@pytest.mark.slow
@pytest.mark.lenient
def test_a_model_that_jumps_and_has_a_noiseless_element_has_the_right_gradient():
    class Switch(dsmc.AbstractStateSpaceModel):
        push: jax.Array

        def initial(self, ctx):
            return dsmc.Normal(jnp.zeros(2), jnp.array([1.0, 0.0]))

        def transition(self, x, ctx):
            loc = jnp.stack([jnp.where(x[0] > 0, self.push, -1.0), x[1] + self.push])
            return dsmc.Normal(loc, jnp.array([0.5, 0.0]))

        def observation(self, x, ctx):
            return dsmc.Normal(x.sum(), 1.0)

    ys, grid = np.array([0.2, -0.5, 1.4, 2.0]), np.arange(-6, 6, 0.01) + 0.005

    def exact(push):
        kernel = np.exp(-2 * (grid - np.where(grid > 0, push, -1)[:, None]) ** 2)
        mass = np.exp(-(grid**2) / 2)
        for t, y in enumerate(ys):
            mass = (mass @ kernel if t else mass) * np.exp(-((y - grid - t * push) ** 2) / 2)
        return np.log(mass.sum())

    run = lambda push, key: dsmc.smc(Switch(push), ys, num_particles=2000, key=key).log_likelihood
    slopes = over_keys(lambda key: jax.grad(run)(0.3, key), 32)
    assert_mean_is(slopes, (exact(0.3001) - exact(0.2999)) / 2e-4)
