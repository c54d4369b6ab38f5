"""Saved models and checkpoints."""

import dataclasses
import functools
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

import dsmc
from dsmc._training.storage import files as storage

from ..helpers import ModelA
from ..training_helpers import YS, Fixed, assert_same_fit, quick_fit

ADAM = optax.adam(0.1)
STORED = Path(__file__).parents[1] / "stored"


def busy_fit(path, **options):
    """A fit with every kind of state that a checkpoint must hold."""
    usual = {"window": 4, "batch_size": 2, "validation": YS[::-1], "validate_every": 3}
    usual |= {"num_steps": 20, "checkpoint_file": path, "save_every": 2}
    optimiser = optax.chain(optax.add_noise(0.1, 0.5, key=0), ADAM)
    return quick_fit(ModelA(0.2), YS, optimiser, **usual | options)


@pytest.fixture(scope="module")
def unbroken():
    return busy_fit(None)


# Stands still with the sixth checkpoint written but not yet in place.
KILLED = """
import os, sys, time
import tests.conftest  # the same compiler settings, and so the same bits
from tests.training.test_storage import busy_fit
writes = []
def stall(descriptor):
    writes.append(descriptor)
    if len(writes) == 6:
        print("writing", flush=True)
        time.sleep(600)
os.fsync = stall
busy_fit(sys.argv[1])
"""


