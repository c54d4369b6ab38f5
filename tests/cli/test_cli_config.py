"""The command line short of running a model: configs, overrides, `init` and run folders."""

import inspect
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import dsmc
from dsmc._cli.config import build
from dsmc._cli.config.overrides import apply_overrides, parse_overrides
from dsmc._cli.config.schema import Config, read_config
from dsmc._cli.config.starting_values import STARTS
from dsmc._cli.config.toml import Noted, toml_value, write_toml
from dsmc._cli.errors import Terminated
from dsmc._cli.options import Request
from dsmc._cli.runs import jobs
from dsmc._cli.runs.prepare import prepared
from dsmc._resampling.config import RESAMPLERS
from dsmc._training.optimisers import _OPTIMISERS
from dsmc.models._config import KINDS

from .helpers import ROOT, SMALL, facts, invoke, refusal, write

MANUAL = (ROOT / "docs/config.md").read_text("utf-8")
VALUES = st.recursive(
    st.text() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def setup_of(config):
    with prepared(jobs.training_job(Request(Path(config), {}))) as setup:
        return setup


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["--help"], "forecast"),
        (["train", "--help"], "--resume"),
        (["init", "data.csv"], "dsmc train data.toml"),
    ],
)
def test_help_and_init_do_not_import_jax(arguments, text):
    write()
    script = "import sys; sys.modules['jax'] = None; from dsmc._cli.main import main; main()"
    own_cache = os.environ | {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, capture_output=True, env=own_cache)
    assert done.returncode == 0
    assert text.encode() in re.sub(rb"\x1b\[[\d;]*m", b"", done.stdout)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_particles = 8", "num_particles = 0", "`filter.num_particles` should be greater"),
        ("num_particles = 8", "num_particles = true", "should be a valid integer"),
        ("num_steps", "steps", "Unknown key `training.steps`. Did you mean `num_steps`"),
        ("num_particles = 8", "patience = 8", "Did you mean `training.patience`"),
        ("[training]", "[optimizer]", "Unknown key `optimizer`. Did you mean `optimiser`"),
        ('columns = "y"', "", "`data.columns` is missing"),
        ('columns = "y"', 'columns = "\\u001b[31m"', r"no column '\\x1b\[31m'"),
        ("local_level", "model.py", "file.py:ClassName"),
        ("data.csv", "absent.csv", "absent.csv: No such file"),
        ("data.csv", "C:\\Users\\data.csv", "with / in paths"),
        ("data.csv", "files\\nile.csv", "Use / in a path"),
        ('"y"', "“y”", "straight quotes"),
        ('"y"', "y", 'line 4.*key = "text"'),
        ("true", "True", "key = true"),
        ("= 8", "= 8,5", "key = 0.5"),
        ("marginal = true", "block_size = 4", "`block_size` needs `marginal = true`"),
        ("[model]", "[model", "not valid TOML.*line 6"),
        ('"t"', '"t"\ntime_unit = "eon"', '`data.time_unit` should be a unit such as "year"'),
    ],
)
def test_a_mistake_in_a_config_is_named(old, new, message):
    assert re.search(message, refusal("train", write(SMALL.replace(old, new))))


@pytest.mark.parametrize(
    "text",
    [
        "a." * 20_000 + "a = 1",
        "[" + '"a b" . ' * 20_000 + "a]",
        "a = {" + "'a'." * 20_000 + "a = 1}",
        "a = " + "[" * 20_000 + "]" * 20_000,
        "a = " + "{a.a.a = " * 20 + "1" + "}" * 20,
    ],
    ids=range(5),
)
def test_a_config_has_a_greatest_depth(text):
    assert "nested too deeply. Keep it to 32 levels" in refusal("train", write(text))


def test_a_key_that_a_command_would_ignore_is_refused():
    message = refusal("filter", write(), "--set=filter.num_particles=9")
    assert re.search("would ignore `filter.num_particles`. It reads .*evaluation", message)


