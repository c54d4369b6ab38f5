"""Configs that run the Kalman filter, and what `init` and `train` find in a series."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dsmc._cli.config.schema import read_config
from dsmc._cli.runs import folders
from dsmc._cli.runs.times import calendar_periods, initial_time
from dsmc._tables import read_series

from ..helpers import kalman
from .helpers import OWN, ROOT, SMALL, YS, facts, invoke, refusal, write

EXACT = SMALL.replace("marginal", "exact")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_sales(months=120):
    """Growth of 1% a month, a season of ±20% and noise of 2%. Returns the next year's medians."""
    t, rng = np.arange(months + 12), np.random.default_rng(0)
    median = 100 * np.exp(0.01 * t + 0.2 * np.sin(2 * np.pi * t / 12))
    sales = median[:months] * rng.lognormal(0, 0.02, months)
    dates = pd.date_range("2000-01-01", periods=months, freq="MS")
    pd.DataFrame({"month": dates, "sales": sales}).to_csv("sales.csv", index=False)
    return median[months:]


def test_filter_smooth_and_forecast_are_exact():
    config, (total, means, variances) = write(EXACT), kalman(YS)
    found = facts("filter", "--untrained", config)
    assert (found["log_likelihood"], found["log_likelihood_error"]) == (pytest.approx(total), 0)
    frame = pd.read_csv(Path(found["folder"], "filter.csv"))
    np.testing.assert_allclose(frame[["state_mean", "state_sd"]].T, [means, np.sqrt(variances)])

    frame = pd.read_csv(Path(facts("smooth", "--untrained", config)["folder"], "smooth.csv"))
    prior, seen = 1 + np.minimum.outer(np.arange(4), np.arange(4)), [0, 1, 3]
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + np.eye(3), prior[seen]).T
    smoothed = stats.norm(gain @ [1, 2, 3], np.sqrt(np.diag(prior - gain @ prior[seen])))
    np.testing.assert_allclose(frame["state_q0.05"], smoothed.ppf(0.05))

    frame = pd.read_csv(
        Path(facts("forecast", "--untrained", config, "-n", 3)["folder"], "forecast.csv")
    )
    assert frame["t"].tolist() == [2005, 2006, 2007]
    for name, noise in ("y", 1), ("state", 0):
        ahead = stats.norm(means[-1], np.sqrt(variances[-1] + np.arange(1, 4) + noise))
        np.testing.assert_allclose(frame[f"{name}_q0.975"], ahead.ppf(0.975))


def test_an_initial_time_adds_a_transition_before_the_first_row():
    config = write(EXACT.replace("[model]", "initial_time = 1998\n[model]"))
    assert facts("filter", "--untrained", config)["log_likelihood"] == pytest.approx(
        kalman(YS, variance=4.0)[0]
    )
    assert "after the first row" in refusal(
        "filter", "--untrained", config, "--set=data.initial_time=2002"
    )
    assert "such as 2001" in refusal(
        "filter", "--untrained", config, "--set=data.initial_time=1998-01-01"
    )


@pytest.mark.parametrize(
    ("settings", "start", "periods"),
    [
        ({"data.initial_time": "1999-10-01"}, -3, [12]),
        ({"data.initial_time": "1999-10", "data.time_unit": "year"}, -0.25, [1]),
        ({"data.initial_time": "1999-10-01T00:00:00", "data.gaps": "ignore"}, -3, [12]),
    ],
)
def test_dates_and_seasons_are_in_the_models_unit_of_time(settings, start, periods):
    write_sales()
    text = (
        EXACT.replace("data.csv", "sales.csv").replace('"y"', '"sales"').replace('"t"', '"month"')
    )
    config = read_config(Path(write(text)), settings)
    (table,) = read_series(config.data)
    assert (initial_time(config, table), calendar_periods(table)) == (start, periods)


