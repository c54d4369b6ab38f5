import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import dsmc
from dsmc._training.checks import has_heavy_tails, keeps_spiking

from ..helpers import ModelA, kalman
from ..training_helpers import YS, Growth, growth_data

SMALL = {"num_particles": 256, "key": jr.key(0)}


@pytest.mark.heavy
@pytest.mark.slow
def test_on_the_growth_model_diffusion_explodes_and_marginal_is_recommended():
    report = dsmc.diagnose_gradients(Growth(), growth_data(0), num_particles=128, key=jr.key(0))
    assert report.recommended == "Marginal"
    assert isinstance(report.model, dsmc.Marginal)
    assert "diffusion" in report.exploding
    assert "diffusion 0.1" not in report.exploding
    for text in ("Use 'Marginal'", "'diffusion' are exploding", "gradient tail", "time (ms)"):
        assert text in str(report)


@pytest.mark.heavy
@pytest.mark.slow
def test_fit_warns_once_of_exploding_gradients_at_the_callers_line():
    options = {"num_steps": 80, "num_particles": 128, "key": jr.key(0), "progress": False}
    options |= {"resampler": dsmc.DiffusionResampler(), "check_bias": False}
    with pytest.warns(dsmc.ExplodingGradientWarning, match="Marginal") as caught:
        dsmc.fit(Growth(), growth_data(0), optax.adam(0.01), **options)
    assert "dsmc." not in caught[0].message.cause
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
def test_a_steady_but_biased_estimator_does_not_win():
    estimators = {"blind": dsmc.SystematicResampler(), "honest": dsmc.StopGradientResampler()}
    report = dsmc.diagnose_gradients(ModelA(0.5), YS, estimators=estimators, **SMALL)
    blind, honest = report.rows.values()
    exact = (kalman(YS, a=0.5001)[0] - kalman(YS, a=0.4999)[0]) / 0.0002
    assert blind.std < honest.std
    assert report.recommended == "honest"
    assert abs(honest.mean["a"] - exact) < 4 * honest.std / 8
    assert abs(blind.bias - abs(blind.mean["a"] - exact)) < 4 * honest.std / 8
    assert abs(honest.log_likelihood - kalman(YS, a=0.5)[0]) < honest.likelihood_std


def test_a_bias_is_measured_even_if_no_given_estimator_is_consistent():
    estimators = [dsmc.SystematicResampler()]
    report = dsmc.diagnose_gradients(ModelA(0.5), YS, estimators=estimators, **SMALL)
    assert list(report.rows) == ["SystematicResampler"]
    assert report.rows["SystematicResampler"].bias > 1
    assert "will not remove that bias" in report.advice


@pytest.mark.slow
def test_estimators_that_cannot_run_are_left_out_with_the_reason():
    class Counting(ModelA):
        def initial(self, ctx):
            return dsmc.Simulator(lambda key: jr.randint(key, (), 0, 3))

        def transition(self, x, ctx):
            return self.initial(ctx)

        def observation(self, x, ctx):
            return dsmc.Normal(self.a * x.astype(float), 1.0)

    report = dsmc.diagnose_gradients(Counting(), YS, **SMALL)
    assert set(report.not_applicable) == {"diffusion", "diffusion 0.1", "Marginal", "Twisted"}
    assert "no density" in report.not_applicable["Marginal"]
    assert report.recommended in ("stop_gradient", "stop_gradient 0.9", "projected")


def test_nothing_is_recommended_if_no_gradient_is_finite():
    class Rooted(ModelA):
        def observation(self, x, ctx):
            return dsmc.Normal(x + jnp.sqrt(self.a), 1.0)

    estimators = [dsmc.StopGradientResampler()]
    report = dsmc.diagnose_gradients(Rooted(0.0), YS, estimators=estimators, **SMALL)
    assert report.recommended is None
    assert report.rows["StopGradientResampler"].num_failed == 64
    assert "None of these" in str(report)


def test_refusals():
    stop = [dsmc.StopGradientResampler()]
    with pytest.raises(dsmc.FilterError, match="step 0") as info:
        dsmc.diagnose_gradients(ModelA(), YS * np.inf, estimators=stop, **SMALL)
    assert info.value.step == 0
    with pytest.raises(TypeError, match="An estimator is a resampler"):
        dsmc.diagnose_gradients(ModelA(), YS, estimators=["diffusion"], **SMALL)
    with pytest.raises(ValueError, match="`num_keys`"):
        dsmc.diagnose_gradients(ModelA(), YS, num_keys=2, **SMALL)


@pytest.mark.parametrize("explodes", [has_heavy_tails, keeps_spiking])
def test_tails_tell_chaos_from_noise_and_from_a_lost_filter(explodes):
    losses, noise = np.asarray(jax.random.normal(jr.key(0), (2, 200, 40)), float)
    rate = lambda losses, norms: np.mean(list(map(explodes, losses, norms)))
    assert rate(losses, np.exp(3 * noise)) > 0.97
    assert rate(losses, 1e6 * np.abs(noise)) == 0
    lost = np.arange(40) % 8 == 3
    assert rate(losses + 500 * lost, np.abs(noise) + 1000 * lost) < 0.02


def test_convergence_is_not_explosion():
    assert not keeps_spiking(np.zeros(40), 1e8 * 0.1 ** np.arange(40))
