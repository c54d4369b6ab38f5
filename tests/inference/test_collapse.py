"""A sampler, a smoother or a forecast that cannot be trusted says so."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..helpers import ModelA, assert_likelihood_is, over_keys

KEY, COPY = jr.key(0), dsmc.SystematicResampler()
pytestmark = pytest.mark.filterwarnings("error::dsmc.ConvergenceWarning")


def sharp_target(key, **options):
    """The posterior is ten million times as narrow as the prior."""
    log_likelihood = lambda x: dsmc.Normal(x, 1e-4).log_prob(0.5)
    return dsmc.tempered_smc(
        dsmc.Normal(0.0, 1e3), log_likelihood, num_particles=256, key=key, **options
    )


def test_the_schedule_follows_a_sharp_likelihood():
    found = over_keys(lambda key: sharp_target(key).log_likelihood, 30)
    assert_likelihood_is(found, stats.norm.logpdf(0.5, 0, 1e3))
    assert found.std() < 0.5


def test_listed_powers_that_are_too_few_are_reported():
    with pytest.warns(dsmc.ConvergenceWarning, match="as a number of steps"):
        sharp_target(KEY, schedule=[0.5, 1.0])


class Drifting(dsmc.AbstractStateSpaceModel):
    drift_noise: float

    def initial(self, ctx):
        return {
            "x": dsmc.Normal(0.0, 1.0),
            "drift": dsmc.Normal(0.0, 1.0),
            "one": dsmc.PointMass(1.0),
        }

    def transition(self, x, ctx):
        drift = dsmc.PointMass(x["drift"])
        if self.drift_noise:
            drift = dsmc.Normal(x["drift"], self.drift_noise)
        return {
            "x": dsmc.Normal(x["x"] + x["drift"], 1.0),
            "drift": drift,
            "one": dsmc.PointMass(x["one"]),
        }

    def observation(self, x, ctx):
        return dsmc.Normal(x["x"], 1.0)


def smoothed(model):
    ys = np.cumsum(np.random.default_rng(0).normal(size=300))
    solution = dsmc.smc(model, ys, num_particles=64, resampler=COPY, save_history=True, key=KEY)
    return dsmc.smooth_paths(model, solution, num_paths=32, key=KEY).states


def test_merged_paths_are_reported_and_a_known_constant_is_not():
    with pytest.warns(dsmc.ConvergenceWarning, match="paths have merged.*from step 0"):
        smoothed(Drifting(0.0))
    assert smoothed(Drifting(0.5))["drift"].std(axis=0).mean() > 0.3


def test_a_forecast_that_runs_away_says_so():
    solution = dsmc.kalman_filter(ModelA(), np.sin(np.arange(12.0)))
    options = {"num_steps": 30, "num_paths": 64, "key": KEY}
    with pytest.warns(dsmc.ConvergenceWarning, match=r"step 1\d on.*leaves the data's range"):
        dsmc.forecast(ModelA(1.5), solution, **options)
    assert np.abs(dsmc.forecast(ModelA(), solution, **options).observations).max() < 100


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_a_projected_gradient_has_no_derivative(second):
    options = {"num_particles": 8, "resampler": dsmc.ProjectedResampler(), "key": KEY}
    with pytest.raises(TypeError, match="first derivatives only"):
        second(lambda a: dsmc.smc(ModelA(a), jnp.arange(4.0), **options).log_likelihood)(0.5)


class Slow(ModelA):
    """It cannot follow a leap, and its particles are too close together for uneven weights."""

    def transition(self, x, ctx):
        return dsmc.Normal(x, 0.01)


def test_a_filter_that_has_lost_the_state_says_so_but_not_of_outliers():
    run = lambda ys, **options: dsmc.smc(Slow(), ys, num_particles=64, key=KEY, **options)
    ys = np.random.default_rng(0).normal(size=80)
    ys[1::2] = np.nan
    run(ys + 10 * np.isin(np.arange(80), [20, 40, 42, 44]))
    with pytest.warns(dsmc.ConvergenceWarning, match=r"lost the state by step 5\d.*more particles"):
        solution = run(ys + 10 * (np.arange(80) >= 40))
    assert np.median(solution.ess[40:]) > 48
    run(ys + 10 * (np.arange(80) >= 40), length=40)
