from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import dsmc
from benchmarks import volatility
from dsmc import models

from ..analysis_helpers import SYSTEMATIC
from ..helpers import assert_likelihood_is, over_keys

KINDS = {
    "local_level": models.LocalLevel,
    "linear_gaussian": models.LinearGaussian,
    "structural": models.Structural,
    "stochastic_volatility": models.StochasticVolatility,
    "lotka_volterra": models.LotkaVolterra,
    "neural_state_space": models.NeuralStateSpace,
}


def after(dt, inputs=None):
    return dsmc.Context(jnp.asarray(1), jnp.asarray(dt), jnp.asarray(dt), inputs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_a_finite_gradient_with_gaps_and_repeated_times(kind):
    model = models.model_from_config({"kind": kind})
    assert type(model) is KINDS[kind]
    times = None if kind == "linear_gaussian" else [0, 0.5, 0.5, 2]
    ys = np.array([[9.0, 8.0], [np.nan, 9.0], [8.0, 7.0], [9.0, 9.0]])
    ys = ys if kind == "lotka_volterra" else ys[:, 0]
    options = {"num_particles": 8, "times": times, "ess_threshold": 0, "key": jr.key(0)}
    slopes = eqx.filter_grad(lambda m: dsmc.smc(m, ys, **options).log_likelihood)(model)
    for name, slope in dsmc.named_parameters(slopes).items():
        assert np.isfinite(slope).all(), name
        assert np.any(slope != 0) or not slope.size, name


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({}, "'local_level', 'linear_gaussian'"),
        ({"kind": "level"}, "Unknown `kind` 'level'"),
        ({"kind": "local_level", "variance": 1}, "'observation_variance', 'state_variance'"),
        ({"kind": "local_level", "state_variance": -1}, "`state_variance` must be positive"),
        ({"kind": "local_level", "state_variance": "1"}, "to a number"),
        ({"kind": "local_level", "state_variance": True}, "to a number"),
        ({"kind": "local_level", "state_variance": [1, 2]}, "one number"),
        ({"kind": "local_level", "initial_mean": float("nan")}, "must be finite"),
        ({"kind": "stochastic_volatility", "persistence": 1}, "between 0 and 1"),
        ({"kind": "lotka_volterra", "num_substeps": 2.5}, "an integer"),
        ({"kind": "linear_gaussian", "state_covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"kind": "linear_gaussian", "state_covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"kind": "linear_gaussian", "transition_matrix": [[1, 2], [1]]}, "rows of one length"),
        ({"kind": "linear_gaussian", "transition_matrix": [[1, 2]]}, r"shape \(1, 1\)"),
        ({"kind": "linear_gaussian", "initial_mean": [0, 0], "state_size": 3}, "state_size"),
        ({"kind": "structural", "noise": "t"}, "Unknown `noise` 't'"),
        ({"kind": "structural", "trend": 1}, "true or false"),
        ({"kind": "structural", "periods": [12, -1]}, "`periods`"),
        ({"kind": "structural", "periods": [12], "harmonics": [1, 2]}, "one number of `harmonics`"),
        ({"kind": "structural", "damping": 1}, "between 0 and 1"),
        ({"kind": "structural", "coefficients": [1], "input_mean": [1, 2]}, r"shape \(1,\)"),
        ({"kind": "neural_state_space", "key": 0}, "seed"),
        ({"kind": "neural_state_space", "seed": -1}, "seed"),
    ],
)
def test_bad_configs_name_the_cause(config, message):
    with pytest.raises(ValueError, match=message):
        models.model_from_config(config)


@pytest.mark.core
def test_config_values_arrive():
    level = models.model_from_config({"kind": "local_level", "initial_variance": 10**12})
    assert level.initial_variance == pytest.approx(1e12)
    config = {"kind": "linear_gaussian", "state_covariance": [1, 2], "observation_size": 1}
    linear = models.model_from_config(config)
    np.testing.assert_array_equal(linear.state_covariance, [[1, 0], [0, 2]])
    np.testing.assert_array_equal(linear.observation_matrix, [[1, 0]])
    neural = models.model_from_config({"kind": "neural_state_space", "seed": 3})
    assert eqx.tree_equal(neural, models.NeuralStateSpace(key=jr.key(3)))


@given(st.lists(st.floats(-2, 2), min_size=9, max_size=9))
def test_any_free_values_give_a_covariance(numbers):
    with jax.enable_x64():
        free = jnp.array(numbers).reshape(3, 3)
        covariance = dsmc.PositiveDefinite().constrain(free)
        back = dsmc.PositiveDefinite().unconstrain(covariance)
    assert np.linalg.eigvalsh(covariance).min() > 0
    np.testing.assert_allclose(back, np.tril(free), atol=1e-8)


def test_linear_gaussian_refuses_other_gaps_and_stray_inputs():
    model, ys, times = models.LinearGaussian(), np.ones(3), [1990, 1991, 1993]
    options = {"num_particles": 8, "resampler": SYSTEMATIC, "key": jr.key(0)}
    with pytest.raises(dsmc.FilterError, match=r"step 2.*one unit"):
        dsmc.smc(model, ys, times=times, **options)
    with pytest.raises(ValueError, match=r"step 2.*one unit"):
        dsmc.kalman_filter(model, ys, times=times)
    with pytest.raises(ValueError, match=r"step 2.*one unit"):
        dsmc.simulate(model, times=times, key=jr.key(0))
    with pytest.raises(ValueError, match="takes 0 inputs"):
        dsmc.smc(model, ys, inputs=ys, **options)


