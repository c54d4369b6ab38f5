"""`plot.starts`, on searches whose true log-likelihoods are known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import dsmc

from ..helpers import ModelA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS = np.arange(200)
HEIGHTS = np.array([-100.0, -100.0, -104.0, -110.0])
CLIMBS = HEIGHTS[:, None] - 300 * np.exp(-STEPS / 5)
CLIMBS[3, 50:] = np.nan  # This start is dropped.


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def search(paths, scores=HEIGHTS[:3], values=None):
    errors, values = np.full(len(scores), 0.2), paths if values is None else values
    return dsmc.MultistartResult([ModelA()] * len(scores), {}, scores, errors, {"a": values}, paths)


def drawn(ax):
    """The lines in the order of the starts: the best is drawn last, and the dropped first."""
    return np.array([line.get_ydata() for line in ax.lines])[[3, 1, 2, 0]]


def test_noisy_starts_can_be_told_apart_and_keep_their_climb():
    noise = 3.0
    paths = CLIMBS + noise * np.random.default_rng(0).normal(size=CLIMBS.shape)
    paths[0, 120], paths[1, 130] = -1e4, -np.inf
    ax = dsmc.plot.starts(search(paths))
    lines = drawn(ax)
    assert ax.get_ylabel() == "log-likelihood (smoothed)"
    np.testing.assert_array_equal(np.isnan(lines), ~np.isfinite(paths))
    # The standard error of a median of the 21 steps that even the last window holds.
    error = noise * np.sqrt(np.pi / 2 / 21)
    assert np.nanmax(np.abs(lines - CLIMBS)[:, 100:]) < 4 * error
    assert np.all(lines[0, 100:] > lines[2, 100:])
    assert np.abs(lines - CLIMBS)[:, :40].max() < 4 * noise


@pytest.mark.parametrize("steps", [1, 3, 200])
def test_an_exact_likelihood_is_drawn_as_it_is(steps):
    ax = dsmc.plot.starts(search(CLIMBS[:, :steps]))
    np.testing.assert_array_equal(drawn(ax), CLIMBS[:, :steps])
    assert ax.get_ylabel() == "log-likelihood"


def test_the_final_scores_are_in_view_and_the_poor_first_steps_are_not():
    ax = dsmc.plot.starts(search(CLIMBS, np.array([-80.0, -140.0, -np.inf])))
    (low, high), dots = ax.get_ylim(), ax.collections[-1].get_offsets()
    np.testing.assert_array_equal(dots[:2, 1], [-80, -140])
    assert -150 < low < -140.4
    assert -79.6 < high < -70


@pytest.mark.parametrize(("lowest", "scale"), [(1e-3, "log"), (0.5, "linear"), (-1, "linear")])
def test_a_parameter_is_never_smoothed_and_a_wide_positive_one_has_a_log_axis(lowest, scale):
    values = np.random.default_rng(0).uniform(lowest, 1, CLIMBS.shape)
    ax = dsmc.plot.starts(search(CLIMBS, values=values), "a")
    np.testing.assert_array_equal(drawn(ax), values)
    assert ax.get_yscale() == scale
