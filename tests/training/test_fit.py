import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import dsmc

from ..helpers import ModelA, assert_mean_is, kalman
from ..training_helpers import YS, Fixed, assert_same_fit, exact_loss, quick_fit

ADAM = optax.adam(0.1)
STILL = optax.sgd(0.0)


def assert_is_the_maximum(model, tolerance):
    assert (model.mean, model.scale) == pytest.approx((YS.mean(), YS.std()), rel=tolerance)


@pytest.mark.core
def test_a_step_follows_the_gradient_in_the_free_parameters(strict):
    result = quick_fit(Fixed(), YS, optax.sgd(0.01))
    slopes = YS.sum(), (YS**2 - 1).sum()
    assert result.losses == pytest.approx([exact_loss(YS)])
    assert result.gradient_norms == pytest.approx([np.hypot(*slopes)])
    assert result.model.mean == pytest.approx(0.01 * slopes[0])
    assert result.model.scale == pytest.approx(np.exp(0.01 * slopes[1]))


@pytest.mark.parametrize(
    "optimiser",
    [
        ADAM,
        optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, store_grad=True)),
        optax.chain(optax.adam(0.3), optax.contrib.reduce_on_plateau(0.5, patience=20)),
        optax.chain(optax.add_noise(1e-8, 0.5, key=0), ADAM),
    ],
    ids=["adam", "lbfgs", "backtracking", "plateau", "holding a key"],
)
@pytest.mark.filterwarnings("error::dsmc.ExplodingGradientWarning")
def test_optimisers_reach_the_maximum(optimiser, tmp_path):
    result = quick_fit(Fixed(), YS, optimiser, num_steps=300, checkpoint_file=tmp_path / "fit")
    assert_is_the_maximum(result.model, 0.005)
    assert (result.num_steps, result.num_skipped, result.stop_reason) == (300, 0, "finished")


def test_float64(x64):
    model = quick_fit(Fixed(), YS, ADAM, num_steps=500).model
    assert model.scale.dtype == jnp.float64
    assert_is_the_maximum(model, 1e-8)


def test_frozen_constrained_and_penalised():
    options = {"constraints": {"mean": dsmc.Interval(-1, 1)}, "frozen": ["scale"]}
    model = quick_fit(Fixed(), YS, optax.adam(1.0), num_steps=100, **options).model
    assert 0.99 < model.mean < 1
    assert model.scale == 1
    ridge = {"penalty": lambda model: model.mean**2, "frozen": ["scale"]}
    model = quick_fit(Fixed(), YS, ADAM, num_steps=300, **ridge).model
    assert model.mean == pytest.approx(YS.sum() / (len(YS) + 2), rel=1e-3)


@pytest.mark.slow
def test_a_network_is_trained_on_inputs():
    class Regression(Fixed):
        network: eqx.nn.MLP = eqx.field(kw_only=True)

        def init(self, y, ctx, *, key):
            return jnp.zeros(()), -((y["height"] - self.network(ctx.inputs)) ** 2)

    model = Regression(network=eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jr.key(0)))
    xs = np.linspace(-1, 1, 10)
    options = {"inputs": xs, "num_steps": 400, "frozen": ["mean", "scale"]}
    fitted = quick_fit(model, {"height": xs**2}, optax.adam(0.02), **options).model
    np.testing.assert_allclose(jax.vmap(fitted.network)(xs), xs**2, atol=0.05)


def test_each_step_has_a_fresh_key_unless_it_is_fixed():
    fresh = quick_fit(ModelA(), YS, STILL, num_steps=400).losses
    assert len(set(fresh)) > 390
    assert_mean_is(np.exp(-fresh - kalman(YS)[0]), 1.0)
    assert len(set(quick_fit(ModelA(), YS, STILL, num_steps=3, fixed_key=True).losses)) == 1


@pytest.mark.slow
def test_more_keys_average_the_noise_away():
    one, many = (quick_fit(ModelA(), YS, STILL, num_steps=300, num_keys=k).losses for k in (1, 16))
    assert_mean_is(one - many, 0.0)
    assert 2.5 < one.std() / many.std() < 6


@pytest.mark.slow
def test_the_forward_adjoint_trains_as_the_scan_does():
    def train(adjoint):
        resampler = dsmc.DiffusionResampler(num_steps=2, adjoint=adjoint)
        return quick_fit(ModelA(), YS, optax.sgd(0.01), resampler=resampler).gradient_norms

    assert train("forward") == pytest.approx(train("scan"), rel=1e-3)


def test_the_filter_is_traced_once_for_all_values_keys_and_optimisers():
    traces = []

    class Counted(Fixed):
        def step(self, x, y, ctx, *, key):
            traces.append(1)
            return self.init(y, ctx, key=key)

    quick_fit(Counted(), YS, ADAM)
    first = len(traces)
    quick_fit(Counted(2.0, 3.0), YS + 1, optax.sgd(0.001), num_steps=3, key=jr.PRNGKey(5))
    assert len(traces) == first > 0


class Cliff(Fixed):
    """NaN beyond a mean of 1, and by chance."""

    risk: jax.Array = dsmc.parameter(frozen=True, default=0.0)

    def init(self, y, ctx, *, key):
        x, log_potential = super().init(y, ctx, key=key)
        bad = (ctx.index == 2) & ((self.mean > 1) | (jr.uniform(key) < self.risk))
        return x, jnp.where(bad, jnp.nan, log_potential)


