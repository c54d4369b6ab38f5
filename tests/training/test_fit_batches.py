"""Many series, minibatches, windows and devices."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsmc
from dsmc._training.data import Batching, Dataset
from dsmc._training.objective import Objective
from dsmc._training.parameters import split_parameters

from ..helpers import ModelA, assert_mean_is
from ..training_helpers import YS, Fixed, exact_loss, quick_fit

STILL = optax.sgd(0.0)
SGD = optax.sgd(0.01)
UNEQUAL = [dsmc.Series(YS), dsmc.Series(YS[:1]), dsmc.Series([0.5, np.nan, -1.0])]


class Driven(ModelA):
    def transition(self, x, ctx):
        return dsmc.Normal(self.a * x + ctx.inputs, jnp.sqrt(ctx.dt))


@pytest.mark.slow
def test_a_batch_of_unequal_series_is_the_sum_of_the_separate_runs():
    series = [
        dsmc.Series(YS, inputs=-YS, times=np.cumsum(YS)),
        # In float32, these times are all the same.
        dsmc.Series([0.5, np.nan, -1.0], inputs=YS[:3], times=1.7e9 + np.array([0, 1, 3])),
    ]
    options = {"num_particles": 8, "resampler": dsmc.DiffusionResampler(num_steps=2)}
    free, rebuild = split_parameters(Driven())
    data, mesh = Dataset(series, Driven()), jax.sharding.Mesh(jax.devices()[:1], "devices")
    objective = Objective(
        rebuild, data, jr.key(0), dsmc.ParticleLikelihood(**options), batch_mesh=mesh
    )
    loss, grad, _ = objective.value_and_grad(free, np.int32(0))

    def separate(a):
        runs = [
            dsmc.smc(Driven(a), one.ys, inputs=one.inputs, times=one.times, key=key, **options)
            for one, key in zip(series, objective.draw(np.int32(0))[1], strict=True)
        ]
        return -sum(run.log_likelihood for run in runs)

    expected = jax.jit(jax.value_and_grad(separate))(1.0)
    np.testing.assert_allclose((loss, grad["a"]), expected, rtol=1e-4)


def test_an_epoch_of_minibatches_sees_each_series_once():
    parts = [YS[:1], YS[1:3], YS[3:], YS[:4]]
    result = quick_fit(Fixed(), list(map(dsmc.Series, parts)), STILL, batch_size=2, num_steps=20)
    whole = exact_loss(np.concatenate(parts))
    np.testing.assert_allclose(result.losses.reshape(10, 2).mean(axis=1), whole, rtol=1e-5)
    assert len(set(result.losses)) > 2


@pytest.mark.slow
def test_windows_estimate_the_whole_loss():
    ys = np.linspace(0, 2, 20) ** 3
    options = {"window": 6, "burn_in": 2, "batch_size": 8, "num_steps": 400}
    losses = quick_fit(Fixed(), [dsmc.Series(ys), dsmc.Series(YS[:3])], STILL, **options).losses
    assert_mean_is(losses, exact_loss(ys) + exact_loss(YS[:3]))


@settings(max_examples=6)
@given(st.tuples(st.integers(1, 15), st.integers(1, 15)), st.integers(1, 6), st.integers(0, 3))
def test_windows_weigh_every_row_alike_after_its_burn_in(lengths, scored, burn_in):
    data = Dataset([dsmc.Series(np.zeros(n)) for n in lengths], Fixed())
    batching = Batching(20_000, scored + burn_in, burn_in)
    runs = jax.device_get(batching.draw(data, np.int32(0), jr.key(0)))
    assert np.all((runs.first >= burn_in) | (runs.start == 0))
    for index, length in enumerate(lengths):
        own = runs.series == index
        assert np.all(runs.start[own] + min(batching.rows(data), length) <= length)
        place = np.arange(length)[None] - runs.start[:, None]
        counted = own[:, None] & (runs.first[:, None] <= place) & (place < runs.last[:, None])
        assert_mean_is(20_000 * runs.weight[:, None] * counted, 1.0, bias=1e-6)


def test_a_window_keeps_its_rows_times_and_inputs():
    class Clocked(Fixed):
        def init(self, y, ctx, *, key):
            wrong = (
                (y != ctx.time) | (ctx.inputs != -y) | (ctx.dt != jnp.where(ctx.index > 0, 1.0, 0))
            )
            return jnp.zeros(()), jnp.where(wrong, jnp.nan, self.mean)

    rows = np.arange(30.0)
    options = {"inputs": -rows, "window": 4, "num_steps": 20, "frozen": ["scale"]}
    assert quick_fit(Clocked(), rows, STILL, **options).num_skipped == 0


def test_a_failure_names_its_series():
    series = [dsmc.Series(YS), dsmc.Series([1.0]), dsmc.Series([1.0, np.inf, 1.0])]
    with pytest.raises(dsmc.FitError, match="step 1 of series 2") as info:
        quick_fit(Fixed(), series, SGD, mesh=jax.make_mesh((4,), ("devices",)))
    assert (info.value.step, info.value.series) == (1, 2)
    assert info.value.result.error.result == dsmc.RESULTS.no_possible_particle


@pytest.mark.parametrize(("shard", "shape"), [("batch", (2, 2)), ("particles", (4, 1))])
@pytest.mark.slow
def test_devices_give_the_single_device_fit(shard, shape, tmp_path):
    # Six runs do not divide among four devices.
    options = {"resampler": dsmc.StopGradientResampler(), "num_keys": 2, "num_steps": 3}
    alone = quick_fit(ModelA(), UNEQUAL, SGD, **options)
    options |= {"mesh": jax.make_mesh(shape, ("a", "b")), "checkpoint_file": tmp_path / "fit"}
    quick_fit(ModelA(), UNEQUAL, SGD, shard=shard, **options | {"num_steps": 1})
    shared = quick_fit(ModelA(), UNEQUAL, SGD, shard=shard, **options)
    np.testing.assert_allclose(shared.losses, alone.losses, rtol=1e-5)
    np.testing.assert_allclose(shared.gradient_norms, alone.gradient_norms, rtol=1e-4)
    np.testing.assert_allclose(shared.model.a, alone.model.a, rtol=1e-5)
    assert len(shared.model.a.devices()) == 1


@pytest.mark.slow
def test_a_line_search_and_validation_run_on_devices():
    options = {"mesh": jax.make_mesh((4,), ("devices",)), "num_keys": 4, "validation": YS}
    model = quick_fit(Fixed(), YS, optax.lbfgs(), num_steps=20, **options).model
    assert (model.mean, model.scale) == pytest.approx((YS.mean(), YS.std()), rel=1e-3)


def test_one_run_cannot_be_shared():
    with pytest.raises(ValueError, match="shard='particles'"):
        quick_fit(Fixed(), YS, SGD, mesh=jax.make_mesh((4,), ("devices",)))
