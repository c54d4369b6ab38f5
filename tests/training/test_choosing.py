"""Ranking gradient estimators, and the move to a stronger filter."""

import warnings

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import dsmc
from dsmc._diagnostics.comparison import compare
from dsmc._diagnostics.measurement import GradientRow
from dsmc._training.choosing import choose, choose_at, may_move
from dsmc._training.estimators import DEFAULT, candidates
from dsmc._training.objective import Objective
from dsmc._training.problem import pose

from ..helpers import ModelA, kalman
from ..training_helpers import YS, Fixed, assert_same_fit, quick_fit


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
    result = quick_fit(Fixed(), YS, optax.sgd(0.0), resampler=None, fixed_key=True)
    assert result.resampler == result.choice.resampler == dsmc.DiffusionResampler()


def share_moved(plain_std, twisted_std, lost=0.0):
    """Each filter's likelihood is log-normal, and unbiased but for what the twist has `lost`."""
    rng, stds = np.random.default_rng(0), {"default": plain_std, "Twisted": twisted_std}

    def draw(choice, index):
        std = stds[choice.name]
        return rng.normal(-(std**2) / 2, std) - lost * (choice.name == "Twisted")

    return np.mean([choose(DEFAULT, draw).name == "Twisted" for _ in range(300)])


def test_only_a_noisy_filter_is_left_and_only_for_a_better_one():
    assert share_moved(0.7, 0.01) == 0
    assert share_moved(4, 0.3) > 0.97
    assert share_moved(20, 10) > 0.97
    assert share_moved(3, 3) < 0.03
    assert share_moved(3, 6) == 0
    assert share_moved(2, 0.01, lost=4) < 0.03


def test_a_steady_filter_costs_four_runs_and_a_twist_that_fails_is_passed_over():
    runs = []
    assert choose(DEFAULT, lambda choice, index: runs.append(choice) or 0.1 * index) == DEFAULT
    assert runs == [DEFAULT] * 4

    def draw(choice, index):
        if choice.name != "default":
            raise TypeError("Not Gaussian.")
        return 10.0 * index

    choice = choose(DEFAULT, draw)
    assert (choice.name, choice.final) == ("default", True)
    assert choice.reason.endswith("Not Gaussian.")
    with pytest.raises(ZeroDivisionError, match="by zero"):
        choose(DEFAULT, lambda choice, index: 10.0 * index / (choice.name == "default"))


@pytest.mark.parametrize(("width", "by_gradient"), [(1, True), (10, False)])
def test_the_plain_gradient_is_not_compiled_for_a_likely_move(width, by_gradient, monkeypatch):
    problem = pose("fit", ModelA(jnp.ones(width)), np.zeros((5, width)), {"num_particles": 8})
    asked = set()
    attempt = lambda self, free, step, gradient: asked.add(gradient) or (0.0, None)
    monkeypatch.setattr(Objective, "attempt", attempt)
    assert choose_at(*problem.objective(jr.key(0)), DEFAULT, gradient=True) == DEFAULT
    assert asked == {by_gradient}


def test_a_fit_says_so_if_it_ends_noisy_with_nothing_better_at_hand():
    class Sampled(ModelA):
        def transition(self, x, ctx):
            return dsmc.Simulator(lambda key: self.a * x + jr.normal(key))

    fit = lambda ys: quick_fit(Sampled(), ys, optax.sgd(0.0), resampler=None, num_particles=32)
    with pytest.warns(dsmc.ConvergenceWarning, match="standard deviation"):
        assert "needs a Gaussian transition" in fit(20 * YS).choice.reason
    with warnings.catch_warnings(action="error", category=dsmc.ConvergenceWarning):
        assert fit(YS).choice == DEFAULT


def test_validation_is_unbiased_whatever_trains_the_model():
    class Lost(dsmc.AbstractResampler):
        def __call__(self, particles, ctx=None, *, key):
            return dsmc.Particles(particles.values + 50, particles.log_weights)

    options = {"resampler": Lost(), "num_particles": 2000, "check_bias": False}
    result = quick_fit(ModelA(), YS, optax.sgd(0.0), validation=YS, **options)
    # One run of 2000 particles has a standard deviation of 0.07.
    np.testing.assert_allclose(result.validation_losses, -kalman(YS)[0], atol=0.3)
    assert result.losses[0] > 100