@pytest.mark.slow
def test_a_process_killed_while_it_saves_resumes_to_the_same_result(unbroken, tmp_path):
    command = [sys.executable, "-c", KILLED, tmp_path / "fit"]
    with subprocess.Popen(command, cwd=STORED.parents[1], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"writing"
        finally:
            process.kill()
    steps = []
    assert_same_fit(busy_fit(tmp_path / "fit", callbacks=[steps.append]), unbroken)
    assert steps[0].step == 9
    assert os.listdir(tmp_path) == ["fit"]


def test_ctrl_c_keeps_a_checkpoint(unbroken, tmp_path):
    interrupt = lambda step: step.step == 7 and signal.raise_signal(signal.SIGINT)
    # A test run in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            busy_fit(tmp_path / "fit", callbacks=[interrupt], save_every=100)
    finally:
        signal.signal(signal.SIGINT, before)
    steps = []
    assert_same_fit(busy_fit(tmp_path / "fit", callbacks=[steps.append]), unbroken)
    assert steps[0].step == 8


def test_a_finished_fit_can_be_reopened_or_carried_on(unbroken, tmp_path):
    short = busy_fit(tmp_path / "fit", num_steps=5)
    assert_same_fit(busy_fit(tmp_path / "fit", num_steps=5), short)
    assert_same_fit(busy_fit(tmp_path / "fit"), unbroken)
    with pytest.raises(ValueError, match="at step 20, past `num_steps` = 5"):
        busy_fit(tmp_path / "fit", num_steps=5)


def test_a_checkpoint_holds_the_model_that_fit_returned(tmp_path):
    result = busy_fit(tmp_path / "fit", num_steps=2)
    assert dsmc.load_model(tmp_path / "fit", ModelA()).a == result.model.a != 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": ModelA()}, "another model: `model` is Fixed in the file and ModelA here"),
        ({"model": Fixed(0.5)}, "another model: `model.mean` has other values"),
        ({"ys": YS[::-1]}, "other data: `checksum of data`"),
        ({"ys": YS[:3]}, "other data.*6 rows.*3 rows"),
        ({"times": 2 * np.arange(6)}, "other data"),
        ({"validation": YS}, "other data: `validation` is None"),
        ({"optimiser": optax.sgd(0.1)}, "another optimiser"),
        ({"optimiser": optax.adam(0.11)}, "another optimiser, learning rate"),
        ({"optimiser": optax.adam(0.1, b1=0.8)}, "another optimiser"),
        ({"optimiser": optax.chain(optax.clip(5.0), ADAM)}, "another optimiser"),
        ({"num_particles": 9}, "other settings: `num_particles` is 8 in the file and 9 here"),
        ({"resampler": dsmc.DiffusionResampler()}, "`resampler` is SystematicResampler"),
        ({"key": jr.key(1)}, "other settings: `key`"),
        ({"frozen": ["mean"]}, "other settings: `trained`"),
        ({"constraints": {"scale": None}}, "`constraints.scale` is Positive"),
        ({"penalty": lambda model: model.scale}, "`penalty`"),
        ({"window": 3}, "`window`"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(change, message, tmp_path):
    path = tmp_path / "fit"
    options = {"model": Fixed(), "ys": YS, "optimiser": ADAM, "checkpoint_file": path}
    quick_fit(**options, num_steps=3)
    content = path.read_bytes()
    with pytest.raises(dsmc.StorageError, match=message) as info:
        quick_fit(**options | change, num_steps=6)
    assert str(info.value).startswith(f"{info.value.problem} To start afresh")
    assert path.read_bytes() == content


def test_a_penalty_that_is_the_same_at_the_start_is_told_apart(tmp_path):
    options = {"num_steps": 1, "checkpoint_file": tmp_path / "fit"}
    quick_fit(Fixed(), YS, ADAM, penalty=lambda model: model.mean**2, **options)
    with pytest.raises(dsmc.StorageError, match="`penalty` has changed"):
        quick_fit(Fixed(), YS, ADAM, penalty=lambda model: 2 * model.mean**2, **options)


@functools.cache
def with_code(shift=0.0, late=0.0, noise=1.0, bits=0):
    """Models of one name and the same fields. Other `bits` stand for an upgraded sampler."""

    class Edited(ModelA):
        def transition(self, x, ctx):
            return dsmc.Simulator(lambda key: self.a * x + noise * jr.normal(jr.fold_in(key, bits)))

        def observation(self, x, ctx):
            return dsmc.Normal(x + shift + jnp.where(ctx.index == 4, late, 0), 1.0)

    return Edited()


def test_edited_code_is_refused_but_other_random_bits_are_not(tmp_path):
    path, options = tmp_path / "fit", {"num_steps": 2, "check_bias": False}
    resume = lambda **edit: quick_fit(with_code(**edit), YS, ADAM, checkpoint_file=path, **options)
    first, content = resume(), path.read_bytes()
    for edit in {"shift": 0.01}, {"late": 0.1}, {"noise": 1.1}:
        with pytest.raises(dsmc.StorageError, match="other code"):
            resume(**edit)
    assert path.read_bytes() == content
    assert_same_fit(resume(bits=1), first)


def test_an_edited_wrapper_or_schedule_is_refused(tmp_path):
    def fit(power, rate):
        class Powered(dsmc.AbstractWrapper):
            model: Fixed

            def after_move(self, x, log_potential, y, ctx):
                return x, power * log_potential

        schedule = lambda model, step: dsmc.Tempered(
            model.model, jnp.minimum(rate * step.astype(float), 1)
        )
        options = {"checkpoint_file": tmp_path / "fit", "schedule": schedule}
        return quick_fit(Powered(Fixed()), YS, ADAM, **options)

    fit(1.0, 0.5)
    with pytest.raises(dsmc.StorageError, match="other code"):
        fit(1.01, 0.5)
    with pytest.raises(dsmc.StorageError, match="model at step 1"):
        fit(1.0, 0.4)


def test_ctrl_c_with_no_checkpoint_returns_the_fit_so_far():
    def interrupt(step):
        if step.step == 7:
            raise KeyboardInterrupt

    with pytest.warns(dsmc.ConvergenceWarning, match="Interrupted"):
        result = busy_fit(None, callbacks=[interrupt])
    assert result.stop_reason == "interrupted"
    assert_same_fit(
        dataclasses.replace(result, stop_reason="finished"), busy_fit(None, num_steps=7)
    )


def test_a_failure_is_data_after_resuming_too(tmp_path):
    options = {"checkpoint_file": tmp_path / "fit", "throw": False}
    first, again = (quick_fit(Fixed(), YS * np.inf, ADAM, **options).error for _ in range(2))
    assert (str(again), again.step, again.series) == (str(first), 0, None)
    assert again.result == dsmc.RESULTS.no_possible_particle


def test_a_saved_model_is_not_taken_for_a_checkpoint(tmp_path):
    dsmc.save_model(tmp_path / "model", Fixed())
    with pytest.raises(dsmc.StorageError, match="not a checkpoint"):
        quick_fit(Fixed(), YS, ADAM, checkpoint_file=tmp_path / "model")


def mixed(seed, width=3, activation=jnp.tanh):
    network = eqx.nn.MLP(2, 2, width, 1, activation, key=jr.key(seed))
    return {
        "network": network,
        "transposed": np.asarray(network.layers[0].weight).T,
        "half": jnp.full(2, seed, jnp.bfloat16),
        "counts": jnp.arange(3) + seed,
        "flag": jnp.array(seed > 0),
        "empty": jnp.zeros((0, 2)),
        "key": jr.key(seed),
    }


def test_a_model_comes_back_exactly(tmp_path):
    dsmc.save_model(tmp_path / "new" / "model", mixed(1))
    loaded = dsmc.load_model(tmp_path / "new" / "model", mixed(0))
    assert eqx.tree_equal(loaded, mixed(1) | {"transposed": jnp.asarray(mixed(1)["transposed"])})


def test_a_model_loads_under_a_wrapper_and_in_another_precision(tmp_path):
    dsmc.save_model(tmp_path / "model", dsmc.Marginal(ModelA(0.25)))
    with jax.enable_x64():
        loaded = dsmc.load_model(tmp_path / "model", ModelA())
    assert (float(loaded.a), loaded.a.dtype) == (0.25, np.float64)


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (mixed(0, width=4), "is 3 in the file and 4 here"),
        (mixed(0, activation=jnp.sin), "activation` is tanh in the file and sin here"),
        (mixed(0) | {"counts": jnp.arange(4)}, r"'counts' has shape \(3,\)"),
        (mixed(0) | {"counts": jnp.ones(3)}, "'counts' has dtype int32"),
        (mixed(0) | {"half": 1.0}, "only the file has an array 'half'"),
        (ModelA(), "another model"),
    ],
)
def test_another_model_is_refused(like, message, tmp_path):
    dsmc.save_model(tmp_path / "model", mixed(1))
    with pytest.raises(dsmc.StorageError, match=message):
        dsmc.load_model(tmp_path / "model", like)


