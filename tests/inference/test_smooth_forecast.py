import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..analysis_helpers import NILE, SYSTEMATIC, build, exact_nile, nile_model
from ..helpers import ModelA, assert_mean_is

KEY = jr.key(1)
PARTLY_MISSING = np.where((np.arange(100) >= 40) & (np.arange(100) < 55), np.nan, NILE)


def run(model, ys, **options):
    options = {"num_particles": 500, "resampler": SYSTEMATIC, "save_history": True} | options
    return dsmc.smc(model, ys, key=jr.key(0), **options)


@pytest.fixture(scope="module")
def nile():
    return dsmc.smc(
        nile_model(), PARTLY_MISSING, num_particles=1000, save_history=True, key=jr.key(0)
    )


@pytest.mark.heavy
@pytest.mark.slow
def test_smoothing_missing_values_after_diffusion_resampling(nile):
    paths = dsmc.smooth_paths(dsmc.Marginal(nile_model()), nile, num_paths=500, key=KEY).states
    _, mean, sd = exact_nile(PARTLY_MISSING)
    assert paths.shape == (500, 100)
    assert np.sqrt(np.mean(((paths.mean(0) - mean) / sd) ** 2)) < 0.2
    assert np.sqrt(np.mean((paths.std(0) / sd - 1) ** 2)) < 0.15
    # Independent draws from each marginal would jump about twice as far.
    assert np.diff(paths[:, 40:55]).std() == pytest.approx(1469.1**0.5, rel=0.1)


@pytest.mark.slow
def test_forecast_std_and_quantiles(nile):
    paths = dsmc.forecast(nile_model(), nile, num_steps=10, num_paths=4000, key=KEY)
    _, mean, sd = (np.ravel(x)[-10:] for x in exact_nile(np.append(PARTLY_MISSING, [np.nan] * 10)))
    np.testing.assert_array_equal(paths.times, np.arange(100, 110))
    np.testing.assert_allclose(paths.states.std(0), sd, rtol=0.08)
    np.testing.assert_allclose(paths.observations.std(0), np.sqrt(sd**2 + 15099), rtol=0.08)
    levels = np.asarray(paths.quantiles([0.1, 0.9]).states)
    assert np.abs((levels - stats.norm.ppf([[0.1], [0.9]], mean, sd)) / sd).max() < 0.25