def test_volatility_over_a_long_gap_is_several_short_steps():
    move = models.StochasticVolatility(0.9, 0.3).transition(jnp.asarray(2.0), after(3.0))
    assert move.loc == pytest.approx(2 * 0.9**3)
    assert move.scale**2 == pytest.approx(0.09 * (1 + 0.9**2 + 0.9**4), rel=1e-5)


def test_volatility_likelihood_against_quadrature():
    model, ys = models.StochasticVolatility(0.9, 0.5, 0.7), np.array([0.3, -2.0, 1.1, 0.0, 0.4])
    run = lambda key: dsmc.smc(model, ys, num_particles=128, resampler=SYSTEMATIC, key=key)
    exact = volatility.quadrature(ys, 0.9, 0.5, 0.7)
    assert_likelihood_is(over_keys(lambda key: run(key).log_likelihood, 400), exact)


@pytest.mark.slow
@pytest.mark.heavy
def test_volatility_benchmark_on_simulated_data(tmp_path):
    truth = models.StochasticVolatility(0.9, 0.5, 0.7)
    returns = dsmc.simulate(truth, num_steps=150, key=jr.key(0)).observations
    np.savetxt(tmp_path / "returns.csv", returns, header="return")
    arguments = [str(tmp_path / "returns.csv"), "--num-steps=80", "--num-particles=64"]
    start, fitted, maximum = volatility.main(arguments).log_likelihood
    assert start + 20 < maximum - 0.5 < fitted <= maximum
    with pytest.raises(SystemExit):
        volatility.main([str(tmp_path / "absent.csv")])


def test_lotka_volterra_follows_its_equations_at_second_order(x64):
    rates, start = (0.55, 0.028, 0.8, 0.024), np.array([30.0, 4.0])
    field = lambda t, z: [(0.55 - 0.028 * z[1]) * z[0], (0.024 * z[0] - 0.8) * z[1]]
    exact = np.log(integrate.solve_ivp(field, (0, 2.5), start, rtol=1e-10).y[:, -1])
    move = lambda n: models.LotkaVolterra(*rates, num_substeps=n).transition(
        jnp.log(start), after(2.5)
    )
    coarse, fine = (np.abs(move(n).loc - exact).max() for n in (8, 16))
    assert coarse < 0.01
    assert coarse / fine == pytest.approx(4, rel=0.05)
    assert move(8).scale == pytest.approx(0.3 * 2.5**0.5)


@pytest.mark.slow
def test_the_neural_model_learns_dynamics():
    rng = np.random.default_rng(0)
    pushes = rng.normal(size=60)
    ys = 50 + 10 * (pushes + 0.3 * rng.normal(size=60))
    model = models.NeuralStateSpace(
        state_size=1, input_size=1, width=8, data_mean=50, data_scale=10, key=jr.key(0)
    )
    options = {"num_particles": 32, "inputs": pushes, "progress": False, "key": jr.key(1)}
    result = dsmc.fit(model, ys, optax.adam(0.03), num_steps=200, **options)
    # The inputs explain over a nat a step, and only the dynamics can see them.
    without_dynamics = -stats.norm.logpdf(ys, ys.mean(), ys.std()).sum()
    assert result.losses[-10:].mean() < without_dynamics - 30
    assert (result.model.data_mean, result.model.data_scale) == (50, 10)


RIVER = 1000 + 100 * np.sin(np.arange(40.0) ** 2)


@pytest.mark.parametrize(
    ("make", "suited", "message"),
    [
        (models.LocalLevel, {"initial_mean": 900}, "Set `initial_mean` and `initial_variance`"),
        (models.LinearGaussian, {"initial_covariance": 1e6}, "`initial_covariance`"),
        (models.Structural, {"initial_level": 900}, "from_data"),
        (
            partial(models.Structural, noise="lognormal", periods=4, initial_season_scale=0.1),
            {"initial_level": 7},
            "near 0, .* near 6.9",
        ),
        (partial(models.SIR, population=10**4), {"initial_infected": 900}, "`initial_time`"),
        (models.StochasticVolatility, {"observation_mean": 1000}, "far from `observation_mean`"),
        (partial(models.NeuralStateSpace, key=jr.key(0)), {"data_scale": 1e3}, "data_mean=989.9"),
        (partial(models.VRNN, 1, key=jr.key(0)), {"data_scale": 1e3}, "data_mean=989.9"),
    ],
)
def test_a_fit_refuses_an_untrained_start_or_scale_that_the_data_rule_out(make, suited, message):
    with pytest.raises(ValueError, match=message):
        dsmc.fit(make(), RIVER, optax.sgd(0.1), num_steps=1, num_particles=8, key=jr.key(0))
    make(**suited).check_data(np.r_[np.nan, RIVER])


def test_the_start_is_checked_against_a_plain_list():
    with pytest.raises(ValueError, match="the data near 1001"):
        dsmc.fit(dsmc.models.LocalLevel(), [1000.0, 1001.0, 1002.0, 1001.0], exact=True)