@settings(max_examples=200)
@given(st.data())
def test_damage_is_never_read_as_a_model(tmp_path_factory, data):
    content = bytearray((STORED / "model-1.safetensors").read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[place:]
    else:
        content[place] ^= 1 << data.draw(st.integers(0, 7))
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    with pytest.raises(dsmc.StorageError, match=r"damaged|newer"):
        dsmc.load_model(path, dsmc.models.LocalLevel())


def test_newer_foreign_and_missing_files_are_named(tmp_path, monkeypatch):
    safetensors.numpy.save_file({"a": np.ones(1)}, tmp_path / "foreign")
    with monkeypatch.context() as patch:
        patch.setitem(storage._VERSIONS, "model", 99)
        dsmc.save_model(tmp_path / "newer", ModelA())
    for name, message in {"foreign": "not a dsmc file", "newer": "version 99.*Upgrade"}.items():
        with pytest.raises(dsmc.StorageError, match=message):
            dsmc.load_model(tmp_path / name, ModelA())
    with pytest.raises(FileNotFoundError, match="absent"):
        dsmc.load_model(tmp_path / "absent", ModelA())


def test_a_full_disk_leaves_the_older_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    dsmc.save_model(tmp_path / "model", ModelA(0.5))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        dsmc.save_model(tmp_path / "model", ModelA(2.0))
    assert dsmc.load_model(tmp_path / "model", ModelA()).a == 0.5
    assert os.listdir(tmp_path) == ["model"]


class Switching(ModelA):
    def initial(self, ctx):
        return dsmc.Bernoulli(0.5)

    def transition(self, x, ctx):
        return dsmc.Bernoulli(0.2 + 0.6 * x.astype("float32"))

    def observation(self, x, ctx):
        return dsmc.Normal(self.a + x.astype("float32"), 1.0)


# The files in tests/stored are as their releases wrote them. Never write them again.


@pytest.mark.core
def test_a_version_1_model_opens():
    model = dsmc.load_model(STORED / "model-1.safetensors", dsmc.models.LocalLevel())
    assert jax.tree.leaves(model) == [15000, 1500, 1000, 10000]


@pytest.mark.core
@pytest.mark.filterwarnings("error::dsmc.FitWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes(version, tmp_path):
    path = shutil.copy(STORED / f"checkpoint-{version}.safetensors", tmp_path)
    steps, options = [], {"num_steps": 8, "validation": YS[::-1], "validate_every": 2}
    resumed = quick_fit(
        Fixed(), YS, ADAM, checkpoint_file=path, callbacks=[steps.append], **options
    )
    assert steps[0].step == 5
    unbroken = quick_fit(Fixed(), YS, ADAM, **options)
    np.testing.assert_allclose(resumed.losses, unbroken.losses, rtol=1e-5)


@pytest.mark.filterwarnings("error::dsmc.FitWarning")
def test_a_version_3_checkpoint_resumes_with_its_particles(tmp_path):
    path = shutil.copy(STORED / "checkpoint-3.safetensors", tmp_path)
    options = {"num_steps": 4, "window": 2, "carry_state": True, "check_bias": False}
    resumed = quick_fit(ModelA(), YS, ADAM, checkpoint_file=path, **options)
    np.testing.assert_allclose(
        resumed.losses, quick_fit(ModelA(), YS, ADAM, **options).losses, 1e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dsmc.FitWarning")
def test_a_version_1_checkpoint_keeps_the_default_resampler_of_its_release(tmp_path):
    path = shutil.copy(STORED / "checkpoint-1-default.safetensors", tmp_path)
    options = {"times": 1.7e9 + np.arange(4), "num_particles": 600, "check_bias": False}
    train = lambda **more: quick_fit(ModelA(), np.array([1, 2, 0, 3]), ADAM, **options | more)
    # The second time, the file has the newest version.
    for num_steps in 3, 4:
        resumed = train(resampler=None, num_steps=num_steps, checkpoint_file=path)
        assert resumed.resampler == dsmc.DiffusionResampler()
    unbroken = train(resampler=dsmc.DiffusionResampler(), num_steps=4)
    # The file's steps were taken with that release's bandwidth and sharpening.
    stored = safetensors.numpy.load_file(STORED / "checkpoint-1-default.safetensors")["history"]
    np.testing.assert_array_equal(resumed.losses[:2], stored[:, 0])
    np.testing.assert_allclose(resumed.losses[2:], unbroken.losses[2:], rtol=1e-4)


@pytest.mark.filterwarnings("error::dsmc.FitWarning")
@pytest.mark.parametrize(
    ("name", "num_particles"),
    [("default", 32), pytest.param("blocks", 600, marks=pytest.mark.slow)],
)
def test_an_unfinished_default_fit_of_release_cb0937e_resumes(name, num_particles, tmp_path):
    path = shutil.copy(STORED / f"checkpoint-2-{name}.safetensors", tmp_path)
    stored = safetensors.numpy.load_file(path)["history"][:, 0]
    options = {"resampler": None, "num_particles": num_particles, "check_bias": False}
    train = lambda **more: quick_fit(dsmc.models.LocalLevel(), YS, ADAM, **options | more)
    steps = []
    resumed = train(num_steps=8, checkpoint_file=path, callbacks=[steps.append])
    assert [step.step for step in steps] == [5, 6, 7, 8]
    np.testing.assert_array_equal(resumed.losses[:4], stored)
    # Adam moves a parameter by about 0.1 a step, so a lost state would show.
    assert (
        type(getattr(resumed.resampler, "resampler", resumed.resampler)) is dsmc.DiffusionResampler
    )
    unbroken = train(num_steps=8, resampler=resumed.resampler).model
    np.testing.assert_allclose(jax.tree.leaves(resumed.model), jax.tree.leaves(unbroken), rtol=0.05)


@pytest.mark.filterwarnings("error::dsmc.FitWarning")
@pytest.mark.parametrize(
    ("name", "model", "options", "expected"),
    [
        ("windows", ModelA(), {"window": 3}, dsmc.DiffusionResampler),
        ("discrete", Switching(), {}, dsmc.ProjectedResampler),
        ("auto", ModelA(), {"resampler": "auto"}, dsmc.StopGradientResampler),
    ],
)
@pytest.mark.slow
def test_a_fit_of_release_416e521_goes_on_as_it_began(name, model, options, expected, tmp_path):
    path = shutil.copy(STORED / f"checkpoint-3-{name}.safetensors", tmp_path)
    options = {"resampler": None, "check_bias": False, "num_steps": 20} | options
    resumed = quick_fit(model, YS, optax.sgd(0.0), checkpoint_file=path, **options)
    assert type(resumed.resampler) is expected
    model = resumed.choice.wrap(model) if resumed.choice else model
    options |= {"resampler": resumed.resampler, "carry_state": False}
    unbroken = quick_fit(model, YS, optax.sgd(0.0), **options)
    np.testing.assert_allclose(resumed.losses[1:], unbroken.losses[1:], rtol=1e-5)


def test_the_checksum_is_as_documented(tmp_path):
    dsmc.save_model(tmp_path / "model", ModelA(0.5))
    with safetensors.safe_open(tmp_path / "model", "np") as file:
        metadata = file.metadata()
    content = metadata["info"].encode() + b'["model/a", "float32", []]' + b"\0\0\0\x3f"
    assert metadata["sha256"] == hashlib.sha256(content).hexdigest()
    assert (metadata["dsmc_format"], json.loads(metadata["info"])["kind"]) == ("1", "model")
