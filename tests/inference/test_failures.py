"""Bad input is refused, and a numerical failure is reported with its step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc
from dsmc._core.errors import throw_if_failed

from ..helpers import ModelA

YS = np.array([1.0, 2.0, 3.0])


def run(model=None, ys=YS, **options):
    defaults = {"num_particles": 16, "key": jr.key(0), "resampler": dsmc.SystematicResampler()}
    return dsmc.smc(ModelA() if model is None else model, ys, **defaults | options)


def model_with(**methods):
    standard = {
        "initial": lambda self, ctx: dsmc.Normal(0.0, 1.0),
        "transition": lambda self, x, ctx: dsmc.Normal(x, 1.0),
        "observation": lambda self, x, ctx: dsmc.Normal(x, 1.0),
    }
    return type("Mine", (dsmc.AbstractStateSpaceModel,), standard | methods)()


COUNTS = model_with(observation=lambda self, x, ctx: dsmc.Poisson(jnp.exp(x)))


@pytest.mark.parametrize("resampler", [dsmc.SystematicResampler(), dsmc.DiffusionResampler()])
def test_an_impossible_observation_gives_minus_infinity_and_its_step(resampler):
    ys = np.array([1, 0, -1, 2, -3])
    found = run(COUNTS, ys, throw=False, resampler=resampler)
    assert found.log_likelihood == -np.inf
    assert found.result == dsmc.RESULTS.no_possible_particle
    assert found.failed_step == 2
    assert np.isfinite(found.mean[:2]).all()
    assert np.isnan(found.mean[2:]).all(), "the filter must not start again in silence"
    with pytest.raises(dsmc.FilterError, match=r"step 2\. All particle weights") as caught:
        run(COUNTS, ys, resampler=resampler)
    error = caught.value
    assert (error.result, error.step, error.series) == (found.result, 2, None)


def test_an_error_in_a_batch_names_its_series():
    batch = jax.vmap(lambda a: run(ModelA(a), throw=False))(jnp.array([1, np.nan]))
    with pytest.raises(dsmc.FilterError) as caught:
        throw_if_failed(None, batch.result, batch.failed_step)
    error = caught.value
    assert (error.result, error.step, error.series) == (dsmc.RESULTS.nan_from_model, 1, 1)


@pytest.mark.core
@pytest.mark.parametrize(
    ("times", "result"), [([0, 1, 3], "uneven_times"), ([1, 2, 0], "invalid_time")]
)
def test_bad_times_raise_one_error_everywhere(times, result):
    model = model_with(needs_unit_steps=True)
    for call in (
        lambda: run(model, times=times),
        lambda: dsmc.simulate(model, times=times, key=jr.key(0)),
        lambda: dsmc.kalman_filter(model, YS, times=times),
    ):
        with pytest.raises(dsmc.FilterError) as caught:
            call()
        assert isinstance(caught.value, ValueError)
        assert (caught.value.result, caught.value.step) == (getattr(dsmc.RESULTS, result), 2)


@pytest.mark.parametrize("ys", [YS, np.array([1.0, np.nan, np.nan])], ids=["seen", "unseen"])
def test_a_nan_parameter_names_its_step(ys):
    found = run(ModelA(np.nan), ys, throw=False)
    assert np.isnan(found.log_likelihood)
    assert found.result == dsmc.RESULTS.nan_from_model
    assert found.failed_step == 1


def test_success_has_no_failed_step():
    found = run(throw=False)
    assert found.result == dsmc.RESULTS.successful
    assert found.failed_step == -1


def test_a_compiled_gradient_throws_only_on_a_failure():
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: run(ModelA(a)).log_likelihood)))
    assert np.isfinite(slopes(jnp.array([1.0, 0.5]))).all()
    with pytest.raises(Exception, match=r"step 1\. The model returned NaN.*member \[1\]"):
        slopes(jnp.array([1.0, np.nan])).block_until_ready()


def test_a_negative_scale_is_a_failure():
    with pytest.raises(dsmc.FilterError, match="step 1"):
        run(model_with(transition=lambda self, x, ctx: dsmc.Normal(x, -1.0)))


@pytest.mark.parametrize("times", [[0, 2, 1], [0, 1, np.nan]])
def test_bad_times_are_a_failure(times):
    with pytest.raises(dsmc.FilterError, match=r"step 2\. The time"):
        run(times=times)


def test_a_unit_step_model_refuses_other_steps():
    with pytest.raises(dsmc.FilterError, match=r"step 2\. The model moves in steps of one"):
        run(model_with(needs_unit_steps=True), times=[5, 6, 8])


def test_a_state_outside_the_reference_is_blamed_on_the_resampler():
    resampler = dsmc.DiffusionResampler(reference=dsmc.TransformedReference(dsmc.Positive()))
    with pytest.raises(dsmc.FilterError, match=r"step 1\. The resampler turned"):
        run(resampler=resampler)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ys": np.zeros(0)}, "`ys` is empty"),
        ({"ys": []}, "`ys` is empty"),
        ({"ys": 1.0}, "time axis"),
        ({"ys": np.array(["a"])}, "not an array of numbers"),
        ({"ys": {"a": YS, "b": YS[:2]}}, r"`ys\['b'\]` has 2 rows"),
        ({"num_particles": 0}, "`num_particles`.*at least 1"),
        ({"num_particles": 1.5}, "num_particles"),
        ({"ess_threshold": 2}, r"`ess_threshold`.*\[0, 1\]"),
        ({"inputs": np.zeros(2)}, "`inputs` has 2 rows"),
        ({"times": [0, 1]}, r"`times` has shape \(2,\)"),
        ({"times": np.arange(3).astype("datetime64[D]")}, "Convert it to numbers"),
        ({"length": 4}, "`length`"),
        ({"model": ModelA}, "model"),
        ({"resampler": "systematic"}, "resampler"),
        ({"key": 0}, "key"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"transition": lambda self, x, ctx: dsmc.Normal(x + jnp.zeros(2), 1.0)},
            r"`Mine.transition` returned a state of shape \(2,\); expected \(\)",
        ),
        (
            {"observation": lambda self, x, ctx: dsmc.Normal(x + jnp.zeros(2), 1.0)},
            r"`Mine.observation` returned a distribution of shape \(2,\); expected \(\)",
        ),
        ({"initial": lambda self, ctx: 0.0}, "`Mine.initial` returned a value of type float"),
        (
            {"initial": lambda self, ctx: dsmc.Poisson(1.0)},
            "`Mine.transition` returned a state of dtype float32",
        ),
        (
            {"observation": lambda self, x, ctx: dsmc.Simulator(lambda key: x)},
            "`Mine.observation` returned a Simulator, which has no density",
        ),
    ],
)
def test_a_model_is_told_what_it_returned_and_what_was_expected(methods, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(model_with(**methods))


def test_a_potential_must_be_one_number():
    class Unsummed(dsmc.AbstractFeynmanKac):
        def init(self, y, ctx, *, key):
            return 0.0, 0.0

        def step(self, x, y, ctx, *, key):
            return x, jnp.zeros(2)

    with pytest.raises(ValueError, match=r"`Unsummed.step` returned a log-potential.*\(2,\)"):
        run(Unsummed())


class ForeignLogNormal:
    def __init__(self, loc):
        self.loc = loc

    def sample(self, key):
        return jnp.exp(self.loc + jr.normal(key))

    def log_prob(self, y):
        return jax.scipy.stats.norm.logpdf(jnp.log(y), self.loc) - jnp.log(y)


@pytest.mark.parametrize("distribution", [ForeignLogNormal, lambda loc: dsmc.LogNormal(loc, 1.0)])
@pytest.mark.slow
def test_a_missing_log_normal_value_has_a_finite_gradient(distribution):
    def slope(distribution, ys):
        model = lambda shift: model_with(observation=lambda self, x, ctx: distribution(x + shift))
        return jax.grad(lambda shift: run(model(shift), ys).log_likelihood)(0.1)

    ys = np.array([1.0, np.nan, 3.0])
    # The Jacobian of the logarithm does not depend on the parameter.
    expected = slope(lambda x: dsmc.Normal(x, 1.0), np.log(ys))
    np.testing.assert_allclose(slope(distribution, ys), float(expected), rtol=1e-4, equal_nan=False)


class Joint:
    def __init__(self, x):
        self.distribution = dsmc.Normal(x + jnp.zeros(2), 1.0)

    def sample(self, key):
        return self.distribution.sample(key)

    def log_prob(self, y):
        return self.distribution.log_prob(y).sum()


def test_a_joint_density_drops_a_whole_observation_but_not_a_part():
    model = model_with(observation=lambda self, x, ctx: Joint(x))
    ys = np.array([[1.0, 2.0], [np.nan, np.nan], [0.0, 1.0]])
    np.testing.assert_allclose(run(model, ys).log_likelihood, run(ys=ys).log_likelihood, rtol=1e-5)
    ys[2, 0] = np.nan
    found = run(model, ys, throw=False)
    assert found.result == dsmc.RESULTS.partly_missing
    assert found.failed_step == 2
    assert np.isnan(found.log_likelihood)


def test_a_zero_weight_particle_at_infinity_harms_nothing_when_it_is_kept():
    class Escaping(dsmc.AbstractFeynmanKac):
        a: jax.Array

        def init(self, y, ctx, *, key):
            lost = jr.bernoulli(key)
            return jnp.where(lost, jnp.inf, 1.0), jnp.where(lost, -jnp.inf, 0.0)

        def step(self, x, y, ctx, *, key):
            return x, -self.a * x**2

    slope = jax.grad(lambda a: run(Escaping(a), ess_threshold=0).log_likelihood)(1.0)
    assert slope == pytest.approx(-2)


@pytest.mark.slow
def test_a_skipped_unit_step_gives_no_number_and_no_gradient():
    def log_likelihood(model):
        solution = run(model, times=[0.0, 1.0, 3.0], throw=False)
        return solution.log_likelihood, solution

    model = dsmc.models.LinearGaussian()
    (value, solution), slope = eqx.filter_value_and_grad(log_likelihood, has_aux=True)(model)
    assert (solution.result, solution.failed_step) == (dsmc.RESULTS.uneven_times, 2)
    assert np.isnan(value)
    assert np.isnan(slope.transition_matrix).all()