@pytest.mark.parametrize(
    ("error", "code"),
    [
        *[(error, 1) for error in (RuntimeError, MemoryError, KeyError, dsmc.FilterError)],
        *[(error, 2) for error in (ValueError, TypeError, OverflowError, OSError)],
        (KeyboardInterrupt, 130),
        (Terminated, 143),
    ],
)
def test_each_kind_of_error_has_its_exit_code(error, code, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(jobs, "training_job", fail)
    result = invoke("train", "any.toml", "--json")
    assert result.exit_code == json.loads(result.stdout)["exit_code"] == code


def test_the_version_names_the_jax_that_runs():
    assert f"jax {jax.__version__}, jaxlib" in (said := invoke("--version").stdout)
    assert f"dsmc {dsmc.__version__}" in said
    assert f"on {jax.default_backend()}" in said


def test_a_wrong_source_is_named():
    write()
    Path("folder").mkdir()
    assert "absent.toml: No such file" in refusal("forecast", "absent.toml")
    assert "dsmc init data.csv" in refusal("train", "data.csv")
    assert "not a run" in refusal("smooth", "folder")
    assert "no run" in refusal("train", "small.toml", "--resume")
    assert "KEY=VALUE" in refusal("train", "small.toml", "--set", "seed")
    Path("folder/run.json").write_text('{"dsmc_run_format": 2}')
    assert "newer than this release's 1. Upgrade" in refusal("filter", "folder")
    for text in '{"dsmc_run_format": 1}', "[1", "[]":
        Path("folder/run.json").write_text(text)
        assert "damaged" in refusal("filter", "folder")
    assert json.loads(invoke("train", "absent.toml", "--json").stdout)["exit_code"] == 2


@pytest.mark.parametrize("output", ["folder", "data.csv", "."])
def test_overwrite_replaces_nothing_but_a_run(output):
    Path("folder").mkdir()
    Path("folder/run.json").write_text("{}")
    assert "Name a new folder" in refusal("train", write(), "--output", output, "--overwrite")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_config_reads_alike_however_it_was_saved(encoding, ending):
    text = SMALL.replace('"y"', '"débit"')
    Path("saved.toml").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_config(Path("saved.toml")) == read_config(Path(write(text)))


def test_paths_are_relative_to_the_config():
    Path("far").mkdir()
    Path("far/c.toml").write_text(SMALL.replace("local_level", "m.py:M"))
    config = read_config(Path("far/c.toml"), {"training.validation": "v.csv"})
    paths = config.data.path, config.code[0], config.training.validation
    assert paths == (Path("far/data.csv"), Path("far/m.py"), Path("far/v.csv"))


def test_overrides_parse_remove_and_drop_the_old_kinds_keys():
    document = {"resampler": {"adjoint": "scan"}, "seed": 1}
    document["optimiser"] = {"b2": 0.9, "learning_rate": 1}
    settings = ["resampler.alpha=1e-1", "resampler.kind=soft", "optimiser.kind = sgd", "seed="]
    assert apply_overrides(document, parse_overrides([*settings, "a.b.c=[x, 2]"])) == {
        "resampler": {"alpha": 0.1, "kind": "soft"},
        "optimiser": {"learning_rate": 1, "kind": "sgd"},
        "a": {"b": {"c": ["x", 2]}},
    }
    assert apply_overrides(document, {"resampler.kind": "diffusion"})["resampler"]["adjoint"]


@hypothesis.given(key=st.text(), value=VALUES, comment=st.text())
@hypothesis.example(key="\x7f", value='"\x1b\x7f\\', comment="\nseed = 1")
def test_any_text_survives_being_written_as_toml(key, value, comment):
    text = write_toml({"table": {key: Noted(value, comment)}}, comment)
    assert tomllib.loads(text) == {"table": {key: value}}
    assert apply_overrides({}, {"key": toml_value(value)}) == {"key": value}


def test_a_config_chooses_its_filter():
    config = read_config(Path(write()), {"filter.power": "0.5", "filter.guided": "true"})
    model, proposal = dsmc.models.LocalLevel(), dsmc.OptimalGaussianProposal()
    assert build.build_filter(config, model, training=True) == dsmc.Tempered(
        dsmc.Marginal(model, proposal), 0.5
    )
    assert build.build_filter(config, model) == dsmc.Guided(model, proposal)
    assert build.build_resampler(config) == dsmc.SystematicResampler()
    blocks = read_config(Path("small.toml"), {"filter.block_size": "4"})
    assert build.build_filter(blocks, model, training=True) == dsmc.Marginal(model, block_size=4)


def test_a_config_names_either_wrapper():
    model, path = dsmc.models.LocalLevel(), Path(write())
    filter_of = lambda keys: build.build_filter(read_config(path, keys), model)
    plain = {"filter.marginal": "false"}
    assert filter_of(plain | {"filter.twisted": "true"}) == dsmc.Twisted(model)
    linear = {"filter.rao_blackwellised": "level"}
    assert filter_of(plain | linear) == dsmc.RaoBlackwellised(model, ["level"])
    with pytest.raises(ValueError, match=r"does not combine with `filter\.marginal`"):
        filter_of(linear)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("", "auto"),
        ("filter.num_particles=4000 resampler.num_steps=3", dsmc.DiffusionResampler(num_steps=3)),
        ("resampler.kind=projected", dsmc.ProjectedResampler()),
    ],
)
@pytest.mark.lenient
def test_a_run_records_the_resampler_that_its_config_means(settings, expected):
    config = Path(write(SMALL.replace("marginal = true", "")))
    with prepared(jobs.training_job(Request(config, parse_overrides(settings.split())))) as setup:
        assert "kind" in setup.config.resampler
        assert build.build_resampler(setup.config) == expected


