"""The filter against a Kalman filter and closed forms."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

YS = np.array([1.0, 2.0, 3.0])
SYSTEMATIC = dsmc.SystematicResampler()
NILE = np.loadtxt(Path(__file__).parents[2] / "tutorials/nile.csv", delimiter=",", skiprows=1)[:, 1]


def solutions(model, ys, count=200, num_particles=200, resampler=SYSTEMATIC, **options):
    options |= {"num_particles": num_particles, "resampler": resampler}
    return over_keys(lambda key: dsmc.smc(model, ys, key=key, **options), count)


@pytest.mark.heavy
@pytest.mark.parametrize("threshold", [0.0, 0.5, 1.0])
@pytest.mark.slow
def test_likelihood_and_gradient_at_each_threshold(threshold):
    def log_likelihood(a, key):
        return dsmc.smc(
            ModelA(a), YS, num_particles=300, key=key, ess_threshold=threshold
        ).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(log_likelihood)(1.0, key), 200)
    assert_likelihood_is(values, -5.231598)
    assert_mean_is(slopes, 1.408284)


@pytest.mark.parametrize(
    ("ys", "expected"),
    [([1.0], -1.515512), ([1.0, np.nan, 3.0], -3.953689), ([[1.0, np.nan]], -1.515512)],
    ids=["no transition first", "missing", "one of two sensors"],
)
@pytest.mark.core
def test_exact_likelihoods(ys, expected):
    assert_likelihood_is(solutions(ModelA(), ys).log_likelihood, expected)


@pytest.mark.heavy
@pytest.mark.slow
def test_a_missing_value_reaches_no_gradient():
    def log_likelihood(a, key):
        return dsmc.smc(ModelA(a), [1.0, np.nan, 3.0], num_particles=300, key=key).log_likelihood

    exact = np.diff([kalman([1, np.nan, 3], a)[0] for a in (1 - 1e-6, 1 + 1e-6)]) / 2e-6
    assert_mean_is(over_keys(lambda key: jax.grad(log_likelihood)(1.0, key), 200), exact)


def test_moments_and_increments_follow_the_kalman_filter():
    found = solutions(ModelA(), YS, num_particles=2000, save_history=True)
    _, means, variances = kalman(YS)
    assert_mean_is(found.mean, means)
    assert_mean_is(found.variance, variances)
    assert_mean_is(found.increments, np.diff([kalman(YS[:j])[0] for j in range(4)]))
    weights = np.exp(found.history.log_weights)
    np.testing.assert_allclose((weights * found.history.values).sum(-1), found.mean, rtol=1e-4)
    np.testing.assert_allclose(1 / (weights**2).sum(-1), found.ess, rtol=1e-4)
    np.testing.assert_array_equal(found.history.values[:, -1], found.particles.values)


class Nile(dsmc.AbstractStateSpaceModel):
    log_variances: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(1000.0, 100.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, jnp.exp(self.log_variances[1] / 2))

    def observation(self, x, ctx):
        return dsmc.Normal(x, jnp.exp(self.log_variances[0] / 2))


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("missing", "expected"), [([], -638.683447), (np.r_[20:40, 60:80], -386.722125)]
)
@pytest.mark.slow
def test_nile_likelihood(missing, expected):
    ys = NILE.copy()
    ys[missing] = np.nan
    assert kalman(ys, 1, 1469.1, 15099, 1000, 1e4)[0] == pytest.approx(expected, abs=1e-6)
    found = solutions(Nile(jnp.log(jnp.array([15099, 1469.1]))), ys, 100, 1000)
    assert_likelihood_is(found.log_likelihood, expected)


@pytest.mark.heavy
@pytest.mark.slow
def test_nile_gradient():
    def log_likelihood(theta, key):
        return dsmc.smc(Nile(theta), NILE, num_particles=256, key=key).log_likelihood

    theta = jnp.log(jnp.array([1e4, 3000]))
    values, slopes = over_keys(lambda key: jax.value_and_grad(log_likelihood)(theta, key), 24)
    assert_likelihood_is(values, -640.502077)
    assert_mean_is(slopes, [9.83835, 1.11134])


class Wide(dsmc.AbstractProposal):
    def initial(self, y, ctx):
        return dsmc.Normal(y / 2, 1.5)

    def transition(self, x, y, ctx):
        return dsmc.Normal((x + y) / 2, 1.2)


@pytest.mark.parametrize(("ys", "expected"), [(YS, -5.231598), ([1.0, np.nan, 3.0], -3.953689)])
def test_a_proposal_leaves_the_likelihood_alone(ys, expected):
    assert_likelihood_is(solutions(dsmc.Guided(ModelA(), Wide()), ys).log_likelihood, expected)


class HalfLine(dsmc.AbstractFeynmanKac):
    def init(self, y, ctx, *, key):
        x = jr.normal(key)
        return x, jnp.where(x > 0, 0.0, -jnp.inf)

    def step(self, x, y, ctx, *, key):
        return x, 0.0


@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_killed_particles_still_count(threshold):
    found = solutions(HalfLine(), np.zeros(2), ess_threshold=threshold)
    assert_likelihood_is(found.log_likelihood, -0.693147)
    assert_mean_is(found.mean, np.sqrt(2 / np.pi))


class Driven(dsmc.AbstractStateSpaceModel):
    """A pushed Brownian motion, beside a part that nothing sees."""

    def initial(self, ctx):
        return {"seen": dsmc.Normal(0.0, 1.0), "idle": dsmc.Normal(jnp.zeros((2, 1)), 1.0)}

    def transition(self, x, ctx):
        moved = dsmc.Normal(x["seen"] + ctx.inputs["push"], jnp.sqrt(ctx.dt))
        return {"seen": moved, "idle": dsmc.Normal(x["idle"], 1.0)}

    def observation(self, x, ctx):
        return {"a": dsmc.Normal(x["seen"], 1.0), "b": dsmc.Normal(x["seen"], 1.0)}


def test_pytrees_inputs_and_uneven_times():
    # In float32 these times are all one number.
    times, push = 1.7e9 + np.array([0, 0.5, 3.0]), np.array([9.0, 1.0, -1.0])
    ys = {"a": [1.0, np.nan, 3.0], "b": [np.nan, 2.0, np.nan]}
    found = solutions(Driven(), ys, times=times, inputs={"push": push})
    exact, means, _ = kalman(YS, q=[0, 0.5, 2.5], push=push)
    assert_likelihood_is(found.log_likelihood, exact)
    assert_mean_is(found.mean["seen"], means)
    assert found.mean["idle"].shape == (200, 3, 2, 1)
    np.testing.assert_array_equal(found.contexts.dt[0], [0, 0.5, 2.5])


@pytest.mark.core
def test_the_online_filter_gives_the_same_numbers():
    times, key = np.array([2.0, 2.5, 5.0]), jr.key(1)
    ys, push = {"a": YS, "b": YS + 1}, np.array([0.0, 1.0, -1.0])
    options = {"num_particles": 50, "ess_threshold": 0.7}
    whole = dsmc.smc(Driven(), ys, times=times, inputs={"push": push}, key=key, **options)
    online = dsmc.ParticleFilter(Driven(), **options)
    row = lambda j: {"y": {name: y[j] for name, y in ys.items()}, "inputs": {"push": push[j]}}
    state = online.init(**row(0), time=times[0], key=key)
    for j in (1, 2):
        state = online.step(state, **row(j), dt=times[j] - times[j - 1])
        np.testing.assert_allclose(state.increment, whole.increments[j], rtol=1e-5)
    np.testing.assert_allclose(state.log_likelihood, whole.log_likelihood, rtol=1e-5)
    assert state.time == 5
    np.testing.assert_allclose(
        state.particles.values["idle"], whole.particles.values["idle"], atol=1e-4
    )


def value_and_slope(ys, **options):
    options = {"num_particles": 20, "key": jr.key(0), "resampler": SYSTEMATIC} | options
    run = lambda a: dsmc.smc(ModelA(a), ys, **options).log_likelihood
    return jax.jit(jax.value_and_grad(run))(0.9)


@pytest.mark.slow
def test_padding_and_checkpoints_change_nothing():
    ys = np.sin(np.arange(12.0))
    plain = value_and_slope(ys)
    padded = value_and_slope(np.r_[ys, np.inf, np.nan], length=12)
    np.testing.assert_allclose(padded, plain, rtol=1e-5)
    np.testing.assert_allclose(value_and_slope(ys, checkpoint_steps=True), plain, rtol=1e-5)


def test_an_old_style_key_is_the_same_key():
    run = lambda key: dsmc.smc(ModelA(), YS, num_particles=1, key=key).log_likelihood
    assert run(jr.PRNGKey(3)) == run(jr.key(3))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_precision_is_the_models(dtype, x64, strict):
    model = ModelA(jnp.asarray(0.9, dtype))
    run = lambda: dsmc.smc(
        model, np.array([1, 2, 3]), num_particles=8, key=jr.key(0), ess_threshold=0.5
    )
    found = jax.eval_shape(run)
    assert found.log_likelihood.dtype == found.mean.dtype == found.particles.values.dtype == dtype


def test_new_parameters_data_and_keys_do_not_recompile():
    traces = []

    class Counting(dsmc.AbstractStateSpaceModel):
        inner: ModelA

        def initial(self, ctx):
            traces.append(None)
            return self.inner.initial(ctx)

        def transition(self, x, ctx):
            return self.inner.transition(x, ctx)

        def observation(self, x, ctx):
            return self.inner.observation(x, ctx)

    def run(a, ys, seed):
        options = {"num_particles": 8, "key": jr.key(seed), "resampler": dsmc.SystematicResampler()}
        return dsmc.smc(Counting(ModelA(a)), ys, **options).log_likelihood

    first = run(1.0, YS, 0)
    before = len(traces)
    assert run(0.5, [2.0, np.nan, 0.0], 1) != first
    assert len(traces) == before


def program(**options):
    run = lambda model: dsmc.smc(model, YS, num_particles=8, key=jr.key(0), **options)
    return str(jax.make_jaxpr(eqx.filter_grad(lambda model: run(model).log_likelihood))(ModelA()))


@pytest.mark.parametrize(("threshold", "branches"), [(0, False), (0.5, True), (1, False)])
def test_only_an_adaptive_filter_compiles_a_branch(threshold, branches):
    assert (
        "cond[" in program(ess_threshold=threshold, resampler=SYSTEMATIC, throw=False)
    ) == branches


@pytest.mark.parametrize("adjoint", ["scan", "recursive_checkpoint"])
def test_without_throw_no_callback_is_compiled(adjoint):
    resampler = dataclasses.replace(dsmc.DiffusionResampler(), adjoint=adjoint)
    assert "callback" not in program(throw=False, resampler=resampler)


def test_the_forward_pass_holds_one_particle_set():
    def memory(steps):
        options = {"num_particles": 10_000, "key": jr.key(0), "resampler": SYSTEMATIC}
        run = jax.jit(lambda ys: dsmc.smc(ModelA(), ys, **options).log_likelihood)
        return run.lower(jnp.zeros(steps)).compile().memory_analysis().temp_size_in_bytes

    assert memory(1000) - memory(10) < 4 * 10_000


class Layered(dsmc.AbstractStateSpaceModel):
    """A linear step, through a hidden layer of 1,000 equal units."""

    units: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(jnp.mean(jnp.arcsinh(jnp.sinh(self.units * x))), 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


def test_a_networks_gradient_is_the_same_and_keeps_no_activations():
    ys, options = np.cos(np.arange(64.0)), {"resampler": dsmc.StopGradientResampler()}

    def compiled(width):
        model = lambda a: Layered(jnp.full(width, a))
        run = lambda a: dsmc.smc(model(a), ys, num_particles=16, key=jr.key(0), **options)
        return jax.jit(jax.grad(lambda a: run(a).log_likelihood)).lower(0.5).compile()

    wide = compiled(1000)
    assert wide(0.5) == pytest.approx(float(compiled(1)(0.5)), rel=1e-3)
    assert wide.memory_analysis().temp_size_in_bytes < 4 * 64 * 16 * 1000 / 2
