"""With no resampler named, the filter draws from the exact proposal where the model has one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc
from dsmc._feynman_kac.adapted import Adapted

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

pytestmark = pytest.mark.lenient
KEY, CTX = jr.key(0), dsmc.Context(jnp.int32(1), jnp.float32(1), jnp.float32(1))


class Model(dsmc.AbstractStateSpaceModel):
    move: Callable
    see: Callable

    def initial(self, ctx):
        return dsmc.Normal(0.0, 0.1)

    def transition(self, x, ctx):
        return self.move(x)

    def observation(self, x, ctx):
        return self.see(x)


def as_distribution(mean, root):
    if root.ndim == 1:
        return dsmc.Normal(mean, jnp.asarray(root, "float32"))
    return dsmc.MultivariateNormal(mean, jnp.asarray(root @ root.T, "float32"))


rng = np.random.default_rng(0)
MIXING = rng.normal(size=(3, 6)).astype("float32")
# The move's root, the observation's mean, and its root.
CASES = {
    "elementwise": (np.array([1, 0, 2, 0.5]), lambda x: 2 * x[1:], np.array([0.3, 1e-4, 1])),
    "one sum": (rng.normal(size=(3, 3)), lambda x: x.sum(keepdims=True), np.array([1e-3])),
    "two sensors": (np.array([1.0, 2]), lambda x: x[0] + x[1] * jnp.ones(3), np.full(3, 1e-3)),
    "dense": (rng.normal(size=(6, 2)), lambda x: MIXING @ x + 1, np.tril(MIXING[:, :3])),
}


@pytest.mark.parametrize("name", CASES)
def test_a_step_has_the_gaussian_weight_and_moments(name):
    move_root, mean_of, root = CASES[name]
    model = Model(
        lambda x: as_distribution(jnp.sin(x), move_root),
        lambda x: as_distribution(mean_of(x), root),
    )
    d, square = len(move_root), lambda root: np.diag(root**2) if root.ndim == 1 else root @ root.T
    mean, h = np.sin(np.ones(d)), np.asarray(jax.jacfwd(mean_of)(jnp.zeros(d)), float)
    y = np.asarray(mean_of(mean + 0.5), "float32")
    seen = np.arange(len(y)) != 2
    step = lambda key: Adapted(model).step(jnp.ones(d), jnp.where(seen, y, jnp.nan), CTX, key=key)
    x, weights = jax.jit(jax.vmap(step))(jr.split(KEY, 4000))

    q, h, residual = square(move_root), h[seen], (y - mean_of(mean))[seen]
    spread = h @ q @ h.T + square(root)[seen][:, seen]
    gain = q @ h.T @ np.linalg.inv(spread)
    assert np.allclose(weights, stats.multivariate_normal(cov=spread).logpdf(residual), atol=2e-3)
    offsets = np.asarray(x, float) - mean - gain @ np.asarray(residual, float)
    assert_mean_is(offsets, 0, bias=1e-6)
    both = np.vstack([np.eye(d), h])
    assert_mean_is((offsets @ both.T) ** 2, np.diag(both @ (q - gain @ h @ q) @ both.T), bias=1e-9)


def test_a_precise_sensor_has_the_kalman_likelihood_and_gradient():
    ys = np.cumsum(np.random.default_rng(1).normal(0, 0.05, 20))
    ys[::3] = np.nan
    exact = lambda s: kalman(ys, q=s**2, r=1e-8, variance=0.01)[0]

    def run(s, key):
        model = Model(lambda x: dsmc.Normal(x, s), lambda x: dsmc.Normal(x, 1e-4))
        return dsmc.smc(model, ys, num_particles=256, key=key).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(run)(0.07, key), 32)
    assert_likelihood_is(values, exact(0.07))
    assert values.std() < 0.3
    assert_mean_is(slopes, (exact(0.0701) - exact(0.0699)) / 2e-4)


@pytest.mark.parametrize(
    "see",
    [
        lambda x: dsmc.Normal(x * x, 1.0),
        lambda x: dsmc.Normal(x + jnp.floor(x), 1.0),
        lambda x: dsmc.Normal(jnp.where(x > 0, x, 0), 1.0),
        lambda x: dsmc.Normal(1 / x, 1.0),
        lambda x: dsmc.Normal(x, jnp.exp(x)),
        lambda x: dsmc.StudentT(4.0, x, 1.0),
    ],
)
def test_any_other_observation_gets_the_bootstrap_step(see):
    model = Model(lambda x: dsmc.Normal(x, 1.0), see)
    step = lambda pf: pf(model).step(jnp.float32(0.5), jnp.float32(1), CTX, key=KEY)
    assert step(Adapted) == step(dsmc.Bootstrap)


def test_a_named_filter_or_resampler_runs_the_bootstrap_filter():
    model = Model(lambda x: dsmc.Normal(x, 1.0), lambda x: dsmc.Normal(x, 1e-3))
    ess = lambda model, **given: dsmc.smc(model, [0.0], num_particles=64, key=KEY, **given).ess[0]
    assert ess(model) == pytest.approx(64)
    assert ess(dsmc.Bootstrap(model)) == ess(model, resampler=dsmc.ProjectedResampler()) < 3


def test_a_large_diagonal_model_forms_no_matrix():
    model = Model(lambda x: dsmc.Normal(jnp.roll(x, 1), 1.0), lambda x: dsmc.Normal(x[::2], 0.1))
    step = lambda x: Adapted(model).step(x, jnp.zeros(500), CTX, key=KEY)
    assert ",1000]" not in str(jax.make_jaxpr(step)(jnp.zeros(1000)))
    assert jax.jit(step)(jnp.zeros(1000))[1] == pytest.approx(-250 * np.log(2 * np.pi * 1.01))


@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: dsmc.Guided(x, dsmc.OptimalGaussianProposal())]
)
def test_a_sensor_with_no_noise(wrap):
    class Surveyed(ModelA):
        def observation(self, x, ctx):
            return dsmc.Normal(x, jnp.array([1.0, 0.0]))

    ys = np.array([[0.5, np.nan], [1.0, 0.7], [np.nan, np.nan], [0.0, -0.4]], "float32")
    seen, steps = ~np.isnan(ys.ravel()), np.repeat(np.arange(1, 5), 2)
    covariance = np.minimum.outer(steps, steps) + np.diag([1, 0] * 4)
    exact = stats.multivariate_normal.logpdf(ys.ravel()[seen], cov=covariance[seen][:, seen])
    found = over_keys(lambda key: dsmc.smc(wrap(Surveyed()), ys, num_particles=32, key=key), 100)
    assert_likelihood_is(found.log_likelihood, exact)
    np.testing.assert_allclose(found.mean[:, 3], -0.4, atol=1e-3)
