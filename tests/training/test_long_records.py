"""Carried particles, and objectives that predict ahead."""

import jax
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import dsmc

from ..feynman_kac.test_hooks import Echo
from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys
from ..training_helpers import assert_same_fit

KEY, STILL = jr.key(0), optax.sgd(0.0)
YS = np.array([1.0, 2.0, 1.5, 0.5, -1.0, 0.0, 2.0, 1.0, 2.5, 3.0, 1.0])
QUIET = {"progress": False, "check_bias": False, "key": KEY}


@pytest.mark.parametrize(
    ("initial_time", "devices"), [(None, 0), pytest.param(-1, 2, marks=pytest.mark.slow)]
)
def test_a_round_of_carried_windows_scores_each_row_once(initial_time, devices):
    series = [dsmc.Series(y, initial_time=initial_time) for y in (YS[:8], YS[8:])]
    mesh = jax.sharding.Mesh(jax.devices()[:devices], "devices") if devices else None
    options = {"num_particles": 2, "window": 3, "batch_size": 3, "mesh": mesh}
    losses = dsmc.fit(Echo(), series, STILL, num_steps=4, **options, **QUIET).losses
    exact = sum(stats.norm.logpdf(y, 0.6 * np.append(0, y[:-1])).sum() for y in (YS[:8], YS[8:]))
    # There are four windows. Even at the first step, a run in mid-series has a state to go on from.
    np.testing.assert_allclose(losses.mean(), -exact, rtol=1e-5)


def test_a_likelihood_with_no_particles_to_carry_takes_whole_series():
    result = dsmc.fit(ModelA(), YS, STILL, num_steps=1, exact=True, window=3, batch_size=4, **QUIET)
    np.testing.assert_allclose(result.losses, -kalman(YS)[0], rtol=1e-5)


def test_windows_that_began_cold_resume_cold(tmp_path):
    options = {"num_particles": 8, "window": 3, "resampler": dsmc.SystematicResampler(), **QUIET}
    fit = lambda steps, **x: dsmc.fit(ModelA(), YS, optax.sgd(0.01), num_steps=steps, **options | x)
    fit(2, checkpoint_file=tmp_path / "fit", carry_state=False)
    assert_same_fit(fit(5, checkpoint_file=tmp_path / "fit"), fit(5, carry_state=False))


@pytest.mark.slow
@pytest.mark.heavy
def test_windows_of_a_wandering_level_reach_the_exact_maximum():
    rng = np.random.default_rng(5)
    ys = np.cumsum(0.7 * rng.normal(size=800)) + rng.normal(size=800)
    start = dsmc.models.LocalLevel(3.0, 3.0, initial_mean=0.0, initial_variance=1.0)
    best = -dsmc.fit(start, ys, exact=True, progress=False).losses[-1]
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 200))
    options = {"num_steps": 200, "num_particles": 128, "window": 50, "batch_size": 4}
    found = dsmc.fit(start, ys, adam, **options, **QUIET)
    assert dsmc.kalman_filter(found.model, ys).log_likelihood > best - 1
    assert found.choice.name == "default"


def test_carried_particles_resume_from_a_checkpoint(tmp_path):
    options = {"num_particles": 8, "window": 3, "carry_state": True, **QUIET}
    options["resampler"] = dsmc.SystematicResampler()
    fit = lambda steps, **x: dsmc.fit(ModelA(), YS, optax.sgd(0.01), num_steps=steps, **options | x)
    fit(2, checkpoint_file=tmp_path / "fit")
    assert_same_fit(fit(5, checkpoint_file=tmp_path / "fit"), fit(5))
    with pytest.raises(dsmc.StorageError, match="carry_state"):
        fit(5, checkpoint_file=tmp_path / "fit", carry_state=False)
    for bad in {"window": None}, {"burn_in": 1}, {"fixed_key": True}, {"exact": True}:
        with pytest.raises(ValueError, match="`carry_state` needs"):
            fit(1, **bad)


def test_one_step_ahead_is_the_likelihood_and_two_steps_a_kalman_forecast():
    ys, (exact, means, variances) = YS[:3], kalman(YS[:3])
    score = lambda horizon: over_keys(
        lambda key: dsmc.MultiStepLikelihood(256, dsmc.SystematicResampler(), horizon=horizon)(
            ModelA(), ys, key=key
        ),
        200,
    )
    assert_likelihood_is(score(1), exact, bias=0.01)
    # At one phase in two, the last row is predicted from the first.
    far = kalman(ys[:2])[0] + stats.norm.logpdf(ys[2], means[0], (variances[0] + 3) ** 0.5)
    assert_mean_is(score(2), (exact + far) / 2, bias=0.01)


def test_the_free_run_error_is_that_of_the_mean_forecast():
    ys = np.append(YS[:5], np.nan)
    forecast = kalman(ys[:2], 0.5)[1][-1] * 0.5 ** np.arange(1, 5)
    error = dsmc.FreeRunError(512, dsmc.SystematicResampler(), warm_up=2)
    found = over_keys(lambda key: -error(ModelA(0.5), ys, key=key) / len(ys), 100)
    # A mean of 512 draws, each of variance below 3, adds its own.
    assert_mean_is(found, np.nanmean((forecast - ys[2:]) ** 2), bias=3 / 512)


def test_validation_has_its_own_likelihood_and_a_figure_for_each_time_step():
    options = {"validation": YS[:4], "validation_likelihood": dsmc.KalmanLikelihood()}
    result = dsmc.fit(
        dsmc.Bootstrap(ModelA()), YS, STILL, num_steps=1, num_particles=2, **options, **QUIET
    )
    expected = -kalman(YS[:4])[0] / 4
    np.testing.assert_allclose(result.validation_losses_per_time_step, expected, rtol=1e-5)
