import re
import shutil
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
import pytest
from typer.testing import CliRunner

import dsmc
from dsmc._cli import build
from dsmc._cli.config import read_config
from dsmc._cli.main import app

from .helpers import kalman

NILE = Path(__file__).parents[1] / "tutorials" / "nile.toml"
VOLUMES = np.loadtxt(NILE.with_suffix(".csv"), delimiter=",", skiprows=1)[:, 1]
MAXIMUM = -638.682657
SMALL = """
[data]
path = "data.csv"
columns = "y"
[model]
kind = "local_level"
[filter]
kind = "marginal"
num_particles = 8
[training]
num_steps = 4
"""


def exact(r, q):
    return kalman(VOLUMES, r=float(r), q=float(q), mean=1000.0, variance=1e4)[0]


def printed(output, label):
    return [float(x) for x in re.findall(r"-?\d[\d.e+-]*", re.search(f"{label}(.*)", output)[1])]


@pytest.fixture
def train(tmp_path):
    def run(config=SMALL, *options, data="y\n1\n2\nNA\n3\n"):
        (tmp_path / "data.csv").write_text(data)
        (tmp_path / "config.toml").write_text(config)
        arguments = ["train", tmp_path / "config.toml", *options]
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    return run


def test_the_command_fits_the_nile(tmp_path):
    program = shutil.which("dsmc", path=sysconfig.get_path("scripts"))
    command = [program, "train", NILE, "--save", "model"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True)
    (r0, r), (q0, q) = (printed(done.stdout, f"{x}_variance") for x in ("observation", "state"))
    assert r0 == q0 == 30_000
    assert exact(r, q) > MAXIMUM - 0.2
    value, error = printed(done.stdout, "log-likelihood:")
    assert abs(value - exact(r, q)) < 4 * error < 0.3
    assert "step 120/120" in done.stderr
    assert "Warning" not in done.stderr
    saved = dsmc.load_model(tmp_path / "model", dsmc.models.LocalLevel())
    assert saved.state_variance == pytest.approx(q, rel=1e-5)


@pytest.mark.filterwarnings("error::dsmc.ExplodingGradientWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_the_nile_config_needs_no_lucky_seed(seed):
    config = read_config(NILE)
    assert (config.filter.num_particles, config.training.num_steps) == (128, 120)
    assert build.build_resampler(config) == dsmc.DiffusionResampler()
    start, optimiser = build.build_model(config), build.build_optimiser(config)
    options = {"num_steps": 120, "num_particles": 128, "key": jr.key(seed), "progress": False}
    model = dsmc.fit(start, VOLUMES, optimiser, **options).model
    assert exact(model.observation_variance, model.state_variance) > MAXIMUM - 0.2


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["--help"], "train"),
        (["train", "--help"], "CONFIG"),
        (["--version"], metadata.version("dsmc-jax")),
    ],
)
def test_help_and_version_do_not_import_jax(arguments, text):
    script = "import sys; sys.modules['jax'] = None; from dsmc._cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True)
    assert done.returncode == 0
    assert text.encode() in done.stdout


def test_a_tempered_fit_of_several_series_reports_the_models_own_likelihood(train):
    config = SMALL.replace('"y"', '"y"\nseries = "site"\ntime = "t"')
    config = config.replace("[training]", 'power = 0.5\n[training]\nvalidation = "data.csv"')
    data = "site,t,y\na,0,1\nb,5,2\na,3,-1\na,4,0.5\n"
    result = train(config, data=data)
    assert result.exit_code == 0, result.stderr
    r, q = (printed(result.stdout, f"{x}_variance")[1] for x in ("observation", "state"))
    expected = kalman([1, -1, 0.5], r=r, q=q * np.array([0, 3, 1]))[0] + kalman([2], r=r)[0]
    value, error = printed(result.stdout, "log-likelihood:")
    assert abs(value - expected) < 4 * error
    assert "Kept the model from step" in result.stdout
    assert not jax.config.jax_enable_x64


def test_a_config_chooses_its_filter(tmp_path):
    (tmp_path / "config.toml").write_text(SMALL.replace("[training]", "power = 0.5\n[training]"))
    config = read_config(tmp_path / "config.toml")
    model = build.build_model(config)
    assert build.build_filter(config, model) == dsmc.Tempered(dsmc.Marginal(model), 0.5)
    assert build.build_resampler(config) == dsmc.SystematicResampler()


def test_seeds_checkpoints_and_saving(train, tmp_path):
    whole = train()
    assert train(SMALL, "--seed", 1).stdout != whole.stdout
    keep = "--checkpoint", tmp_path / "fit"
    assert train(SMALL.replace("= 4", "= 2"), "--quiet", *keep).stderr == ""
    resumed = train(SMALL, *keep)
    assert "Resuming after step 2" in resumed.stderr
    assert resumed.stdout == whole.stdout

    (tmp_path / "model").write_text("precious")
    assert "--overwrite" in train(SMALL, "--save", tmp_path / "model").stderr
    assert (tmp_path / "model").read_text() == "precious"
    assert train(SMALL, "--save", tmp_path / "model", "--overwrite").exit_code == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_particles = 8", "num_particles = 0", "`filter.num_particles` should be greater"),
        ("num_particles = 8", "num_particles = true", "should be a valid integer"),
        ("num_steps", "steps", "Unknown key `training.steps`. The keys there are num_steps"),
        ("[training]", "[optimizer]", "Unknown key `optimizer`.*optimiser"),
        ("[filter]", "size = 1\n[filter]", r"In \[model\]: Unknown key 'size'"),
        ("[filter]", "state_variance = -1\n[filter]", r"In \[model\].*state_variance"),
        ("[filter]", "state_variance = [1, 2]\n[filter]", r"In \[model\].*shape"),
        ("[filter]", "[resampler]\nadjoint = 'scan'\n[filter]", r"In \[resampler\]: Unknown key"),
        ("[filter]", "[optimiser]\nlearning_rate = 0\n[filter]", r"In \[optimiser\]"),
        ("local_level", "lotka_volterra", r"shape \(2,\)"),
        ("num_steps = 4", "frozen = ['q']", "Choose from 'observation_variance'"),
        ('columns = "y"', "", "`data.columns` is missing"),
        ('columns = "y"', 'columns = "\\u001b[31m"', r"no column '\\x1b\[31m'"),
        ("data.csv", "absent.csv", "absent.csv: No such file"),
        ("[model]", "[model", "not valid TOML.*line 5"),
    ],
)
def test_a_mistake_is_named_without_a_traceback(train, old, new, message):
    result = train(SMALL.replace(old, new))
    assert (result.exit_code, result.stdout) == (2, "")
    assert re.search(message, result.stderr)


def test_an_empty_series_a_missing_config_and_a_failed_fit(train):
    result = train(data="y\n")
    assert result.exit_code == 2
    assert "empty" in result.stderr
    result = CliRunner().invoke(app, ["train", "absent.toml"])
    assert result.exit_code == 2
    assert "absent.toml: No such file" in result.stderr
    result = train(data="y\n1\n2\n1e300\n3\n")
    assert result.exit_code == 1
    assert "failed at step 2" in result.stderr
