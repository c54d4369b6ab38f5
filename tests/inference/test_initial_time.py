"""An initial state before the first observation, against a Kalman filter with a missing row."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..analysis_helpers import SYSTEMATIC, build
from ..helpers import assert_likelihood_is, assert_mean_is, kalman, over_keys

YS, TIMES, KEY = np.array([2.0, 3.0]), np.array([3.0, 3.5]), jr.key(0)
SERIES = {"times": TIMES, "initial_time": 1.0}


class Walk(dsmc.AbstractStateSpaceModel):
    start: jax.Array = dsmc.parameter(default=0.5)

    def initial(self, ctx):
        return dsmc.Normal(self.start * ctx.time + ctx.dt, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, jnp.sqrt(ctx.dt))

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


class ByHand(dsmc.AbstractFeynmanKac):
    start: jax.Array

    def init(self, y, ctx, *, key):
        x = self.start + jr.normal(key)
        return x, jnp.where(jnp.isnan(y), 0, -1e3)

    def step(self, x, y, ctx, *, key):
        x = x + jnp.sqrt(ctx.dt) * jr.normal(key)
        return x, dsmc.Normal(x, 1.0).log_prob(y)


def exact(start=0.5):
    return kalman([np.nan, *YS], q=[0, 2, 0.5], mean=start)


slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
FORMS = {
    "bootstrap": (Walk, dsmc.StopGradientResampler()),
    "guided": (
        lambda a: dsmc.Guided(Walk(a), dsmc.OptimalGaussianProposal()),
        dsmc.StopGradientResampler(),
    ),
    "auxiliary": (lambda a: dsmc.Auxiliary(Walk(a)), dsmc.StopGradientResampler()),
    "marginal": (lambda a: dsmc.Marginal(Walk(a)), SYSTEMATIC),
    "blocks": (lambda a: dsmc.Marginal(Walk(a), block_size=8), SYSTEMATIC),
    "by hand": (ByHand, dsmc.StopGradientResampler()),
}


@pytest.mark.parametrize("form", ["bootstrap", *map(slow, list(FORMS)[1:])])
def test_likelihood_and_gradient(form):
    model, resampler = FORMS[form]

    def estimate(start, key):
        options = {"num_particles": 256, "resampler": resampler, "throw": False}
        return dsmc.smc(model(start), YS, key=key, **options, **SERIES).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(estimate)(jnp.array(0.5), key), 60)
    assert_likelihood_is(values, exact()[0])
    assert_mean_is(slopes, (exact(0.501)[0] - exact(0.499)[0]) / 0.002)


def test_a_discrete_initial_draw_keeps_its_score_and_is_not_observed():
    def estimate(rate, key):
        # The observation has no density at the initial time.
        model = build(
            lambda ctx: dsmc.Poisson(rate),
            lambda x, ctx: dsmc.PointMass(x),
            lambda x, ctx: dsmc.Normal(x, ctx.dt * (1 + 0 * rate)),
        )
        options = {"num_particles": 1000, "ess_threshold": 0, "throw": False}
        return dsmc.smc(model, [4.0], initial_time=-1, key=key, **options).log_likelihood

    counts = np.arange(30)
    posterior = stats.poisson.pmf(counts, 2) * stats.norm.pdf(4, counts)
    slopes = over_keys(lambda key: jax.grad(estimate)(2.0, key), 40)
    assert_mean_is(slopes, np.average(counts / 2 - 1, weights=posterior))


@pytest.mark.core
def test_the_online_filter_and_a_padded_series_give_the_same_numbers():
    options = {"num_particles": 16, "resampler": SYSTEMATIC}
    padded = {"times": [*TIMES, 0], "initial_time": 1.0, "length": 2}
    whole = dsmc.smc(Walk(), [*YS, 9.0], key=KEY, **options, **padded)
    online = dsmc.ParticleFilter(Walk(), **options)
    first = online.init(YS[0], time=3.0, initial_time=1.0, key=KEY)
    second = online.step(first, YS[1], dt=0.5)
    np.testing.assert_allclose([first.increment, second.increment, 0], whole.increments, rtol=1e-5)
    np.testing.assert_allclose(second.log_likelihood, whole.log_likelihood, rtol=1e-5)


@pytest.mark.slow
def test_simulation_smoothing_and_forecasts():
    states = np.asarray(dsmc.simulate(Walk(), num_paths=4000, key=KEY, **SERIES).states)
    assert_mean_is(np.c_[states, (states - 0.5) ** 2], [0.5, 0.5, 3, 3.5])

    def means(key):
        options = {"num_particles": 500, "resampler": SYSTEMATIC, "save_history": True}
        solution = dsmc.smc(Walk(), YS, key=key, **options, **SERIES)
        options = {"num_paths": 100, "key": jr.fold_in(key, 99)}
        ahead = dsmc.forecast(Walk(), solution, num_steps=1, **options)
        paths = dsmc.smooth_paths(Walk(), solution, **options)
        return jnp.append(paths.states.mean(0), ahead.states.mean()), ahead.times

    found, times = over_keys(means, 30)
    prior = np.array([[3, 3], [3, 3.5]])
    smoothed = 0.5 + prior @ np.linalg.solve(prior + np.eye(2), YS - 0.5)
    assert_mean_is(found, smoothed[[0, 1, 1]])
    np.testing.assert_array_equal(times[0], [4])


def test_the_first_time_itself_adds_no_transition():
    run = lambda **options: dsmc.smc(Walk(), YS, num_particles=8, key=KEY, **options)
    assert not jax.eval_shape(lambda: run(initial_time=0)).contexts.starts_earlier


@pytest.mark.parametrize("initial_time", [3.5, np.nan, -np.inf, np.zeros(2)])
def test_a_bad_initial_time_is_refused(initial_time):
    with pytest.raises(ValueError, match="`initial_time`"):
        dsmc.smc(Walk(), YS, times=TIMES, initial_time=initial_time, num_particles=8, key=KEY)


def test_a_unit_step_model_holds_the_first_step_to_one_too():
    model = type("Unit", (Walk,), {"needs_unit_steps": True})()
    with pytest.raises(dsmc.FilterError, match="step 0"):
        dsmc.simulate(model, num_steps=2, initial_time=-2, key=KEY)
    with pytest.raises(dsmc.FilterError, match="step 0"):
        dsmc.smc(model, YS, initial_time=-2, num_particles=8, resampler=SYSTEMATIC, key=KEY)