@pytest.mark.parametrize(
    ("settings", "trains", "evaluates"),
    [
        ({"training.num_steps": "5", "seed": "1"}, True, True),
        ({"resampler.kind": "soft"}, False, False),
        ({"training.window": "2"}, False, False),
        ({"model.kind": "neural_state_space"}, False, False),
        ({"evaluation.num_particles": "8"}, True, False),
        ({"optimiser.b2": "0.5", "evaluation.exact": "true"}, False, True),
    ],
)
def test_to_set_a_key_of_the_particle_filter_is_to_ask_for_it(settings, trains, evaluates):
    config = read_config(Path(write(EXACT)), settings)
    assert (config.filter.exact, config.evaluates_exactly) == (trains, evaluates)


def test_init_and_train_reach_the_niles_maximum():
    shutil.copy(ROOT / "tutorials/nile.csv", ".")
    prior = "--set=model.initial_mean=1000", "--set=model.initial_variance=1e4"
    assert facts("init", "nile.csv")["settings"]["model"]["kind"] == "local_level"
    facts("init", "nile.csv", "--overwrite", *prior)
    fit = facts("train", "nile.toml")
    assert fit["log_likelihood"] == pytest.approx(-638.682657, abs=1e-3)
    assert (fit["stop_reason"], fit["residual_patterns"]) == ("converged", [])
    assert facts("train", "nile.toml", "--resume")["parameters"] == pytest.approx(
        fit["parameters"], rel=1e-2
    )


def test_train_says_when_the_residuals_are_still_seasonal():
    write_sales(100)  # as long as the Nile, whose programs it shares
    facts("init", "sales.csv", "--model", "local_level")
    message = invoke("train", "sales.toml").stderr
    assert "residuals of 'sales' are still seasonal" in message
    assert "--model structural" in message


def test_init_says_what_it_found():
    write_sales()
    found = "a trend, a season of 12 months, a variance that grows with the level"
    assert found in invoke("init", "sales.csv").stdout
    command = "init", "sales.csv", "--overwrite"
    settings = facts(*command, "--set=model.noise=student_t", "--set=model.periods=6")["settings"]
    assert (settings["model"]["kind"], settings["model"]["periods"]) == ("structural", 6)
    assert "exact" not in settings["filter"]
    assert "valid number" in refusal(*command, "--set=model.periods=year")
    assert "needs counts" in refusal(*command, "--set=model.noise=poisson")


@pytest.mark.slow
def test_a_monthly_series_goes_from_a_file_to_a_good_forecast():
    truth = write_sales()
    facts("init", "sales.csv")
    assert facts("train", "sales.toml")["residual_patterns"] == []
    frame = pd.read_csv(Path(facts("forecast", "sales.toml")["folder"], "forecast.csv"))
    # The medians are known to well within the noise of 2%, and the intervals are about as wide.
    np.testing.assert_allclose(frame["sales_q0.5"], truth, rtol=0.04)
    width = np.log(frame["sales_q0.95"] / frame["sales_q0.05"]) / (2 * stats.norm.ppf(0.95))
    np.testing.assert_allclose(width, 0.02, rtol=0.4)
    ahead = stats.lognorm(width, scale=frame["sales_q0.5"])
    np.testing.assert_allclose(frame[["sales_mean", "sales_sd"]].T, [ahead.mean(), ahead.std()])


@pytest.mark.slow
def test_a_forecast_of_several_series_takes_each_ones_times_and_inputs():
    Path("own.py").write_text(OWN)
    Path("units.py").write_text("PUSH = 10")
    config = EXACT.replace('"y"', '"y"\ninputs = "u"\nseries = "site"\ngaps = "keep"')
    config = config.replace('"local_level"', '"own.py:Pushed"\ngain = 0.1')
    write(config, "site,t,y,u\na,0,1,0\nb,5,2,1\na,3,-1,-0.2\na,4,0.5,0.1\n")
    Path("future.csv").write_text("site,t,u\nb,9,-2\na,5,3\n")
    folder = facts("forecast", "small.toml", "--untrained", "--inputs", "future.csv")["folder"]
    a = kalman([1, -1, 0.5, np.nan], q=np.array([0, 3, 1, 1]), push=np.array([0, -0.2, 0.1, 3]))
    b = kalman([2, np.nan], q=4.0, push=-2.0)
    expected = [[x[1][-1], np.sqrt(x[2][-1] + 1)] for x in (a, b)]
    np.testing.assert_allclose(
        pd.read_csv(Path(folder, "forecast.csv"))[["y_mean", "y_sd"]], expected
    )


