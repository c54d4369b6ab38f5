import dataclasses
import io

import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dsmc

from ..analysis_helpers import SYSTEMATIC
from ..helpers import ModelA, kalman

YS = np.array([1.0, np.nan, 3.0])
DATES = pd.date_range("2020-01-01", periods=3, name="day")
FIT = dsmc.FitResult(
    None, np.array([9, np.nan, 7]), np.ones(3), np.array([3]), np.array([8.0]), "finished", None
)


def run(ys, **options):
    options = {"num_particles": 4000, "resampler": SYSTEMATIC, "save_history": True} | options
    return dsmc.smc(ModelA(), ys, key=jr.key(0), **options)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def paths():
    draws = jnp.arange(101.0)[:, None] + jnp.array([0, 1000])
    states = {"x": jnp.stack([draws, -draws], axis=-1)}
    return dsmc.Paths(states, 2 * draws, jnp.array([3.0, 4.0]), 101)


def band(ax, number):
    """The lower and upper edge at each time."""
    x, y = ax.collections[number].get_paths()[0].vertices.T
    return np.array([[y[x == t].min(), y[x == t].max()] for t in np.unique(x)]).T


@pytest.mark.parametrize(
    "ys",
    [
        pd.Series(YS, DATES),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"y": YS}),
        pd.DataFrame({"a": pd.array([1, None, None], "Int64"), "b": [np.nan, np.nan, 3.0]}),
    ],
)
def test_pandas_in(ys):
    solution = dsmc.kalman_filter(ModelA(), ys, times=pd.Index([5, 6, 7]))
    assert solution.log_likelihood == pytest.approx(-3.953689, abs=1e-5)


def test_solutions_as_frames():
    _, mean, variance = kalman(YS)
    exact = dsmc.to_frame(dsmc.kalman_filter(ModelA(), YS), index=DATES, state_names="level")
    assert list(exact) == ["level_mean", "level_sd", "increment"]
    assert exact.index.equals(DATES)
    np.testing.assert_allclose(exact.iloc[:, :2].T, [mean, variance**0.5], rtol=1e-5)
    padded = dsmc.to_frame(run(pd.Series(YS), length=2))
    assert list(padded) == ["state_mean", "state_sd", "increment", "ess"]
    np.testing.assert_allclose(padded.state_mean, mean[:2], atol=0.1)


@pytest.mark.core
def test_paths_as_frames(paths):
    long = dsmc.to_frame(paths)
    assert long.loc[(7, 4.0)].to_dict() == {"x[0]": 1007, "x[1]": -1007, "observation": 2014}
    summary = dsmc.to_frame(paths, quantiles=[0.05, 0.5], observation_names=["flow"])
    assert summary["flow_q0.05"].tolist() == [10, 2010]
    assert summary["x[1]_mean"].tolist() == [-50, -1050]
    clash = dsmc.to_frame(paths, state_names=["a", "b"], observation_names="a")
    assert list(clash) == ["state.a", "state.b", "observation.a"]


def test_fits_checks_and_parameters_as_frames():
    np.testing.assert_array_equal(dsmc.to_frame(FIT).validation_loss, [np.nan] * 3 + [8])
    check = dsmc.PredictiveCheck(jnp.array([0.5]), jnp.array([0.0]), jnp.array([2.0]))
    assert dsmc.to_frame(check).loc[2].to_dict() == {
        "observation_pit": 0.5,
        "observation_residual": 0,
    }
    values = dsmc.to_frame({"a": jnp.ones(()), "b": jnp.array([2, 3])}).value
    assert values.to_dict() == {"a": 1, "b[0]": 2, "b[1]": 3}


def test_bands_lie_at_the_right_quantiles():
    _, mean, variance = kalman(YS)
    exact = mean + 1.644854 * np.array([[-1], [1]]) * variance**0.5
    gaussian = dsmc.plot.bands(dsmc.kalman_filter(ModelA(), YS), data=YS, index=DATES)
    np.testing.assert_allclose(band(gaussian, 0), exact, atol=1e-4)
    assert gaussian.get_xlabel() == "day"
    np.testing.assert_allclose(band(dsmc.plot.bands(run(YS)), 0), exact, atol=0.2)


def test_fans_and_smoothed_bands(paths):
    fan = dsmc.plot.forecast(paths, run(YS), levels=[0.8])
    np.testing.assert_allclose(band(fan, 0), [[20, 2020], [180, 2180]])
    np.testing.assert_array_equal(fan.lines[-1].get_ydata(), YS)
    ax = dsmc.plot.smoothed(paths, run(YS, length=2), element="x[1]")
    np.testing.assert_allclose(band(ax, 1), [[-75, -1075], [-25, -1025]])


def test_ess_loss_and_slices():
    solution = run(YS)
    np.testing.assert_array_equal(dsmc.plot.ess(solution).lines[0].get_ydata(), solution.ess)
    lines = {line.get_label(): list(line.get_xdata()) for line in dsmc.plot.loss(FIT).lines}
    assert lines == {"training": [0, 1, 2], "validation": [3], "skipped": [1]}
    ax = dsmc.plot.likelihood_slice([1, 2, 3], [[0, 3, np.nan], [0, 1, 9]])
    assert ax.lines[-1].get_xydata().tolist() == [[2, 2]]


def test_labels_stay_text():
    label = r"cost in $ \bad{ and $"
    ax = dsmc.plot.bands(run(YS), label=label, index=pd.Index([1, 2, 3], name=label))
    ax.figure.savefig(io.BytesIO())
    assert ax.get_ylabel() == ax.get_xlabel() == label


def test_refusals(paths):
    with pytest.raises(ValueError, match=r"'x\[0\]', 'x\[1\]'"):
        dsmc.plot.smoothed(paths.states, run(YS), element=2)
    with pytest.raises(ValueError, match="levels"):
        dsmc.plot.forecast(paths, levels=[95])
    with pytest.raises(ValueError, match="3 labels, but there are 2"):
        dsmc.to_frame(paths, index=DATES)
    with pytest.raises(ValueError, match="2 different names"):
        dsmc.to_frame(paths, state_names=["a", "a"])
    with pytest.raises(ValueError, match="single path"):
        dataclasses.replace(paths, num_paths=None).quantiles()
