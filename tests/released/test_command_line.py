"""Every command, flag, config key and exit code of each release still exists.

The files `command_line*.json` describe them, and are never rewritten. Their JSON keys are checked
on each command that tests/cli runs.
"""

import json

import pytest

from dsmc._cli.config.schema import Config
from dsmc._cli.errors import Terminated
from dsmc._cli.main import app
from dsmc._cli.runs import jobs
from dsmc._resampling.config import RESAMPLERS
from dsmc._training.optimisers import _OPTIMISERS
from dsmc.models._config import KINDS

from ..cli.helpers import invoke, write
from .command_line import RELEASED, RELEASES, describe_commands, describe_config, describe_kinds

pytestmark = pytest.mark.core
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


@each_release
def test_commands_keep_their_arguments_and_flags(release):
    today = describe_commands(app)
    for name, old in release["commands"].items():
        assert old.items() <= today[name].items()
        assert not [x for x, traits in today[name].items() if "required" in traits and x not in old]


@each_release
def test_config_keys_keep_their_defaults_and_choices(release):
    today = describe_config(Config)
    for key, (default, *choices) in release["config"].items():
        assert today[key][0] == default, key
        assert set(choices) <= set(today[key][1:]), key
    assert {key for key, x in today.items() if x[0] == "required"} <= set(release["config"])


@each_release
def test_kinds_keep_their_keys(release):
    for table, kinds in ("models", KINDS), ("resamplers", RESAMPLERS):
        today = describe_kinds(kinds)
        for kind, keys in release[table].items():
            # A config may still hold `sharpening`, which is ignored.
            assert set(keys) - {"sharpening"} <= set(today[kind]), kind
    assert set(release["optimisers"]) <= set(_OPTIMISERS)


@pytest.mark.parametrize(
    ("error", "code"),
    [
        *[(error, 1) for error in (RuntimeError, MemoryError, KeyError)],
        *[(error, 2) for error in (ValueError, TypeError, OverflowError, OSError)],
        (KeyboardInterrupt, 130),
        (Terminated, 143),
    ],
)
def test_an_error_keeps_its_exit_code_and_json_keys(error, code, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(jobs, "training_job", fail)
    result = invoke("train", "any.toml", "--json")
    assert result.exit_code == json.loads(result.stdout)["exit_code"] == code
    assert set(RELEASED["json"]["error"]) <= set(json.loads(result.stdout))


@pytest.mark.lenient
def test_times_that_fail_inside_a_filter_are_a_failure_and_not_bad_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = write(data="t,y\n1,1\n2,2\n1e300,3\n4e300,3\n")
    result = invoke("filter", config, "--set=precision=float32", "--set=data.gaps=keep")
    assert result.exit_code == 1
    assert "Step 2 is at time 1e+300" in result.stderr
    assert invoke("filter", config, "--no-such-flag").exit_code == 2