@pytest.mark.slow
@pytest.mark.parametrize("command", [["train"], ["filter", "--untrained"]])
def test_a_model_that_is_not_linear_is_told_to_use_particles(command):
    config = write(EXACT.replace("local_level", "stochastic_volatility"))
    assert "set `exact = false`" in refusal(*command, config)


def write_column(values):
    Path("cases.csv").write_text("\n".join(["cases", *map(str, values)]), "utf-8")


def test_init_recognises_counts():
    rng = np.random.default_rng(0)
    write_column(rng.poisson(2, 60))
    assert facts("init", "cases.csv")["settings"]["model"]["noise"] == "negative_binomial"
    write_column(rng.poisson(2000, 60))
    assert "forecast" not in (settings := facts("init", "cases.csv", "--overwrite")["settings"])
    assert settings["filter"]["exact"]


@pytest.mark.slow
@pytest.mark.lenient
def test_a_long_forecast_of_outbreaks_between_zeros_stays_of_their_size():
    weeks = np.arange(96)
    peaks = sum(size * np.exp(-(((weeks - at) / 3) ** 2)) for at, size in [(20, 40), (71, 25)])
    write_column(cases := np.random.default_rng(0).poisson(peaks))
    settings = facts("init", "cases.csv", "--set=model.noise=poisson")["settings"]
    # So a fit keeps the spread that is forecast here.
    assert {"level_scale", "autoregression_scale"} < set(settings["training"]["frozen"])
    options = "--untrained", "--steps=104", "--set=filter.guided=false"
    frame = pd.read_csv(Path(facts("forecast", "cases.toml", *options)["folder"], "forecast.csv"))
    assert cases.mean() / 10 < frame["cases_mean"].iloc[-1] < cases.max()
    assert frame["cases_q0.95"].max() < 10 * cases.max()


def test_counts_that_are_modelled_as_real_values_are_not_forecast_below_zero():
    write_column(np.random.default_rng(0).poisson(1, 40))
    facts("init", "cases.csv", "--model", "local_level")
    run = lambda *more: pd.read_csv(
        Path(facts("forecast", "cases.toml", "--untrained", *more)["folder"], "forecast.csv")
    )
    raised, plain = run(), run("--set", "forecast.minimum=")
    assert plain["cases_q0.05"].min() < 0
    np.testing.assert_allclose(raised["cases_q0.05"], np.maximum(plain["cases_q0.05"], 0))
    np.testing.assert_allclose(raised["cases_q0.95"], plain["cases_q0.95"])
    z = plain.cases_mean / plain.cases_sd
    censored = plain.cases_sd * (stats.norm.pdf(z) + z * stats.norm.cdf(z))
    np.testing.assert_allclose(raised.cases_mean, censored, rtol=1e-3)


def test_repeated_times_are_observations_of_one_state():
    config = write(EXACT, "t,y\n1,1\n1,2\n2,0\n2,3\n")
    covariance = np.eye(4) + np.minimum.outer([1, 1, 2, 2], [1, 1, 2, 2])
    expected = stats.multivariate_normal(cov=covariance).logpdf([1, 2, 0, 3])
    assert facts("filter", "--untrained", config)["log_likelihood"] == pytest.approx(expected)


def test_a_run_in_use_is_neither_replaced_nor_trained_twice():
    config, run = write(EXACT), Path("out")
    facts("train", config, "--output", run)
    with folders.using(run, training=True):
        assert "in use" in refusal("train", config, "--output", run, "--overwrite")
        assert "being trained" in refusal("train", run, "--resume")
        facts("forecast", run)
    with folders.using(run):
        assert "in use" in refusal("train", config, "--output", run, "--overwrite")
    facts("train", config, "--output", run, "--overwrite")