@pytest.mark.slow
def test_smoothing_memory_is_linear_in_the_particles():
    def draw(ys):
        solution = run(ModelA(), ys, num_particles=20_000)
        return dsmc.smooth_paths(ModelA(), solution, num_paths=20_000, key=KEY).states

    memory = jax.jit(draw).lower(jnp.ones(3)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20_000**2 * 4 / 50


@pytest.mark.slow
def test_padding_changes_nothing():
    model, ys, times = dsmc.models.LocalLevel(), np.array([1.0, 2.0, 0.5]), np.array([0, 2, 2.0])
    plain = run(model, ys, times=times)
    padded = run(model, np.append(ys, [99, 99]), times=np.append(times, [0, -9]), length=3)
    ahead = [dsmc.forecast(model, s, num_steps=2, num_paths=9, key=KEY) for s in (plain, padded)]
    np.testing.assert_array_equal(ahead[1].times, [4, 6])
    np.testing.assert_allclose(ahead[0].observations, ahead[1].observations, atol=1e-5)
    short, long = (
        dsmc.smooth_paths(model, s, num_paths=9, key=KEY).states for s in (plain, padded)
    )
    np.testing.assert_allclose(long, short[:, [0, 1, 2, 2, 2]], atol=1e-5)
    # No time passes between the last two observations.
    np.testing.assert_array_equal(short[:, 1], short[:, 2])


@pytest.mark.core
def test_future_times_inputs_and_two_sensors():
    def move(x, ctx):
        return dsmc.Normal(x + ctx.inputs["push"] * ctx.dt + ctx.index.astype(float), 1e-3)

    model = build(lambda ctx: dsmc.Normal(0.0, 1e-3), move)
    solution = run(model, np.zeros((2, 2)), times=[0, 1], inputs={"push": np.zeros(2)})
    options = {"num_paths": 2000, "key": KEY}
    paths = dsmc.forecast(model, solution, times=[3, 3.5], inputs={"push": [10.0, 2.0]}, **options)
    np.testing.assert_allclose(paths.states.mean(0), [1 + 20 + 2, 23 + 1 + 3], atol=1e-2)
    noise = np.asarray(paths.observations - paths.states[..., None])[:, 0]
    assert_mean_is(noise[:, :, None] * noise[:, None, :], np.eye(2))
    with pytest.raises(ValueError, match="row for each future step"):
        dsmc.forecast(model, solution, num_steps=2, **options)
    with pytest.raises(ValueError, match="non-decreasing"):
        dsmc.forecast(model, solution, times=[0.5], inputs={"push": [1.0]}, **options)
    with pytest.raises(ValueError, match=r"step 1.*NaN"):
        dsmc.forecast(model, solution, inputs={"push": [1, np.nan]}, **options)


def test_unix_times_in_float32_are_refused_not_rounded():
    times = 1.7e9 + 60 * np.arange(4)
    solution = run(dsmc.models.LocalLevel(), np.ones(3), times=times[:3])
    with pytest.raises(ValueError, match="too large"):
        dsmc.forecast(dsmc.models.LocalLevel(), solution, times=times[3:], num_paths=2, key=KEY)


def test_simulated_moments_over_uneven_times(strict):
    model, times = dsmc.models.LocalLevel(0.5, 2.0, 1.0, 3.0), np.array([0, 0.5, 4])
    paths = dsmc.simulate(model, times=times, num_paths=4000, key=KEY)
    centred = np.asarray(paths.observations) - 1
    exact = 3 + 2 * np.minimum.outer(times, times) + 0.5 * np.eye(3)
    assert_mean_is(centred[:, :, None] * centred[:, None, :], exact)


@pytest.mark.slow
def test_dict_states_with_integers():
    model = build(
        lambda ctx: {"count": dsmc.Poisson(2.0), "pair": dsmc.Normal(jnp.zeros(2), 1.0)},
        lambda x, ctx: {"count": dsmc.Poisson(x["count"] + 1), "pair": dsmc.Normal(x["pair"], 1)},
        lambda x, ctx: dsmc.Normal(x["count"], 0.01),
    )
    truth = dsmc.simulate(model, num_steps=4, key=KEY)
    smoothed = dsmc.smooth_paths(model, run(model, truth.observations), num_paths=5, key=KEY)
    paths = smoothed.states
    np.testing.assert_array_equal(smoothed.times, truth.times)
    assert paths["pair"].shape == (5, 4, 2)
    np.testing.assert_array_equal(
        paths["count"], np.tile(truth.states["count"], (5, 1)), strict=True
    )


def test_errors_name_their_cause():
    smooth = lambda model, solution: dsmc.smooth_paths(model, solution, num_paths=4, key=KEY).states
    model, ys = ModelA(), np.ones(3)
    with pytest.raises(ValueError, match="save_history=True"):
        smooth(model, run(model, ys, save_history=False))
    without_ancestors = dataclasses.replace(run(model, ys), ancestors=None)
    with pytest.raises(TypeError, match=r"transition density.*Simulator.*copies particles"):
        smooth(build(transition=lambda x, ctx: dsmc.Simulator(lambda key: x)), without_ancestors)
    with pytest.raises(ValueError, match="some noise"):
        smooth(build(transition=lambda x, ctx: dsmc.Normal(x, 0.0)), run(model, ys))
    failed = run(ModelA(np.nan), ys, throw=False)
    with pytest.raises(dsmc.FilterError, match="failed at step 1"):
        smooth(model, failed)
    with pytest.raises(dsmc.FilterError, match="failed at step 1"):
        dsmc.forecast(model, failed, num_steps=1, num_paths=1, key=KEY)
    with pytest.raises(ValueError, match="num_steps"):
        dsmc.simulate(model, key=KEY)


def test_a_single_observation_in_float64(x64):
    model = dsmc.models.LocalLevel()
    solution = run(model, [1.0], num_particles=4000)
    paths = dsmc.smooth_paths(model, solution, num_paths=400, key=KEY).states
    ahead = dsmc.forecast(model, solution, num_steps=1, num_paths=400, key=KEY)
    assert paths.dtype == ahead.states.dtype == np.float64
    assert_mean_is(np.concatenate([paths, ahead.states], axis=1), [0.5, 0.5])
    np.testing.assert_array_equal(ahead.times, [1])


def test_proper_scores_have_their_closed_forms():
    n, ys = 20_000, {"real": np.array([0.0, 1.5, np.nan]), "count": np.array([0, 2, 5])}
    draws = {"real": jr.normal(KEY, (n, 3)), "count": np.random.default_rng(0).poisson(2, (n, 3))}
    paths = dsmc.Paths(None, jax.device_put(draws), jnp.arange(3.0), n)
    crps, logs, z = paths.crps(ys), paths.log_score(ys), ys["real"]
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    np.testing.assert_allclose(crps["real"], exact, atol=4 / n**0.5)
    # The kernel is 0.15 wide, so about 1,300 of the paths count at 1.5.
    np.testing.assert_allclose(logs["real"], -stats.norm.logpdf(z), atol=4 / 1300**0.5)
    mass = stats.poisson.pmf(ys["count"], 2)
    assert np.all(np.abs(logs["count"] + np.log(mass)) < 4 / np.sqrt(n * mass))
    with pytest.raises(ValueError, match="a row for each time"):
        paths.crps(ys["real"])
