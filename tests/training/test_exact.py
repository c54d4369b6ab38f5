"""Fitting by the Kalman filter's likelihood, and the Newton steps that do it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import dsmc
from dsmc._training.newton import newton_step

from ..analysis_helpers import NILE, nile_model
from ..helpers import kalman


def minimise(loss, start, constrained):
    """Of a function of NumPy values, differentiated by the complex step."""

    def evaluate(free):
        x = {name: float(value) for name, value in free.items()}
        grad = {name: loss(**x | {name: x[name] + 1e-30j}).imag * 1e30 for name in x}
        return np.float32(loss(**x)), {name: jnp.float32(g) for name, g in grad.items()}

    free = {name: jnp.float32(value) for name, value in start.items()}
    for _ in range(40):
        if (new := newton_step(evaluate, free, *evaluate(free), constrained)) is None:
            return {name: float(value) for name, value in free.items()}
        assert evaluate(new)[0] < evaluate(free)[0]
        free = new
    pytest.fail("It did not converge.")


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
@pytest.mark.parametrize("log_sd", [-5.0, 8.0])
def test_newton_finds_a_mean_and_a_variance_in_any_unit(unit, log_sd):
    ys = unit * np.random.default_rng(0).normal(5, 1, 100)
    loss = lambda mean, log_sd: np.sum(log_sd + (ys - mean) ** 2 * np.exp(-2 * log_sd) / 2)
    found = minimise(loss, {"mean": 0.0, "log_sd": log_sd + np.log(unit)}, ["log_sd"])
    # A tenth of a standard error.
    assert found["mean"] == pytest.approx(ys.mean(), abs=0.01 * unit)
    assert found["log_sd"] == pytest.approx(np.log(ys.std()), abs=0.007)


def test_newton_leaves_a_plateau_and_ignores_a_parameter_without_effect():
    loss = lambda a, idle: 50 * (np.log(1 + np.exp(a)) + 3 / (1 + np.exp(a)))
    found = minimise(loss, {"a": -15.0, "idle": 1.0}, ["a"])
    assert found == pytest.approx({"a": np.log(2), "idle": 1}, abs=0.02)


@pytest.mark.parametrize("start", [(1e4, 1e4), (1e8, 1e-2), (1e-9, 1e-9)])
def test_an_exact_fit_reaches_the_maximum(start):
    ys = np.where(np.arange(100) % 17 == 5, np.nan, NILE)
    loss = lambda logs: -kalman(ys, 1, *np.exp(logs), mean=1000, variance=1e4)[0]
    best = optimize.minimize(loss, [7, 10], method="Nelder-Mead")
    result = dsmc.fit(nile_model(*start), ys, exact=True, progress=False)
    assert (result.stop_reason, result.num_steps < 25) == ("converged", True)
    found = np.log([result.model.state_variance, result.model.observation_variance])
    assert loss(found) == pytest.approx(best.fun, abs=2e-3)
    assert result.losses[-1] == pytest.approx(loss(found), abs=1e-3)


@pytest.mark.slow
def test_series_of_several_lengths_and_a_model_that_is_not_linear():
    parts = NILE[:1], NILE[:30], NILE[50:]
    model = dsmc.models.LinearGaussian(1.0, 1e3, 1.0, 1e4, 1000.0, 1e4)
    options = {"exact": True, "progress": False}
    frozen = ["transition_matrix", "observation_matrix"]
    result = dsmc.fit(model, list(map(dsmc.Series, parts)), frozen=frozen, **options)
    exact = sum(kalman(ys, 1, 1e3, 1e4, 1000, 1e4)[0] for ys in parts)
    assert result.losses[0] == pytest.approx(-exact, abs=1e-3)
    assert result.stop_reason == "converged"
    with pytest.raises(dsmc.FitError, match="not linear"):
        dsmc.fit(dsmc.models.StochasticVolatility(), np.ones(3), **options)


def test_many_parameters_in_unlike_units_take_few_gradients():
    """A Gaussian's mean and covariance, whose maximum is known."""
    rng, size = np.random.default_rng(0), 14
    ys = 1e3 * rng.normal(size=(200, size)) @ (np.eye(size) + rng.normal(size=(size, size)) / 6)
    constraint, calls = dsmc.PositiveDefinite(), []

    @jax.jit
    @jax.value_and_grad
    def loss(free):
        normal = dsmc.MultivariateNormal(free["mean"], constraint.constrain(free["covariance"]))
        return -jax.vmap(normal.log_prob)(ys).sum()

    evaluate = lambda free: calls.append(1) or loss(free)
    free = {
        "mean": jnp.full(size, 500.0),
        "covariance": constraint.unconstrain(1e6 * jnp.eye(size)),
    }
    while new := newton_step(evaluate, free, *evaluate(free), ["covariance"]):
        free = new
    best = -stats.multivariate_normal.logpdf(ys, ys.mean(0), np.cov(ys.T, ddof=0)).sum()
    assert loss(free)[0] == pytest.approx(best, abs=0.1)
    # One Hessian would take as many.
    assert len(calls) < size**2
