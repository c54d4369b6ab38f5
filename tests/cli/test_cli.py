"""The commands that run a model. They share a few shapes, and so their compiled programs."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import dsmc
from dsmc._cli.config import build
from dsmc._cli.config.schema import read_config
from dsmc._cli.options import Request
from dsmc._cli.runs import jobs
from dsmc._training import loop

from ..helpers import kalman
from .helpers import DATA, OWN, ROOT, SMALL, YS, facts, invoke, refusal, write

pytestmark = pytest.mark.lenient  # Optax's Adam mixes dtypes

NILE = ROOT / "tutorials" / "nile.toml"
VOLUMES = np.loadtxt(NILE.with_suffix(".csv"), delimiter=",", skiprows=1)[:, 1]
MAXIMUM = -638.682657


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exact(r, q):
    return kalman(VOLUMES, r=float(r), q=float(q), mean=1000.0, variance=1e4)[0]


def printed(output, label):
    return [float(x) for x in re.findall(r"-?\d[\d.e+-]*", re.search(f"{label}(.*)", output)[1])]


def variances(outcome):
    found = outcome["parameters"]
    return {"r": found["observation_variance"], "q": found["state_variance"]}


def assert_likelihood(outcome, expected):
    assert abs(outcome["log_likelihood"] - expected) < 4 * outcome["log_likelihood_error"] < 0.1


def assert_moments(frame, name, mean, variance, draws):
    """`draws` is how many independent ones the estimate is worth at least."""
    error = np.sqrt(variance / draws)
    np.testing.assert_array_less(np.abs(frame[f"{name}_mean"] - mean), 4 * error)
    np.testing.assert_array_less(np.abs(frame[f"{name}_sd"] - np.sqrt(variance)), 4 * error)


@pytest.mark.slow
def test_the_installed_command_fits_the_nile():
    shutil.copytree(NILE.parent, "tutorials", ignore=shutil.ignore_patterns("runs"))
    program = shutil.which("dsmc", path=sysconfig.get_path("scripts"))
    command = [program, "train", "tutorials/nile.toml"]
    own_cache = os.environ | {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, env=own_cache)
    assert "step 120/120" in done.stderr
    (r0, r), (q0, q) = (printed(done.stdout, f"{x}_variance") for x in ("observation", "state"))
    assert r0 == q0 == 30_000
    assert exact(r, q) > MAXIMUM - 0.2
    assert printed(done.stdout, "log-likelihood:") == [pytest.approx(exact(r, q), abs=2e-3)]
    assert "Warning" not in done.stderr
    saved = dsmc.load_model("tutorials/runs/nile-1/model.safetensors", dsmc.models.LocalLevel())
    assert saved.state_variance == pytest.approx(q, rel=1e-5)


@pytest.mark.filterwarnings("error::dsmc.ExplodingGradientWarning")
@pytest.mark.heavy
@pytest.mark.slow
def test_the_nile_config_needs_no_lucky_seed():
    config = read_config(NILE)
    assert (config.filter.num_particles, config.training.num_steps) == (128, 120)
    assert build.build_resampler(config) == dsmc.DiffusionResampler()
    start, optimiser = dsmc.models.model_from_config(config.model), build.build_optimiser(config)
    options = {"num_steps": 120, "num_particles": 128, "key": jr.key(1), "progress": False}
    model = dsmc.fit(start, VOLUMES, optimiser, **options).model
    assert exact(model.observation_variance, model.state_variance) > MAXIMUM - 0.2


@pytest.mark.slow
def test_filter_smooth_and_forecast_of_a_moved_run_match_kalman():
    name = "=$y_{[red]"  # a formula, broken mathematics and rich's markup
    config = write(SMALL.replace('"y"', f'"{name}"'), DATA.replace("y", name))
    fit = facts("train", config)
    assert not jax.config.jax_enable_x64
    Path(fit["folder"]).rename("moved")
    Path("data.csv").unlink()
    (r, q), (total, means, filtered) = variances(fit).values(), kalman(YS, **variances(fit))
    assert_likelihood(fit, total)

    assert_likelihood(facts("filter", "moved"), total)
    frame = pd.read_csv("moved/filter-1/filter.csv")
    assert frame["t"].tolist() == [2001, 2002, 2003, 2004]
    assert_moments(frame, "state", means, filtered, frame["ess"].min() / 2)

    facts("smooth", "moved/config.toml")
    prior = 1 + q * np.minimum.outer(np.arange(4), np.arange(4))
    seen = [0, 1, 3]
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + r * np.eye(3), prior[seen]).T
    frame = pd.read_csv("moved/smooth-1/smooth.csv")
    assert_moments(frame, "state", gain @ [1, 2, 3], np.diag(prior - gain @ prior[seen]), 200)

    assert f"{name} median" in invoke("forecast", "moved", "--steps", 3).stdout
    frame = pd.read_csv("moved/forecast-1/forecast.csv")
    assert frame["t"].tolist() == [2005, 2006, 2007]
    assert_moments(frame, f"'{name}", means[-1], filtered[-1] + q * np.arange(1, 4) + r, 1000)
    for picture in "fit", "loss", "filter-1/filter", "smooth-1/smooth", "forecast-1/forecast":
        assert Path(f"moved/{picture}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_config_stands_for_its_newest_fit_and_no_run_is_overwritten_unasked():
    config = write()
    for command in "filter", "smooth", "forecast":
        assert "no finished run. Fit it first" in refusal(command, config)
    first, second = facts("train", config), facts("train", config, "--seed", 1)
    assert [Path(x["folder"]).name for x in (first, second)] == ["small-1", "small-2"]
    assert first["parameters"] != second["parameters"]

    write(data=DATA.replace(",3", ",-1"))
    found = facts("filter", config)
    assert found["fitted_model"] == second["folder"]
    assert_likelihood(found, kalman([*YS[:3], -1], **variances(second))[0])
    assert "another [model]" in refusal("filter", config, "--set", "model.state_variance=2")
    found = facts("filter", config, "--set", "model.state_variance=2", "--untrained")
    assert found["fitted_model"] is None
    assert_likelihood(found, kalman([*YS[:3], -1], q=2)[0])
    assert_likelihood(facts("filter", first["folder"], "--untrained"), kalman(YS)[0])
    assert "fixed when" in refusal("filter", first["folder"], "--set", "model.state_variance=2")

    assert "--overwrite" in refusal("train", config, "--output", second["folder"])
    again = facts("train", first["folder"], "--output", second["folder"], "--overwrite")
    assert again["parameters"] == first["parameters"]
    assert not list(Path().rglob(".*"))


def test_a_resumed_fit_ends_where_an_unbroken_one_does(monkeypatch):
    command = "train", write(), "--set", "optimiser.schedule=cosine"
    whole, take_step = facts(*command), loop.take_step

    def interrupted(state, *rest):
        if state.step == 2:
            raise KeyboardInterrupt
        return take_step(state, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "take_step", interrupted)
        assert json.loads(invoke(*command, "--json").stdout)["exit_code"] == 130
    assert "last checkpoint" in invoke("filter", "runs/small-2").stderr
    record = Path("runs/small-2/config.toml").read_text()
    assert "num_particles" in refusal(*command, "--resume", "--set", "filter.num_particles=9")
    assert Path("runs/small-2/config.toml").read_text() == record
    resumed = facts(*command, "--resume")
    assert resumed["parameters"] == whole["parameters"]
    assert resumed["log_likelihood"] == whole["log_likelihood"]
    write(SMALL + "burn_in = 0")
    assert "has changed since" in refusal(*command, "--resume")


@pytest.mark.core
def test_a_run_of_format_1_still_opens_and_resumes():
    shutil.copytree(ROOT / "tests/stored/run-1", "run")
    stored = json.loads(Path("run/run.json").read_text())["results"]
    assert_likelihood(facts("filter", "run"), kalman(YS, **variances(stored))[0])
    assert facts("train", "run", "--resume", "--set", "training.num_steps=6")["num_steps"] == 6


@pytest.mark.filterwarnings("error")
def test_only_a_stored_config_may_have_a_key_that_is_gone():
    shutil.copytree(ROOT / "tests/stored/run-1", "run")
    old = 'kind = "block"\nresampler = {kind = "diffusion", sharpening = 2.0}'
    text = Path("run/config.toml").read_text().replace('kind = "systematic"', old)
    Path("run/config.toml").write_text(text)
    config = jobs.training_job(Request(Path("run"), {})).config
    assert build.build_resampler(config) == dsmc.BlockResampler(dsmc.DiffusionResampler())
    assert "sharpening" in read_config(Path(write(text))).resampler["resampler"]


@pytest.mark.slow
def test_an_own_model_with_inputs_uneven_times_and_several_series():
    Path("own.py").write_text(OWN)
    Path("units.py").write_text("PUSH = 10")
    config = SMALL.replace('"y"', '"y"\ninputs = "u"\nseries = "site"\ngaps = "keep"')
    config = config.replace('"local_level"', '"own.py:Pushed"\ngain = 0')
    config = config.replace("[training]", 'power = 0.5\n[training]\nvalidation = "data.csv"')
    data = "site,t,y,u\na,0,1,0\n=b,5,2,1\na,3,-1,-0.2\na,4,0.5,0.1\n"
    fit = facts("train", write(config, data))
    push = 10 * fit["parameters"]["gain"]
    assert push > 0
    assert fit["best_step"] == 4
    a = kalman([1, -1, 0.5], q=np.array([0, 3, 1]), push=push * np.array([0, -0.2, 0.1]))
    b = kalman([2])
    assert_likelihood(fit, a[0] + b[0])

    Path("own.py").unlink()
    Path("units.py").unlink()
    command = "forecast", fit["folder"], "--inputs", "future.csv"
    assert "'u', 't', 'site'" in refusal(*command[:2])
    for rows, message in [("a,5,1", "series '=b'"), ("a,4,1\n=b,6,1", "starts at 4")]:
        Path("future.csv").write_text(f"site,t,u\n{rows}\n")
        assert message in refusal(*command)
    Path("future.csv").write_text("site,t,u\n=b,9,-2\na,5,3\n")
    frame = pd.read_csv(Path(facts(*command)["folder"], "forecast.csv"))
    assert frame[["site", "t"]].to_numpy().tolist() == [["a", 5], ["'=b", 9]]
    mean = np.array([a[1][-1] + 3 * push, b[1][-1] - 2 * push])
    assert_moments(frame, "y", mean, np.array([a[2][-1] + 1, b[2][-1] + 4]) + 1, 1000)


@pytest.mark.slow
def test_an_own_feynman_kac_model_trains_and_filters():
    Path("own.py").write_text(
        "import dsmc\ndef wrapped(): return dsmc.Marginal(dsmc.models.LocalLevel())"
    )
    config = SMALL.replace("local_level", "own.py:wrapped")
    assert "its own filter" in refusal("train", write(config))
    config = config.replace("marginal = true", "") + "[resampler]\nkind = 'systematic'"
    fit = facts("train", write(config))
    assert_likelihood(facts("filter", "small.toml"), kalman(YS, **variances(fit))[0])


@pytest.mark.slow
def test_the_manuals_commands_run():
    shutil.copytree(ROOT / "tutorials", "tutorials", ignore=shutil.ignore_patterns("runs"))
    Path("tutorials/nile.csv").write_text(DATA)
    page = (ROOT / "docs/command-line.md").read_text("utf-8")
    small = "filter.num_particles=8", "filter.guided=false", "compare.num_keys=8"
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        extra = [f"--set={x}" for x in small if line.startswith("dsmc init")]
        outcome = facts(*shlex.split(line)[1:], *extra)
        assert all(f"`{key}`" in page for key in outcome)
    scan, backsolve = outcome["estimators"]
    assert (scan["estimator"], backsolve["estimator"]) == ("scan", "backsolve")
    assert scan["log_likelihood"] == pytest.approx(backsolve["log_likelihood"], abs=1e-9)
    assert scan["gradient_norm"] != backsolve["gradient_norm"]
    assert scan["bytes"] > 0
    settings = ["resampler.kind=diffusion", f"resampler.adjoint={outcome['recommended']}"]
    assert outcome["settings"][:2] == settings


@pytest.mark.slow
def test_a_noisy_default_moves_to_the_twist_and_later_commands_keep_it():
    config = SMALL.replace("marginal = true", "") + "[evaluation]\nnum_particles = 64\n"
    # Observations this far from any particle leave the plain filter very noisy.
    data = "t,y\n" + "".join(f"{t},{9 * (-1) ** t}\n" for t in range(16))
    fit = facts("train", path := write(config, data))
    assert fit["estimator"] == "Twisted"
    assert "no other key" in refusal("train", fit["folder"], "--set=resampler.alpha=1")
    resumed = facts("train", path, "--resume", "--set=training.num_steps=6")
    assert (resumed["estimator"], resumed["num_steps"]) == ("Twisted", 6)
    filtered = facts("filter", path)
    assert "twisted = true" in Path(filtered["folder"], "config.toml").read_text()
    exact = facts("filter", path, "--set=evaluation.exact=true")["log_likelihood"]
    assert [x["log_likelihood"] for x in (resumed, filtered)] == pytest.approx([exact] * 2)


@pytest.mark.slow
def test_train_warns_of_a_resampler_that_spoils_the_likelihood_and_of_a_trend():
    config = SMALL.replace("marginal = true\nnum_particles = 8", "num_particles = 64")
    # At this temperature every new particle is the mean of the old ones.
    config += "[resampler]\nkind = 'gumbel'\ntemperature = 1000.0\n"
    config += "[evaluation]\nnum_particles = 256"
    data = "t,y\n" + "".join(f"{t},{4 * np.sin(t / 4):.3f}\n" for t in range(60))
    result = invoke("train", write(config, data), "--json")
    assert "remove the table [resampler]" in result.stderr
    outcome = json.loads(result.stdout)
    assert outcome["likelihood_bias"] < -1
    assert outcome["residual_patterns"][0]["column"] == "y"


def test_a_failed_fit_says_where_in_the_data():
    message = refusal("train", write(data=DATA.replace("NA", "1e300")), code=1)
    assert "Step 2 is at time 2003, where the data are 1e+300" in message


@pytest.mark.parametrize(
    ("command", "setting", "remedy"),
    [
        ("train", "filter.num_particles=2000000000", "filter.num_particles"),
        ("train", "training.num_keys=2000000000", "training.num_keys"),
        ("train", "evaluation.num_particles=2000000000", "evaluation.num_particles"),
        ("train", "max_memory_gb=1e-6", "filter.checkpoint_steps"),
        ("compare", "filter.num_particles=2000000000", "filter.num_particles"),
        ("filter", "evaluation.num_particles=400000000", "evaluation.num_particles"),
        ("smooth", "smooth.num_paths=400000000", "smooth.num_paths"),
        ("forecast", "forecast.num_steps=2000000000", "forecast.num_steps"),
    ],
)
def test_too_much_memory_is_refused_with_what_to_lower(command, setting, remedy):
    untrained = ["--untrained"] * (command not in ("train", "compare"))
    message = refusal(command, write(), "--set", setting, *untrained)
    assert re.search(f"would need about .* the limit is .*{remedy}", message)


def test_the_compiler_measures_work_that_may_be_too_large():
    """A thousand particles over four rows fit, but not the million pairs of them at each row."""
    message = refusal(
        "train", write(), "--set=filter.num_particles=1000", "--set=max_memory_gb=1e-3"
    )
    assert re.search(r"Training would need about [\d.]+ MB", message)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("model.size=1", r"In \[model\]: Unknown key 'size'"),
        ("model.kind=arima", "local_level.*file.py:ClassName"),
        ("model.state_variance=-1", r"In \[model\].*state_variance"),
        ("model.state_variance=[1,2]", r"In \[model\].*shape"),
        ("resampler.adjoint=scan", r"In \[resampler\]: Unknown key"),
        ("optimiser.learning_rate=0", r"In \[optimiser\]"),
        ("training.frozen=q", "Choose from 'observation_variance'"),
        ("model.kind=lotka_volterra", "shape \\(2,\\), but `data.columns` has 1"),
        ("data.columns=[y,z]", "shape \\(\\), but `data.columns` has 2"),
        ("data.inputs=z", "would ignore `data.inputs`"),
        ("model.kind=linear_gaussian data.time=z data.gaps=keep", "Step 2 is at time 4.*data.gaps"),
        ("model.kind=neural_state_space model.observation_size=2", "`observation_size`"),
        ("model.kind=neural_state_space model.width=1000000 model.depth=2", "16 TB"),
        ("model.kind=absent.py:Model", "absent.py: No such file"),
        ("model.kind=own.py:Model", "no class or function 'Model'. It defines broken, number"),
        ("model.kind=own.py:broken", "own.py, line 1: ZeroDivisionError"),
        ("model.kind=own.py:number", "Set `size`"),
        ("model.kind=own.py:number model.size=1", "not a model"),
        ("model.kind=data.py:Model", "data.py, line 1: SyntaxError"),
    ],
)
def test_a_mistake_in_the_model_is_named(settings, message):
    Path("own.py").write_text("def broken(): 1 / 0\ndef number(size): return size")
    Path("data.py").write_text("def (")
    config = write(data="t,y,z\n1,1,1\n2,2,2\n3,3,4\n4,1,5\n")
    assert re.search(message, refusal("train", config, *(f"--set={x}" for x in settings.split())))
