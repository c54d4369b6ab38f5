import dataclasses
from decimal import Decimal, localcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend import core

import dsmc
from dsmc._inference.kalman import draw_last, draw_paths

from ..analysis_helpers import NILE, build, exact_nile, exact_posterior, nile_model
from ..helpers import ModelA, assert_mean_is, kalman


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


class Matrices(dsmc.AbstractStateSpaceModel):
    """Unlike the ready-made model, it takes singular covariances."""

    a: jax.Array
    q: jax.Array
    h: jax.Array
    r: jax.Array
    mean: jax.Array
    covariance: jax.Array

    def initial(self, ctx):
        return dsmc.MultivariateNormal(self.mean, self.covariance)

    def transition(self, x, ctx):
        return dsmc.MultivariateNormal(self.a @ x, self.q)

    def observation(self, x, ctx):
        return dsmc.Normal(self.h @ x, jnp.sqrt(self.r))


def in_decimals(model, ys):
    """The textbook filter and smoother in 100 digits: log-likelihood, means and variances."""
    exact = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])
    a, q, h, r, m, p = map(exact, jax.tree.leaves(model))
    total, steps = 0, []
    with localcontext(prec=100):
        for y in map(exact, ys):
            known = not y.item().is_nan()
            s, error = h @ p @ h + r, y - h @ m if known else 0
            gain = p @ h / s * known
            total -= known * ((Decimal(2 * np.pi) * s).ln() + error**2 / s) / 2
            steps.append((m, p, error / s, h * known / s, a - np.outer(a @ gain, h)))
            m, p = a @ (m + gain * error), a @ (p - np.outer(gain, gain) * s) @ a.T + q
        # De Jong's backward pass, which inverts nothing.
        pull, weight, moments = m * 0, p * 0, []
        for m, p, error, scaled, kept in reversed(steps):
            pull, weight = h * error + pull @ kept, np.outer(scaled, h) + kept.T @ weight @ kept
            moments.append((m + p @ pull, np.diag(p - p @ weight @ p)))
    return total, *np.array(moments[::-1], float).swapaxes(0, 1)


def hard_case(seed, prior=1.0, process=1.0, noise=1.0, offset=0.0, missing=slice(0), rank=3):
    """A level, a slope and an autoregression, seen as one sum. All is rounded to float32."""
    rng = np.random.default_rng(seed)
    a = np.array([[1, 1, 0], [0, 1, 0], [0, 0, rng.uniform(-0.8, 0.3)]])
    h = np.array([1, 0, rng.uniform(0.5, 2)])
    # Few digits, so that a singular covariance is still singular in float32.
    root = (np.diag([1, 0.125, 1]) @ (np.eye(3) + rng.integers(-2, 3, (3, 3)) / 8))[:, :rank]
    root *= 2 ** np.round(np.log2(process) / 2)
    mean = x = np.array([offset, 0, 0])
    ys = np.empty(300, np.float32)
    for j in range(len(ys)):
        ys[j], x = h @ x + noise**0.5 * rng.normal(), a @ x + root @ rng.normal(size=rank)
    ys[missing] = np.nan
    parts = a, root @ root.T, h, noise, mean, prior * np.eye(3)
    return Matrices(*(jnp.asarray(np.float32(part)) for part in parts)), ys


HARD = {
    "vague prior": {"prior": 1e14},
    "vague prior, late start": {"prior": 1e10, "missing": slice(20)},
    "tiny observation noise": {"noise": 1e-12, "prior": 1e4},
    "tiny process noise": {"process": 1e-12, "prior": 1e6},
    "long run of missing values": {"missing": slice(5, 290), "noise": 1e-4},
    "large offset": {"offset": 1e6, "process": 1e-4},
    "singular noise": {"rank": 1},
    "singular noise, fixed start": {"rank": 1, "prior": 0.0},
}


@pytest.mark.parametrize("case", HARD)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_float32_keeps_its_digits(case, seed):
    model, ys = hard_case(seed, **HARD[case])
    total, means, variances = in_decimals(model, ys)
    solution = dsmc.kalman_smoother(model, ys)
    assert solution.mean.dtype == np.float32
    assert solution.log_likelihood == pytest.approx(float(total), abs=5e-3)
    np.testing.assert_allclose(solution.variance, variances, rtol=1e-2, atol=1e-12)
    slack = 0.02 * np.sqrt(variances) + 2 * np.spacing(np.abs(solution.mean))
    np.testing.assert_array_less(np.abs(np.asarray(solution.mean) - means), slack + 1e-9)


@eqx.filter_jit
def slopes(model, ys):
    return eqx.filter_grad(lambda m: dsmc.kalman_filter(m, ys, throw=False).log_likelihood)(model)


@pytest.mark.parametrize("case", ["vague prior", "tiny process noise", "singular noise"])
def test_float32_gradients_keep_their_digits(case):
    model, ys = hard_case(0, **HARD[case])
    found = slopes(model, ys)
    # Along directions that keep the covariance's rank.
    for name, direction in [("a", np.diag([0, 0, 1])), ("h", [0, 0, 1]), ("r", 1), ("q", model.q)]:
        value, direction = np.asarray(getattr(model, name), float), np.asarray(direction, float)
        moved = lambda by: dataclasses.replace(model, **{name: value + by * direction})  # noqa: B023
        exact = (
            float(in_decimals(moved(2**-20), ys)[0] - in_decimals(moved(-(2**-20)), ys)[0]) * 2**19
        )
        ours = np.sum(np.asarray(getattr(found, name)) * direction)
        assert ours == pytest.approx(exact, rel=2e-3, abs=2e-3), name


