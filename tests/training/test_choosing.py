"""Ranking gradient estimators, and `resampler="auto"`."""

import jax
import jax.random as jr
import numpy as np
import optax
import pytest

import dsmc
from dsmc._training import choosing
from dsmc._training.comparison import compare
from dsmc._training.estimators import candidates
from dsmc._training.measurement import GradientRow

from ..helpers import ModelA
from ..training_helpers import YS, Fixed, Growth, assert_same_fit, growth_data, quick_fit


def rank(**figures):
    """Compares made-up measurements: (mean gradient, std, seconds, log-likelihood, its std)."""
    rows = {}
    for name, (mean, std, seconds, *rest) in figures.items():
        choice = candidates(8)["stop_gradient 0.9" if name == "mop" else name]
        mean, likelihood = np.atleast_1d(mean).astype(float), [*rest, *(0.0, 0.5)[len(rest) :]]
        by_name = {f"p{i}": mean[i, ...] for i in range(len(mean))}
        estimator = choice.wrap(ModelA()), choice.resampler
        rows[name] = GradientRow(
            *estimator, *likelihood, by_name, std, mean, std, 3.0, False, 0, seconds
        )
    return compare(rows, 25, rows)


@pytest.mark.core
def test_noise_is_weighed_at_equal_time():
    found = rank(stop_gradient=(5, 2.0, 1.0), diffusion=(5, 1.0, 9.0))
    assert found.best == "stop_gradient"
    # In the time of sixteen of the first, there are 16 / 9 of the second.
    assert [row.error for row in found.rows.values()] == pytest.approx([2 / 4, 3 / 4])
    assert rank(stop_gradient=(5, 2.0, 1.0), diffusion=(5, 1.0, 3.0)).best == "diffusion"


def test_a_bias_that_noise_would_hide_is_measured_against_the_projected_gradient():
    found = rank(stop_gradient=(6, 20.0, 1.0), mop=(7, 0.1, 1.0), projected=(10, 1.0, 2.0))
    assert (found.best, found.reference, found.rows["mop"].bias) == ("projected", "projected", 3)


def test_the_projected_gradient_loses_where_a_consistent_one_shows_its_bias():
    found = rank(projected=(8, 0.1, 1.0), Marginal=(10, 1.0, 3.0))
    assert (found.best, found.reference) == ("Marginal", "Marginal")


def test_a_far_steadier_filter_is_not_blamed_for_the_others_shared_bias():
    plain = {"stop_gradient": (17, 9.0, 1.0), "projected": (15, 6.0, 2.0)}
    found = rank(**plain, Twisted=(10, 0.01, 9.0, 0.1, 0.01))
    assert (found.best, found.reference, found.rows["projected"].bias) == ("Twisted", "Twisted", 5)
    lost_a_mode = rank(**plain, Twisted=(10, 0.01, 9.0, -0.7, 0.01))
    assert (lost_a_mode.best, lost_a_mode.reference) == ("projected", "projected")


def test_a_zero_gradient_is_never_recommended():
    assert rank(stop_gradient=(0, 0.0, 1.0), Marginal=(1, 50.0, 9.0)).best == "Marginal"
    found = rank(stop_gradient=(0, 0.0, 1.0))
    assert found.best is None
    assert "exactly 0" in found.advice[1]


def test_missing_a_parameter_or_biasing_the_likelihood_outweighs_low_noise():
    found = rank(stop_gradient=([1, 1], 50.0, 1.0), Marginal=([1, 0], 0.1, 1.0))
    assert (found.best, found.reference) == ("stop_gradient", "stop_gradient")
    assert "gives 'p1' no gradient" in found.advice[1]
    found = rank(stop_gradient=(1, 50.0, 1.0), diffusion=(1, 0.1, 1.0, -4.0))
    assert found.best == "stop_gradient"
    assert "off by -4" in found.advice[1]


def test_a_wrapper_is_kept_around_marginal():
    proposal = dsmc.OptimalGaussianProposal()
    given = dsmc.Tempered(dsmc.Guided(ModelA(), proposal), 0.5)
    marginal, plain = candidates(8)["Marginal"], candidates(8)["projected"]
    wrapped = marginal.wrap(given)
    assert wrapped == dsmc.Tempered(dsmc.Marginal(ModelA(), proposal, block_size=8), 0.5)
    assert plain.wrap(wrapped) == given
    panel = marginal.wrap(dsmc.Panel([ModelA(0.1), ModelA(0.2)], ["a"]))
    assert panel[1] == dsmc.Marginal(ModelA(0.2), block_size=8)


def test_a_fixed_key_gets_a_smooth_loss():
    choice = quick_fit(Fixed(), YS, optax.sgd(0.0), resampler="auto", fixed_key=True).choice
    assert choice.resampler.is_smooth
    assert "fixed_key" in choice.reason


@pytest.mark.slow
def test_auto_runs_on_devices():
    options = {"mesh": jax.make_mesh((4,), ("devices",)), "num_keys": 4, "resampler": "auto"}
    result = quick_fit(Fixed(), YS, optax.sgd(0.01), **options)
    assert result.model.mean == pytest.approx(0.01 * YS.sum())
    assert "'Marginal' does not apply" in result.choice.reason


@pytest.mark.slow
@pytest.mark.heavy
def test_auto_takes_marginal_for_chaos_and_keeps_it_on_resuming(tmp_path, monkeypatch, capsys):
    ys, adam = growth_data(0), optax.adam(0.01)
    # The penalty and the result see the model as it was given.
    options = {"num_particles": 128, "key": jr.key(0), "penalty": lambda model: model.a**2}
    options |= {"resampler": "auto", "checkpoint_file": tmp_path / "fit"}
    first = quick_fit(Growth(), ys, adam, num_steps=3, progress=True, **options)
    assert (first.choice.name, type(first.model)) == ("Marginal", Growth)
    assert "Use 'Marginal'" in capsys.readouterr().err

    monkeypatch.setattr(choosing, "measure_all", None)
    resumed = quick_fit(Growth(), ys, adam, num_steps=6, **options)
    assert resumed.choice == first.choice
    with pytest.raises(dsmc.StorageError, match="`auto` is True in the file"):
        quick_fit(Growth(), ys, adam, num_steps=6, **options | {"resampler": first.resampler})

    options = {"num_particles": 128, "penalty": lambda wrapped: wrapped.model.a**2}
    options["resampler"] = first.resampler
    by_hand = quick_fit(first.choice.wrap(Growth()), ys, adam, num_steps=6, **options)
    assert_same_fit(resumed, by_hand)