def test_a_bad_step_is_skipped_and_changes_nothing():
    result = quick_fit(Cliff(risk=0.05), YS - 2, ADAM, num_steps=30)
    assert 0 < result.num_skipped < 30
    clean = quick_fit(Cliff(), YS - 2, ADAM, num_steps=30 - result.num_skipped)
    np.testing.assert_array_equal(result.losses[~np.isnan(result.losses)], clean.losses)
    assert "failed at step 2" in result.failure


def test_a_run_of_bad_steps_stops_with_the_cause_and_the_last_good_model():
    with pytest.raises(dsmc.FitError, match=r"3 in a row.*at step 2\. The model .* NaN") as info:
        quick_fit(Cliff(), YS, ADAM, num_steps=100, max_skipped=3)
    result = pickle.loads(pickle.dumps(info.value)).result
    assert 0.85 < result.model.mean <= 1
    assert (result.num_skipped, result.stop_reason) == (3, "failed")
    assert (result.error.step, result.error.series) == (2, None)
    assert result.error.result == dsmc.RESULTS.nan_from_model
    assert_same_fit(result, quick_fit(Cliff(), YS, ADAM, num_steps=100, max_skipped=3, throw=False))


def test_a_short_fit_with_no_good_step_fails():
    with pytest.raises(dsmc.FitError, match="NaN"):
        quick_fit(Cliff(2.0), YS, ADAM, num_steps=2)


@pytest.mark.slow
def test_the_method_that_returned_nan_is_named():
    class Rooted(ModelA):
        def transition(self, x, ctx):
            return dsmc.Normal(self.a * x + jnp.sqrt(ctx.inputs), 1.0)

    series = [dsmc.Series(YS, inputs=YS), dsmc.Series(YS[:3], inputs=[1.0, 1.0, -1.0])]
    with pytest.raises(dsmc.FitError, match=r"step 2 of series 1.*`Rooted\.transition`"):
        quick_fit(Rooted(), series, ADAM)


def test_a_bad_gradient_or_update_is_named():
    with pytest.raises(dsmc.FitError, match="gradient in 'mean' is not"):
        quick_fit(Fixed(), YS, ADAM, penalty=lambda model: jnp.sqrt(model.mean))
    with pytest.raises(dsmc.FitError, match="Lower the learning rate") as info:
        quick_fit(Fixed(), YS, optax.sgd(1e3))
    assert info.value.result.model.scale == 1


@pytest.mark.core
def test_early_stopping_returns_the_best_model():
    held_out = YS - 1.5
    result = quick_fit(Fixed(), YS, ADAM, num_steps=200, validation=held_out, patience=2)
    assert result.stop_reason == "early_stopping"
    assert result.validation_steps.tolist() == list(range(0, result.num_steps + 1, 10))
    assert result.validation_losses.argmin() == len(result.validation_losses) - 3
    best = exact_loss(held_out, result.model.mean, result.model.scale)
    assert best == pytest.approx(result.validation_losses.min())


def test_the_last_step_is_validated_too():
    result = quick_fit(Fixed(), YS, ADAM, num_steps=3, validation=YS)
    assert result.validation_steps.tolist() == [0, 3]
    assert result.model.mean == quick_fit(Fixed(), YS, ADAM, num_steps=3).model.mean


def test_callbacks_see_every_step_and_may_stop_the_fit():
    seen = []
    callbacks = [lambda step: step.model.mean > 0.35, seen.append, lambda step: 7]
    result = quick_fit(Fixed(), YS, ADAM, num_steps=50, callbacks=callbacks)
    assert (result.stop_reason, [step.step for step in seen]) == ("callback", [1, 2, 3, 4])
    assert [step.loss for step in seen] == result.losses.tolist()
    assert seen[-1].model.mean == result.model.mean


def test_progress_is_plain_lines_when_piped_and_a_bar_in_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    quick_fit(Fixed(), YS, ADAM, num_steps=100, progress=True)
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 11)
    assert "step 100/100  loss" in err
    assert "\x1b" not in err
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    quick_fit(Fixed(), YS, ADAM, num_steps=100, progress=True)
    assert "━" in capsys.readouterr().err
    quick_fit(Fixed(), YS, ADAM)
    assert capsys.readouterr() == ("", "")


def test_a_particle_fit_needs_its_settings():
    with pytest.raises(TypeError, match="`num_particles`"):
        dsmc.fit(Fixed(), YS, ADAM, num_steps=1, key=jr.key(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_steps": 0}, "`num_steps`"),
        ({"num_particles": 0}, "`num_particles`"),
        ({"ess_threshold": 2.0}, "`ess_threshold`"),
        ({"ys": []}, "empty"),
        ({"inputs": np.ones(2)}, "2 rows"),
        ({"patience": 3}, "Give `validation`"),
        ({"validation": np.ones((3, 2))}, "A row of `validation`"),
        ({"validation": YS * np.inf}, "cannot score the validation data.*step 0"),
        ({"batch_size": 2}, "only 1 series"),
        ({"burn_in": 2}, "Set `window`"),
        ({"window": 2, "burn_in": 2}, "`window`.*at least 3"),
        ({"num_steps": 10**12}, "`num_steps`"),
        ({"penalty": lambda model: jnp.ones(2)}, "`penalty`.*scalar"),
        ({"ys": [dsmc.Series(YS), dsmc.Series([])]}, "In series 1.*empty"),
        ({"ys": [dsmc.Series(YS), dsmc.Series(np.ones((2, 2)))]}, "differ only in length"),
        ({"ys": [dsmc.Series(YS)], "times": YS}, "to each `dsmc.Series`"),
        ({"ys": [YS, YS[:2]]}, r"dsmc\.Series"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(**{"model": Fixed(), "ys": YS, "optimiser": ADAM} | options)
