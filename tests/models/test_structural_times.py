"""`Structural` over uneven times, in any unit, and with bursts that die away."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import dsmc
from dsmc._distributions.gaussians import as_gaussian
from dsmc._training.storage import files
from dsmc.models import Structural

from ..helpers import assert_mean_is

STATE = {"level": jnp.array(1.0), "slope": jnp.array(2.0)}
context = lambda dt: dsmc.Context(jnp.int32(1), jnp.asarray(dt), jnp.asarray(dt))


@jax.jit
def trend_step(damping, level_scale, dt):
    model = Structural(damping=damping, level_scale=level_scale, slope_scale=1.0)
    move = lambda x: as_gaussian(model.transition(x, context(dt)), STATE)
    matrix = jax.jacfwd(lambda x: move({"level": x[0], "slope": x[1]}).loc)(jnp.ones(2))
    return matrix, move(STATE).root @ move(STATE).root.T


def repeated(matrix, noise, count):
    total = np.zeros((2, 2))
    for _ in range(count):
        total = matrix @ total @ matrix.T + noise
    return np.linalg.matrix_power(matrix, count), total


@given(st.sampled_from([1e-4, 0.3, 0.8, 0.98, 0.9999, 1 - 2**-22]), st.integers(0, 300))
def test_a_gap_is_that_many_steps_in_float32(damping, count):
    damping = float(np.float32(damping))
    expected = repeated(np.array([[1, 1], [0, damping]]), np.diag([0.05**2, 1]), count)
    for found, exact in zip(trend_step(damping, 0.05, float(count)), expected, strict=True):
        np.testing.assert_allclose(found, exact, rtol=2e-3, atol=1e-6)


@given(st.floats(0.3, 0.999), st.integers(2, 9))
def test_fractions_of_a_step_add_up_to_it(damping, count):
    parts = (np.asarray(x, float) for x in trend_step(damping, 0.5, 1 / count))
    np.testing.assert_allclose(repeated(*parts, count)[1], np.diag([0.25, 1]), atol=1e-4)
    assert np.isfinite(trend_step(damping, 0.0, 1 / count)[1]).all()


def test_draws_and_densities_have_the_same_correlation():
    step = Structural(damping=0.8, level_scale=0.05, slope_scale=1.0).transition(
        STATE, context(6.0)
    )
    mean, covariance = [step[name].loc for name in STATE], trend_step(0.8, 0.05, 6.0)[1]
    draws = (
        np.column_stack(jax.tree.leaves(jax.vmap(step.sample)(jr.split(jr.key(0), 4000)))) - mean
    )
    assert_mean_is(draws[:, None] * draws[..., None], covariance)
    exact = stats.multivariate_normal.logpdf([1.0, 2.0], mean, covariance)
    assert sum(step.log_prob(STATE).values()) == pytest.approx(exact, rel=1e-4)


@pytest.mark.usefixtures("x64")
def test_rows_left_out_are_the_same_as_missing_rows():
    rng = np.random.default_rng(0)
    rows = np.union1d(0, np.flatnonzero(rng.random(60) < 0.3))
    ys = np.full(60, np.nan)
    ys[rows] = rng.normal(size=len(rows))
    parts = {"harmonics": 1, "autoregressive": True, "damping": 0.8, "slope_scale": 0.3}
    whole = dsmc.kalman_filter(Structural(periods=7, **parts), ys)
    thinned = Structural(periods=0.07, time_step=0.01, **parts)
    found = dsmc.kalman_filter(thinned, ys[rows], times=rows / 100)
    np.testing.assert_allclose(found.log_likelihood, whole.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize("step", [1 / 8766, 86400, 604800, 2629800])
def test_the_unit_of_time_does_not_matter(step):
    ys = np.cumsum(1 + 0.1 * np.random.default_rng(0).normal(size=60))
    plain, other = (
        Structural.from_data(ys, times=x * np.arange(60), trend=True) for x in (1, step)
    )
    assert other.time_step == pytest.approx(step)
    np.testing.assert_allclose(jax.tree.leaves(other), jax.tree.leaves(plain), rtol=1e-4)


def test_a_model_stored_before_time_step_is_for_one_unit(tmp_path, monkeypatch):
    describe = files.describe_model
    older = lambda model: {k: x for k, x in describe(model).items() if "time_step" not in k}
    with monkeypatch.context() as patch:
        patch.setattr(files, "describe_model", older)
        dsmc.save_model(tmp_path / "model", Structural(damping=0.5))
    loaded = dsmc.load_model(tmp_path / "model", Structural(time_step=86400))
    assert (loaded.time_step, loaded.damping) == (1, 0.5)


def test_bursts_are_found_where_there_are_some_and_their_forecast_settles():
    shocks, noise = np.random.default_rng(0).normal(size=(2, 400))
    ys = signal.lfilter([1], [1, -0.8], shocks) + 0.5 * noise
    assert not Structural.from_data(np.cumsum(shocks) + noise, autoregressive=None).autoregressive
    assert not Structural.from_data(ys).autoregressive
    start = Structural.from_data(ys, autoregressive=None)
    model = dsmc.fit(start, ys, exact=True, progress=False).model
    assert model.persistence == pytest.approx(0.8, abs=4 * 0.04)
    far = dsmc.kalman_filter(model, np.append(ys, np.full(200, np.nan))).predicted.scale[-1]
    assert far == pytest.approx((1 / 0.36 + 0.25) ** 0.5, rel=0.3)
