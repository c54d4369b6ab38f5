import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsmc

from ..analysis_helpers import NILE, build, exact_nile, exact_posterior, nile_model
from ..helpers import ModelA, kalman


@pytest.mark.core
def test_nile_likelihoods_and_gradient(x64):
    holes = NILE.copy()
    holes[20:40] = holes[60:80] = np.nan
    score = lambda ys, *variances: dsmc.kalman_filter(nile_model(*variances), ys).log_likelihood
    assert score(NILE) == pytest.approx(-638.683447, abs=1e-6)
    assert score(holes) == pytest.approx(-386.722125, abs=1e-6)
    slope = jax.grad(lambda logs: score(NILE, *jnp.exp(logs)))(jnp.log(jnp.array([1e4, 3e3])))
    np.testing.assert_allclose(slope, [9.83835, 1.11134], atol=1e-5)


@pytest.mark.parametrize(
    ("ys", "expected"),
    [([1, 2, 3], -5.231598), ([1.0], -1.515512), ([[1, np.nan]], -1.515512)],
)
def test_a_users_own_model(ys, expected):
    solution = dsmc.kalman_smoother(ModelA(), np.array(ys))
    assert solution.log_likelihood == pytest.approx(expected, abs=1e-5)


def test_a_gap_reaches_no_gradient(strict):
    ys = np.array([1, np.nan, 3])
    slope = eqx.filter_grad(lambda m: dsmc.kalman_filter(m, ys).log_likelihood)(ModelA()).a
    exact = (kalman(ys, a=1 + 1e-6)[0] - kalman(ys, a=1 - 1e-6)[0]) / 2e-6
    assert slope == pytest.approx(exact, abs=1e-4)


@given(st.integers(0, 10**6))
def test_random_models_with_gaps_and_inputs(seed):
    rng = np.random.default_rng(seed)
    covariance = lambda n: (lambda root: root @ root.T + 0.1 * np.eye(n))(rng.normal(size=(n, n)))
    a, h, b = rng.normal(size=(2, 2)) / 2, rng.normal(size=(3, 2)), rng.normal(size=(2, 1))
    parts = a, covariance(2), h, covariance(3), rng.normal(size=2), covariance(2)
    ys, inputs = rng.normal(size=(6, 3)), rng.normal(size=(6, 1))
    ys[1:][rng.random((5, 3)) < 0.4] = np.nan
    with jax.enable_x64():
        solution = dsmc.kalman_smoother(dsmc.models.LinearGaussian(*parts, b), ys, inputs=inputs)
    found = solution.log_likelihood, solution.mean, solution.covariance
    for ours, exact in zip(found, exact_posterior(ys, *parts, inputs @ b.T), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-7, atol=1e-8)


def test_uneven_and_repeated_times():
    times, ys = np.array([0, 0.5, 0.5, 4.0]), np.array([1.0, 2.0, 1.5, -1.0])
    solution = dsmc.kalman_filter(dsmc.models.LocalLevel(2.0, 3.0), ys, times=times)
    exact = kalman(ys, r=2.0, q=3 * np.diff(times, prepend=0))
    found = solution.log_likelihood, solution.mean, solution.variance
    for ours, expected in zip(found, exact, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_smoothing_a_dict_state_with_a_known_constant():
    model = build(
        lambda ctx: {"level": dsmc.Normal(0.0, 1.0), "slope": dsmc.Normal(0.5, 0.0)},
        lambda x, ctx: {
            "level": dsmc.Normal(x["level"] + x["slope"], 1.0),
            "slope": dsmc.Normal(x["slope"], 0.0),
        },
        lambda x, ctx: dsmc.Normal(x["level"], 1.0),
    )
    ys = np.array([1.0, np.nan, 3.0, 2.0])
    solution = dsmc.kalman_smoother(dsmc.Bootstrap(model), ys)
    _, means, covariances = exact_posterior(ys, 1, 1, 1, 1, 0, 1, np.full((4, 1), 0.5))
    np.testing.assert_allclose(solution.mean["level"], means[:, 0], rtol=1e-5)
    np.testing.assert_allclose(solution.variance["level"], covariances[:, 0, 0], rtol=1e-5)
    np.testing.assert_array_equal(solution.variance["slope"], 0)


def test_float32_smoother_and_a_vague_prior():
    _, mean, sd = exact_nile(NILE)
    solution = dsmc.kalman_smoother(nile_model(), NILE)
    np.testing.assert_allclose(solution.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(solution.variance, sd**2, rtol=1e-4)
    vague = dsmc.kalman_smoother(dsmc.models.LocalLevel(1.0, 1.0, 0.0, 1e10), NILE)
    assert vague.variance[0] == pytest.approx((5**0.5 - 1) / 2, rel=1e-2)


@pytest.mark.parametrize(
    "model",
    [
        build(transition=lambda x, ctx: dsmc.Normal(jnp.sin(x), 1.0)),
        build(observation=lambda x, ctx: dsmc.Normal(jnp.abs(x), 1.0)),
        dsmc.models.StochasticVolatility(),
    ],
)
def test_refuses_a_model_that_is_not_linear(model):
    with pytest.raises(ValueError, match="not linear"):
        dsmc.kalman_filter(model, np.ones(3))
    assert np.isnan(dsmc.kalman_filter(model, np.ones(3), throw=False).log_likelihood)


def test_refuses_under_jit_too():
    model = dsmc.models.StochasticVolatility()
    with pytest.raises(Exception, match="not linear"):
        eqx.filter_jit(dsmc.kalman_filter)(model, jnp.ones(3))


def test_names_other_causes():
    with pytest.raises(TypeError, match=r"Custom\.observation` returned a Poisson"):
        dsmc.kalman_filter(build(observation=lambda x, ctx: dsmc.Poisson(1.0)), np.ones(3))
    with pytest.raises(ValueError, match=r"step 1.*NaN"):
        dsmc.kalman_filter(ModelA(np.nan), np.ones(3))
    with pytest.raises(ValueError, match=r"step 2.*non-decreasing"):
        dsmc.kalman_filter(ModelA(), np.ones(3), times=[0, 2, 1])