@pytest.mark.slow
def test_second_derivatives(x64):
    ys = np.array([1, np.nan, 3, 2.5])
    found = jax.hessian(lambda a: dsmc.kalman_filter(ModelA(a), ys).log_likelihood)(0.8)
    below, at, above = (kalman(ys, a=0.8 + h)[0] for h in (-1e-4, 0, 1e-4))
    assert found == pytest.approx((below - 2 * at + above) / 1e-8, rel=1e-5)


def test_log_normal_observations_predictions_and_residuals():
    model = build(observation=lambda x, ctx: dsmc.LogNormal(x, 1.0))
    ys = np.array([2.0, 0.5, np.nan, np.nan])
    solution = dsmc.kalman_filter(model, ys)
    total, means, variances = kalman(np.log(ys))
    assert solution.log_likelihood == pytest.approx(total - np.nansum(np.log(ys)), abs=1e-5)
    loc, scale = np.append(0, means[:-1]), np.sqrt(np.append(0, variances[:-1]) + 2)
    assert type(solution.predicted) is dsmc.LogNormal
    np.testing.assert_allclose(solution.predicted.loc, loc, atol=1e-6)
    np.testing.assert_allclose(solution.predicted.scale, scale, rtol=1e-6)
    np.testing.assert_allclose(solution.residuals, (np.log(ys) - loc) / scale, rtol=1e-5)
    for value in 0.0, -1.0, np.inf:
        with pytest.raises(ValueError, match=r"step 1.*not positive") as caught:
            dsmc.kalman_filter(model, np.array([1, value, 1, 1]))
        assert caught.value.step == 1


def test_draws_of_paths_are_exact():
    model = Matrices(
        *map(jnp.float32, ([[1, 1], [0, 1]], [[1, 2], [2, 4]], [1, 0], 1, [0, 1], np.eye(2)))
    )
    ys = np.array([1.0, np.nan, 3.0, 2.0])
    a, q, h, r, mean, covariance = (np.asarray(x, float) for x in jax.tree.leaves(model))
    _, means, covariances = exact_posterior(ys, a, q, h, r, mean, covariance)
    solution = dsmc.kalman_filter(model, ys)
    paths = np.asarray(draw_paths(model, solution, 4000, jr.key(0)))
    for draws, at in (paths, slice(None)), (draw_last(solution, 4000, jr.key(1)), -1):
        errors = np.asarray(draws) - means[at]
        assert_mean_is(errors, 0)
        assert_mean_is(errors[..., None] * errors[..., None, :], covariances[at])
    # Each path's noise lies along (1, 2), as the model's does.
    np.testing.assert_allclose((paths[:, 1:] - paths[:, :-1] @ a.T) @ [2, -1], 0, atol=1e-4)


def test_an_initial_time_and_a_fixed_initial_state():
    model = build(
        initial=lambda ctx: dsmc.PointMass(ctx.time),
        transition=lambda x, ctx: dsmc.Normal(x, jnp.sqrt(ctx.dt)),
    )
    ys = np.array([1.0, 3.0])
    solution = dsmc.kalman_filter(model, ys, times=[5, 6], initial_time=2)
    assert solution.log_likelihood == pytest.approx(kalman(ys, mean=2, variance=3)[0], abs=1e-5)
    with pytest.raises(ValueError, match=r"step 0.*one unit"):
        dsmc.kalman_filter(dsmc.models.LinearGaussian(), ys, initial_time=-2)


def test_a_ready_made_model_with_singular_noise():
    parts = (
        [[1, 1], [0, 1]],
        [[0.0625, 0.125], [0.125, 0.25]],
        [[1, 0]],
        1.0,
        [0, 0],
        np.zeros((2, 2)),
    )
    ys = np.array([0.2, 1.1, 1.7, 3.4])
    solution = dsmc.kalman_filter(dsmc.models.LinearGaussian(*parts), ys)
    assert solution.log_likelihood == pytest.approx(exact_posterior(ys, *parts)[0], abs=1e-5)


@pytest.mark.parametrize("run", [dsmc.kalman_filter, dsmc.kalman_smoother])
def test_every_product_in_a_gradient_asks_for_full_precision(run):
    """An accelerator would otherwise round its factors to about three digits."""

    def precisions(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general":
                yield str(equation.params["precision"])
            for inner in core.jaxprs_in_params(equation.params):
                yield from precisions(inner)

    def total(model):
        solution = run(model, np.ones((3, 2)), throw=False)
        return solution.log_likelihood + solution.mean.sum()

    model = dsmc.models.LinearGaussian(state_size=2, observation_size=2)
    found = list(precisions(jax.make_jaxpr(jax.grad(total))(model).jaxpr))
    assert found
    assert all("HIGHEST" in precision for precision in found)