def test_the_manual_lists_every_key():
    sections = dict(re.findall(r"## `\[(\w+)\]`\n(.*?)(?=\n## )", MANUAL, re.DOTALL))
    expected = {
        name: [*getattr(field.annotation, "model_fields", ())]
        for name, field in Config.model_fields.items()
        if name != "data"
    }
    expected["optimiser"] = [*_OPTIMISERS, "clip_norm", "schedule", "decay_steps"]
    for name, keys in expected.items():
        assert name in sections or f"| `{name}` |" in MANUAL
        assert [key for key in keys if f"`{key}`" not in sections[name]] == []


@pytest.mark.parametrize("kind", RESAMPLERS)
def test_the_manual_lists_a_resampler_and_its_class_explains_every_key(kind):
    assert re.search(
        rf"^\|[^|]*`{kind}`", (ROOT / "docs/gradients.md").read_text("utf-8"), re.MULTILINE
    )
    explained = type(dsmc.resampler_from_config({"kind": kind})).__doc__
    keys = inspect.signature(RESAMPLERS[kind]).parameters
    assert [
        key for key in keys if not re.search(rf"`{key}`|^ +{key}:", explained, re.MULTILINE)
    ] == []


@pytest.mark.lenient
def test_the_manuals_configs_build():
    Path("tutorials").mkdir()
    Path("tutorials/nile.csv").write_text("volume\n1\n5\n")
    for name, text in re.findall(r'```\w+ title="(.*?)"\n(.*?)```', MANUAL, re.DOTALL):
        Path(name).write_text(text)
    least = setup_of("least.toml").model
    assert (least.data_mean.tolist(), least.data_scale.tolist()) == ([3], [2])
    found = dsmc.named_parameters(setup_of("drift.toml").model)
    assert {name: x.tolist() for name, x in found.items()} == {"slope": -1, "noise": 100}


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.slow
def test_init_starts_a_local_level_near_the_truth(unit):
    rng, steps = np.random.default_rng(0), 20_000
    ys = unit * (1000 + rng.normal(0, 2, steps).cumsum() + rng.normal(0, 2, steps))
    pd.DataFrame({"t": np.arange(steps) / 4, "y": ys}).to_csv("walk.csv", index=False)
    settings = facts("init", "walk.csv")["settings"]
    # The changes have a variance of 12, so both moments have standard errors of about 0.1.
    assert settings["model"]["observation_variance"] / unit**2 == pytest.approx(4, abs=0.4)
    assert settings["model"]["state_variance"] / unit**2 / 4 == pytest.approx(4, abs=0.8)
    assert settings["training"]["window"] < steps
    assert "burn_in" not in settings["training"]


@pytest.mark.parametrize(
    ("options", "kind", "columns"),
    [
        ([], "linear_gaussian", ["foxes", '"hares" # \\']),
        (["--column", "foxes", "-m", "local_level"], "local_level", ["foxes"]),
        (["--input", "foxes", "-m", "structural"], "structural", ['"hares" # \\']),
        (["--input", "foxes", "-m", "linear_gaussian"], "linear_gaussian", ['"hares" # \\']),
        (["--set", "data.time_unit=2"], "neural_state_space", ["foxes", '"hares" # \\']),
        (["-m", "stochastic_volatility", "--column", "foxes"], "stochastic_volatility", ["foxes"]),
        (["-m", "lotka_volterra"], "lotka_volterra", ['"hares" # \\', "foxes"]),
    ],
)
@pytest.mark.lenient
def test_init_writes_a_config_whose_model_fits_the_columns(options, kind, columns):
    assert STARTS.keys() == KINDS.keys()
    phase = np.arange(24) / 2
    table = {"year": range(24), "foxes": 20 + np.sin(phase), '"hares" # \\': 50 + np.cos(phase)}
    pd.DataFrame(table).to_csv("wild.csv", index=False)
    facts("init", "wild.csv", "--output", "configs/wild.toml", *options)
    setup = setup_of("configs/wild.toml")
    assert (type(setup.model), setup.config.data.columns) == (KINDS[kind], columns)


def test_init_overwrites_nothing_unasked_and_says_how_to_settle_a_doubt():
    write(data="date,y\n01/02/2020,1\n01/03/2020,2\n01/04/2020,2\n")
    assert "--set data.KEY=VALUE" in refusal("init", "data.csv")
    command = "init", "data.csv", "--set", "data.date_order=dmy"
    assert "--overwrite" in refusal(*command, "--output", "small.toml")
    assert "replace the data" in refusal(*command, "--output", "data.csv", "--overwrite")
    assert "observes 2 columns" in refusal(*command, "--model", "lotka_volterra")
    assert "Unknown key `filter.size`" in refusal(*command, "--set", "filter.size=1")
    assert Path("small.toml").read_text() == SMALL
    facts(*command, "--output", "small.toml", "--overwrite")
    assert read_config(Path("small.toml")).data.time_unit == "month"
