import jax
import jax.random as jr
import numpy as np
import pytest

import dsmc
from dsmc._estimation.interval import smooth_profile

from .helpers import Wave, exact, simulate
from .test_uncertainty import Direct, Independent

YS = simulate(100, q=2.0, r=2.0)
RUN = {"num_particles": 128, "progress": False, "key": jr.key(0)}
FINE = np.geomspace(0.05, 20, 600)


def exact_interval(profile):
    return FINE[profile > profile.max() - 1.92][[0, -1]]


@pytest.mark.heavy
@pytest.mark.filterwarnings("error::dsmc.ConvergenceWarning")
@pytest.mark.slow
def test_a_profile_matches_a_grid_of_kalman_filters():
    values = np.geomspace(0.2, 5, 12)
    found = dsmc.profile_likelihood(Wave(1, 2, 2), YS, "q", values, frozen=["frequency"], **RUN)
    truth = exact(YS, q=values[:, None], r=FINE).max(axis=1)
    assert np.all(np.abs(found.log_likelihoods - truth) < 0.1 + 6 * found.standard_errors)
    profile = exact(YS, q=FINE[:, None], r=FINE).max(axis=1)
    # Each end is where the exact profile has fallen by the cutoff, within the scores' error.
    fallen = profile.max() - np.interp(found.interval, FINE, profile)
    np.testing.assert_allclose(fallen, found.cutoff, atol=4 * found.standard_errors.mean())
    assert 1.92 < found.cutoff < 2.2
    assert found.interval[0] < found.estimate < found.interval[1]
    np.testing.assert_allclose(found.parameters["q"], values, rtol=1e-5)
    assert dsmc.plot.profile(found).get_xlabel() == "q"


def test_the_cutoff_makes_up_for_monte_carlo_error():
    rng, x = np.random.default_rng(0), np.linspace(-4, 4, 15)
    covered = []
    for centre in rng.normal(size=400):
        noisy = -((x - centre) ** 2) / 2 + 0.8 * rng.normal(size=len(x))
        grid, curve, cutoff = smooth_profile(x, noisy, 0.8)
        covered.append(np.interp(0, grid, curve) > curve.max() - cutoff)
    assert np.mean(covered) == pytest.approx(0.8, abs=3 * 0.4 / 400**0.5)
    assert smooth_profile(x, -(x**2), 0.95).cutoff == pytest.approx(1.9207, abs=1e-3)


SAMPLE = np.random.default_rng(0).normal(size=(50, 2)) @ np.array([[1e3, 1e-3], [0, 3e-4]])
DIRECT = Direct(SAMPLE.mean(0), np.cov(SAMPLE.T, ddof=0))
EXACT = RUN | {"num_particles": None, "likelihood": Independent()}


@pytest.mark.slow
def test_an_element_among_correlated_parameters_in_any_units():
    centre, variance = SAMPLE[:, 1].mean(), SAMPLE[:, 1].var()
    half = np.sqrt(variance * np.expm1(3.8415 / 50))
    run = lambda *ends, **options: dsmc.profile_likelihood(
        DIRECT, SAMPLE, "mean[1]", centre + half * np.linspace(*ends, 10), **EXACT | options
    )
    np.testing.assert_allclose((np.array(run(-2, 2).interval) - centre) / half, [-1, 1], atol=0.02)
    with pytest.warns(dsmc.ConvergenceWarning, match="Widen the grid"):
        assert np.isnan(run(-0.5, 2).interval).tolist() == [True, False]
    with pytest.warns(dsmc.ConvergenceWarning, match="finer grid"):
        run(-8, 8)
    far = Direct(DIRECT.mean + np.array([1e5, 0], "float32"), DIRECT.covariance)
    with pytest.warns(dsmc.ConvergenceWarning, match="not converged"):
        dsmc.profile_likelihood(
            far, SAMPLE, "mean[1]", centre + half * np.linspace(-2, 2, 10), num_steps=8, **EXACT
        )


def test_bad_requests_are_refused():
    grid = np.arange(1, 9)
    with pytest.raises(ValueError, match=r"'mean\[0\]', 'mean\[1\]'"):
        dsmc.profile_likelihood(DIRECT, SAMPLE, "mean", grid, **RUN)
    with pytest.raises(ValueError, match="ties its elements"):
        dsmc.profile_likelihood(DIRECT, SAMPLE, "covariance[1, 1]", grid, **RUN)
    with pytest.raises(ValueError, match="at least 7"):
        dsmc.profile_likelihood(Wave(), YS, "q", grid[:4], **RUN)
    with pytest.raises(ValueError, match="strictly inside"):
        dsmc.profile_likelihood(Wave(), YS, "q", grid - 1, **RUN)
    with pytest.raises(ValueError, match="is biased"):
        dsmc.profile_likelihood(Wave(), YS, "q", grid, resampler=dsmc.SystematicResampler(), **RUN)


def test_intervals_cover_the_truth_through_heavy_noise():
    rng, x, hits = np.random.default_rng(0), np.linspace(-8, 8, 20), []
    for _ in range(200):
        y = -((x - rng.normal()) ** 2) / 2 + 3 * rng.normal(size=len(x))
        grid, curve, cutoff = smooth_profile(x, y, 0.95)
        inside = grid[curve >= curve.max() - cutoff]
        hits.append(inside[0] <= 0 <= inside[-1])
    # pomp's `mcap` covers 92% here.
    assert np.mean(hits) > 0.92 - 3 * (0.92 * 0.08 / 200) ** 0.5


def test_a_high_level_is_not_cut_short():
    x = np.linspace(-8, 8, 81)
    grid, curve, cutoff = smooth_profile(x, -(x**2) / 2, 0.99999)
    assert grid[curve >= curve.max() - cutoff][-1] == pytest.approx(4.417, abs=0.02)


def test_two_peaks_give_two_pieces():
    class Power(dsmc.AbstractStateSpaceModel):
        amplitude: jax.Array = dsmc.parameter()

        def initial(self, ctx):
            return dsmc.Normal(0.0, 0.2)

        def transition(self, x, ctx):
            return dsmc.Normal(0.0, 0.2)

        def observation(self, x, ctx):
            return dsmc.Normal(x + self.amplitude**2, 0.6)

    options = {"exact": True, "progress": False, "key": jr.key(0)}
    values = np.linspace(-1.5, 1.5, 19)
    with pytest.warns(dsmc.ConvergenceWarning, match="several peaks"):
        found = dsmc.profile_likelihood(Power(1.0), np.ones(8), "amplitude", values, **options)
    # The profile is −10 (a² − 1)².
    low, high = np.sqrt(1 + np.array([-1, 1]) * 0.192**0.5)
    np.testing.assert_allclose(found.pieces, [[-high, -low], [low, high]], atol=0.02)
    assert found.interval == (found.pieces[0][0], found.pieces[1][1])