class Counts(dsmc.AbstractStateSpaceModel):
    """Eight independent series of counts. The larger `scale` is, the noisier the plain filter."""

    scale: jax.Array = dsmc.parameter(dsmc.Positive())

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(8), self.scale)

    def transition(self, x, ctx):
        return dsmc.Normal(0.5 * x, self.scale)

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=x + 1.5)


def by_quadrature(scale, ys):
    grid, total = np.linspace(-4, 4, 401), 0.0
    move = 0.02 * stats.norm.pdf(grid[None], 0.5 * grid[:, None], scale)
    mass = 0.02 * stats.norm.pdf(grid, 0, scale)
    for y in ys:
        mass = mass * stats.poisson.pmf(y[:, None], np.exp(grid + 1.5))
        total += np.log(mass.sum(axis=1)).sum()
        mass = mass / mass.sum(axis=1, keepdims=True) @ move
    return total


@pytest.fixture(scope="module")
def counts():
    """The data, the best scale, and its standard error."""
    ys = np.asarray(dsmc.simulate(Counts(0.6), num_steps=30, key=jr.key(0)).observations)
    scales = np.linspace(0.52, 0.64, 5)
    slope = np.polynomial.Polynomial.fit(scales, [by_quadrature(x, ys) for x in scales], 4).deriv()
    best = min(slope.roots(), key=lambda root: abs(root - 0.6)).real
    return ys, best, (-slope.deriv()(best)) ** -0.5


@pytest.mark.slow
@pytest.mark.heavy
def test_a_score_moves_to_the_twist_unless_the_filter_is_named(counts):
    ys, best, _ = counts
    options = {"num_particles": 64, "key": jr.key(0)}
    found = dsmc.likelihood_error(Counts(best), ys, **options)
    assert found.choice.name == "Twisted"
    assert abs(found.log_likelihood - by_quadrature(best, ys)) < 4 * found.standard_error < 0.5
    assert dsmc.ParticleLikelihood(64, "auto") == dsmc.ParticleLikelihood(64)
    assert not may_move(dsmc.Bootstrap(Counts(best)), dsmc.ParticleLikelihood(64))
    named = dsmc.likelihood_error(Counts(best), ys, resampler=dsmc.SystematicResampler(), **options)
    assert (named.choice, named.std > 3) == (None, True)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_fit_moves_once_it_grows_noisy_and_what_follows_keeps_the_filter(counts, tmp_path):
    ys, best, error = counts
    adam = optax.adam(optax.cosine_decay_schedule(0.2, 80), b1=0.5, b2=0.9)
    options = {"num_particles": 256, "resampler": None}
    fit = lambda steps, **x: quick_fit(Counts(0.01), ys, adam, num_steps=steps, **options, **x)
    names = [fit(steps, checkpoint_file=tmp_path / "fit").choice.name for steps in (3, 40)]
    assert names == ["default", "Twisted"]
    result = fit(80, checkpoint_file=tmp_path / "fit")
    assert_same_fit(result, fit(80))
    assert abs(result.model.scale - best) < error / 2
    assert isinstance(result.choice.wrap(result.model), dsmc.Twisted)
    assert pose("", result, None, {}).choice.name == "Twisted"


@pytest.mark.slow
def test_the_default_runs_on_devices_with_a_state_of_two_elements():
    class Pair(ModelA):
        def initial(self, ctx):
            return dsmc.Normal(jnp.zeros(2), 1.0)

    options = {"mesh": jax.make_mesh((4,), ("devices",)), "num_keys": 4, "resampler": None}
    result = quick_fit(Pair(), np.c_[YS, YS], optax.sgd(0.0), num_particles=512, **options)
    assert result.choice.name == "default"
    # A mean of four runs, each with a standard deviation of 0.2 at most.
    np.testing.assert_allclose(result.losses, -2 * kalman(YS)[0], atol=0.4)
