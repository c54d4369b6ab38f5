"""Turning the kernels on and off."""

import os
import shutil
import subprocess
import sys

import jax.random as jr
import pytest

import dsmc
from dsmc._native import library

from .helpers import needs_kernels

FIT = """
import dsmc, jax, optax, sys, warnings
warnings.simplefilter("error", dsmc.FitWarning)
ys = jax.numpy.array([0.3, 1.2, 0.4, 2.0, 1.1])
result = dsmc.fit(
    dsmc.models.LocalLevel(), ys, optax.adam(0.1), key=jax.random.key(0),
    num_steps=int(sys.argv[1]), num_particles=32, checkpoint_file=sys.argv[2], check_bias=False,
)
print(*result.losses)
"""


def python(setting, *arguments):
    env = os.environ | {"DSMC_NATIVE": setting}
    return subprocess.run(
        [sys.executable, "-c", *arguments], env=env, capture_output=True, text=True
    )


@pytest.mark.parametrize(
    ("setting", "code", "text"),
    [
        ("0", 0, "JAX only: the native CPU kernels are turned off by DSMC_NATIVE=0"),
        pytest.param("portable", 0, "native CPU kernels: portable code", marks=needs_kernels),
        ("off", 2, "DSMC_NATIVE"),
    ],
)
def test_the_version_says_what_is_in_use(setting, code, text):
    done = python(setting, "from dsmc._cli.main import main; main()", "--version")
    assert done.returncode == code
    assert text in done.stdout + done.stderr


def test_a_missing_library_leaves_jax(monkeypatch):
    monkeypatch.delenv("DSMC_NATIVE", raising=False)
    monkeypatch.setattr(library, "_load", lambda: None)
    status = library.status.__wrapped__()
    assert not status.in_use
    assert "install a C++ compiler" in status.description


@needs_kernels
def test_kernels_that_jax_refuses_are_reported_as_off(monkeypatch):
    def refuse(*_):
        raise RuntimeError("API version mismatch")

    monkeypatch.setattr("jax.ffi.register_ffi_target", refuse)
    status = library.status.__wrapped__()
    assert not status.in_use
    assert "built for a newer JAX" in status.description


@needs_kernels
def test_kernels_older_than_their_source_are_not_used(tmp_path, monkeypatch):
    changed = shutil.copytree(library._SOURCE, tmp_path / "native")
    with (changed / "flow.h").open("a") as file:
        file.write("\n")
    monkeypatch.setattr(library, "_SOURCE", changed)
    status = library.status.__wrapped__()
    assert not status.in_use
    assert "install dsmc again" in status.description


@needs_kernels
@pytest.mark.slow
def test_a_fit_resumes_with_the_kernels_turned_on_or_off(tmp_path):
    def losses(setting, steps, name):
        done = python(setting, FIT, str(steps), str(tmp_path / name))
        assert done.returncode == 0, done.stderr
        return [float(loss) for loss in done.stdout.split()]

    losses("0", 3, "resumed")
    assert losses("1", 6, "resumed") == pytest.approx(losses("1", 6, "whole"), rel=1e-4)


@pytest.mark.parametrize("law", [dsmc.Poisson(3.0), dsmc.Normal(0.0, 1.0), dsmc.Binomial(9, 0.5)])
def test_a_batch_of_keys_is_refused(law):
    with pytest.raises(ValueError, match=r"batch of keys, use `jax\.vmap`"):
        law.sample(jr.split(jr.key(0), 1000))
