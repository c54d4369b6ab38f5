"""Runs the command line in this process, in a test's own folder."""

import json
from pathlib import Path

from typer.testing import CliRunner

from dsmc._cli.main import app

ROOT = Path(__file__).parents[2]
DATA = "t,y\n2001,1\n2002,2\n2003,NA\n2004,3\n"
YS = [1, 2, float("nan"), 3]
SMALL = """
[data]
path = "data.csv"
columns = "y"
time = "t"
[model]
kind = "local_level"
[filter]
marginal = true
num_particles = 8
[training]
num_steps = 4
"""
OWN = """
from __future__ import annotations
import jax
import dsmc
from units import PUSH

print("chatter")

class Pushed(dsmc.AbstractStateSpaceModel):
    gain: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x + PUSH * self.gain * ctx.inputs[0], ctx.dt**0.5)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)
"""


def write(config=SMALL, data=DATA):
    Path("data.csv").write_text(data, "utf-8")
    Path("small.toml").write_text(config, "utf-8")
    return "small.toml"


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def facts(*arguments):
    """Of a command that must succeed."""
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=_refuse)


def refusal(*arguments, code=2):
    """The message of a command that must fail, and leave nothing behind."""
    before = sorted(Path().rglob("*.*"))
    result = invoke(*arguments)
    assert (result.exit_code, result.stdout) == (code, ""), result.stderr
    assert sorted(Path().rglob("*.*")) == before
    return result.stderr


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
