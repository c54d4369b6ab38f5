"""`EnsembleKalman`, against Gaussian conditioning and the true states of Lorenz 96."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc
from benchmarks import ensemble

from ..analysis_helpers import build
from ..helpers import ModelA, assert_mean_is, kalman, over_keys

KEY, NOISE = jr.key(0), np.float32([[1.0, 0.5], [0.5, 0.8]])
YS = np.float32([[0.5, 1.0], [np.nan, -1.0], [np.nan, np.nan], [2.0, 1.5]])
TIMES, PUSH = np.array([1.0, 1.5, 3.0, 3.5]), np.float32([0.5, -1.0, 0.0, 1.0])


class Pair(ModelA):
    correlated: bool = False

    def initial(self, ctx):
        return {"a": dsmc.Normal(0.0, 1.0), "b": dsmc.Normal(0.0, 1.0)}

    def transition(self, x, ctx):
        step = lambda key: x["a"] + ctx.inputs + self.a * jnp.sqrt(ctx.dt) * jr.normal(key)
        return {"a": dsmc.Simulator(step), "b": dsmc.PointMass(x["b"])}

    def observation(self, x, ctx):
        mean = jnp.stack([x["a"], x["a"] + x["b"]])
        return dsmc.MultivariateNormal(mean, NOISE) if self.correlated else dsmc.Normal(mean, 1.0)


def exact(a, correlated):
    covariance = np.kron(1 + a**2 * np.minimum.outer(TIMES, TIMES), np.ones((2, 2)))
    covariance += np.kron(np.ones((4, 4)), np.diag([0, 1]))
    covariance += np.kron(np.eye(4), NOISE if correlated else np.eye(2))
    errors, seen = (YS - np.cumsum(PUSH)[:, None]).ravel(), ~np.isnan(YS.ravel())
    return stats.multivariate_normal.logpdf(errors[seen], cov=covariance[seen][:, seen])


@pytest.mark.parametrize("correlated", [pytest.param(False, marks=pytest.mark.slow), True])
def test_many_members_give_the_gaussian_likelihood_and_gradient(correlated):
    def run(a, key):
        options = {"times": TIMES, "initial_time": 0.0, "inputs": PUSH, "key": key}
        model = dsmc.EnsembleKalman(Pair(a, correlated))
        return dsmc.smc(model, YS, num_particles=2000, **options).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(run)(0.7, key), 40)
    assert_mean_is(values, exact(0.7, correlated))
    assert_mean_is(slopes, (exact(0.701, correlated) - exact(0.699, correlated)) / 0.002)


@pytest.mark.slow
def test_it_runs_online_and_forecasts():
    model, ys = dsmc.EnsembleKalman(ModelA()), np.float32([1.0, 2.0, 0.5])
    online = dsmc.ParticleFilter(model, num_particles=4000)
    state = online.step(online.step(online.init(ys[0], key=KEY), ys[1]), ys[2])
    solution = dsmc.smc(model, ys, num_particles=4000, key=KEY)
    np.testing.assert_allclose(state.particles.values, solution.particles.values, atol=1e-4)
    future = dsmc.forecast(model, solution, num_steps=1, num_paths=400, key=KEY)
    assert_mean_is(future.observations[:, 0], kalman(ys)[1][-1])
    found = dsmc.predictive_check(model, ys, num_particles=4000, key=KEY).residuals
    np.testing.assert_allclose(found, dsmc.kalman_filter(model, ys).residuals, atol=4 / 4000**0.5)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.lenient
@pytest.mark.parametrize(("wrap", "members"), [(dsmc.EnsembleKalman, 24), (ensemble.localised, 8)])
def test_a_few_members_follow_lorenz_96(wrap, members):
    error, spread = ensemble.errors(wrap, members, steps=1000)
    # The best regularised particle filter of 3,000 particles has 0.26.
    assert error < 0.26
    assert spread == pytest.approx(error, rel=0.3)


@pytest.mark.slow
def test_a_distant_element_is_left_alone_and_the_radius_has_a_gradient():
    field = build(
        lambda ctx: dsmc.Normal(jnp.zeros(12), 1.0),
        lambda x, ctx: dsmc.PointMass(x),
        lambda x, ctx: dsmc.Normal(x[0], 1.0),
    )
    model = dsmc.EnsembleKalman(field, localisation=dsmc.Localisation(range(12), [0], 1.0, 12))

    def moved(model):
        found = dsmc.smc(model, np.full(3, 2.0), num_particles=4, key=KEY)
        change = (found.mean[-1] - found.mean[0]) ** 2 + (
            found.variance[-1] - found.variance[0]
        ) ** 2
        return change[1], change

    slopes, change = jax.grad(moved, has_aux=True, allow_int=True)(model)
    np.testing.assert_array_equal(change > 1e-12, np.minimum(range(12), range(12, 0, -1)) < 3.64)
    assert 0 < abs(slopes.localisation.radius) < np.inf


def test_a_positive_state_stays_positive():
    stock = build(
        lambda ctx: dsmc.LogNormal(0.0, 1.0), lambda x, ctx: dsmc.LogNormal(jnp.log(x), 0.5)
    )
    found = dsmc.smc(dsmc.EnsembleKalman(stock), [-5.0, -5.0], num_particles=8, key=KEY)
    assert found.particles.values.min() > 0


class Threshold(ModelA):
    def transition(self, x, ctx):
        return dsmc.Normal(jnp.where(x > 0, self.a, -1.0), 1.0)


def trace(model, **options):
    return jax.eval_shape(lambda: run(model, **options))


def run(model, **options):
    wrapped = dsmc.EnsembleKalman(model, **options)
    return dsmc.smc(wrapped, [1.0, 2.0], num_particles=4, key=KEY).log_likelihood


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: trace(build(observation=lambda x, _: dsmc.Poisson(x**2))), "not a `dsmc.Normal`"),
        (lambda: trace(build(support=dsmc.Discrete())), "discrete state"),
        (lambda: trace(ModelA(), localisation=dsmc.Localisation([0, 1], [0], 1)), "one position"),
        (lambda: jax.eval_shape(jax.grad(lambda a: run(Threshold(a))), 1.0), "would miss a jump"),
        (lambda: dsmc.EnsembleKalman(ModelA(), 0.5), "`inflation`"),
        (lambda: dsmc.EnsembleKalman(dsmc.Bootstrap(ModelA())), "`Bootstrap` is not one"),
    ],
)
def test_a_model_that_it_cannot_serve_is_refused(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()


class Field(ModelA):
    """Its transition cannot be twisted."""

    def transition(self, x, ctx):
        return dsmc.Simulator(lambda key: self.a * x + jr.normal(key, x.shape))


@pytest.mark.slow
@pytest.mark.lenient
def test_a_score_moves_to_it_when_the_particles_lose_a_large_state():
    model = Field(jnp.full(16, 0.9))
    ys = dsmc.simulate(model, num_steps=30, key=KEY).observations
    found = dsmc.likelihood_error(model, ys, num_particles=400, key=KEY)
    assert found.choice.name == "EnsembleKalman"
    # Chance correlations cost about 16² / 400 nats at each step. The plain filter loses hundreds.
    exact = sum(kalman(column, 0.9)[0] for column in ys.T)
    assert found.log_likelihood == pytest.approx(exact, abs=30 * 16**2 / 400 / 2)
