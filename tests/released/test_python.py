"""Whatever could be called in a release can still be called in the same way.

Each file `python*.json` is `describe_interface()` at a released commit, and is never rewritten.
"""

import json
from pathlib import Path

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import dsmc

from ..helpers import ModelA
from .interface import describe_interface

RELEASES = {
    commit: json.loads(Path(__file__).with_name(name).read_text("utf-8"))
    for commit, name in [("370cfeb", "python.json"), ("cb0937e", "python-cb0937e.json")]
}
TODAY = describe_interface()


def assert_accepts_the_same_calls(old, new):
    old, new = ([argument.split(" ", 2) for argument in one] for one in (old, new))
    old = [argument for argument in old if argument[0] != "sharpening"]  # see CHANGELOG.md
    by_position = lambda arguments: [name for name, kind, _ in arguments if "positional" in kind]
    assert by_position(new)[: len(by_position(old))] == by_position(old)
    now = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        new_kind, new_default = now.pop(name)
        assert new_kind in (kind, "positional_or_keyword"), name
        if default == "optional":
            assert new_default != "required", name
        elif default != "required":
            assert new_default == default, name
    assert not [name for name, (kind, d) in now.items() if d == "required" and "var" not in kind]


@pytest.mark.parametrize(
    ("commit", "name"), [(commit, name) for commit, names in RELEASES.items() for name in names]
)
def test_a_released_name_keeps_its_members_bases_and_arguments(commit, name):
    old, new = RELEASES[commit][name], TODAY[name]
    for part in "bases", "members":
        assert set(old.get(part, ())) - {"sharpening"} <= set(new.get(part, ()))
    # A new abstract method would break users' subclasses.
    assert set(new.get("abstract", ())) <= set(old.get("abstract", ()))
    for method, arguments in old.get("calls", {}).items():
        if arguments[1:] != ["args var_positional required", "kwargs var_keyword required"]:
            assert_accepts_the_same_calls(arguments, new["calls"][method])


@pytest.mark.parametrize("commit", RELEASES)
def test_result_codes_keep_their_numbers(commit):
    old = RELEASES[commit]["dsmc.RESULTS"]["members"]
    assert TODAY["dsmc.RESULTS"]["members"][: len(old)] == old


class _UnitSteps(ModelA):
    needs_unit_steps = True


class _Simulated(ModelA):
    def transition(self, x, ctx):
        return dsmc.Simulator(lambda key: x + jr.normal(key))


YS, UNEVEN = np.array([0.5, -1.0, 2.0]), np.array([0.0, 1.0, 3.0])
RUN = {"num_particles": 8, "key": jr.key(0)}
COPY = RUN | {"resampler": dsmc.SystematicResampler()}
COUNTS = dsmc.Particles(jnp.arange(4), jnp.log(jnp.full(4, 0.25)))
FIT = COPY | {"num_steps": 1, "progress": False}

MISTAKES = {
    "no particles": (ValueError, lambda: dsmc.smc(ModelA(), YS, **RUN | {"num_particles": 0})),
    "not a model": (TypeError, lambda: dsmc.smc(ModelA, YS, **RUN)),
    "not a resampler": (TypeError, lambda: dsmc.smc(ModelA(), YS, resampler="nope", **RUN)),
    "empty series": (ValueError, lambda: dsmc.smc(ModelA(), YS[:0], **RUN)),
    "short inputs": (ValueError, lambda: dsmc.smc(ModelA(), YS, inputs=YS[:2], **RUN)),
    "NaN parameter": (dsmc.FilterError, lambda: dsmc.smc(ModelA(np.nan), YS, **COPY)),
    "decreasing times": (dsmc.FilterError, lambda: dsmc.smc(ModelA(), YS, times=-UNEVEN, **COPY)),
    "uneven, smc": (dsmc.FilterError, lambda: dsmc.smc(_UnitSteps(), YS, times=UNEVEN, **COPY)),
    "uneven, Kalman": (ValueError, lambda: dsmc.kalman_filter(_UnitSteps(), YS, times=UNEVEN)),
    "decreasing, Kalman": (ValueError, lambda: dsmc.kalman_filter(ModelA(), YS, times=-UNEVEN)),
    "uneven, simulate": (
        ValueError,
        lambda: dsmc.simulate(_UnitSteps(), times=UNEVEN, key=jr.key(0)),
    ),
    "no density": (TypeError, lambda: dsmc.smc(dsmc.Marginal(_Simulated()), YS, **COPY)),
    "blending integers": (TypeError, lambda: dsmc.DiffusionResampler()(COUNTS, key=jr.key(0))),
    "unknown solver": (ValueError, lambda: dsmc.DiffusionResampler(solver="nope")),
    "bad temperature": (ValueError, lambda: dsmc.GumbelResampler(temperature=0)),
    "unknown kind": (ValueError, lambda: dsmc.resampler_from_config({"kind": "nope"})),
    "unknown key": (ValueError, lambda: dsmc.resampler_from_config({"kind": "soft", "a": 1})),
    "no learning rate": (ValueError, lambda: dsmc.optimiser_from_config({"kind": "adam"})),
    "unknown model": (ValueError, lambda: dsmc.models.model_from_config({"kind": "nope"})),
    "two rates": (TypeError, lambda: dsmc.Poisson(1.0, log_rate=0.0)),
    "empty interval": (ValueError, lambda: dsmc.Interval(1, 0)),
    "failed fit": (dsmc.FitError, lambda: dsmc.fit(ModelA(), YS * np.inf, optax.sgd(1), **FIT)),
    "unknown frozen": (
        ValueError,
        lambda: dsmc.fit(ModelA(), YS, optax.sgd(1), frozen=["b"], **FIT),
    ),
    "biased errors": (ValueError, lambda: dsmc.standard_errors(ModelA(), YS, **COPY)),
    "not a stored model": (dsmc.StorageError, lambda: dsmc.load_model(__file__, ModelA())),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_raises_the_released_type(mistake):
    error, call = MISTAKES[mistake]
    with pytest.raises(error):
        call()


@pytest.mark.parametrize("num_particles", [32, 600])
@pytest.mark.usefixtures("x64")
def test_a_fixed_key_gets_a_loss_whose_slope_is_its_gradient(num_particles):
    options = FIT | {"num_particles": num_particles, "resampler": None, "check_bias": False}
    fit = lambda a: dsmc.fit(ModelA(a), YS, optax.sgd(0.0), fixed_key=True, **options)
    below, middle, above = (fit(0.7 + h) for h in (-1e-5, 0.0, 1e-5))
    slope = (above.losses - below.losses) / 2e-5
    np.testing.assert_allclose(np.abs(slope), middle.gradient_norms, rtol=1e-5)
