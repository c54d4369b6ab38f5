"""Notices changed model code on resuming, by taking the last stored step again.

Rounding differs from one machine to another, and resampling magnifies that up to the Monte Carlo
error. So a mismatch is proof of a change only in the environment that took the step.
"""

import functools
import hashlib
import importlib.metadata
import os
import platform
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from ..._native import library
from ..objective import Objective, fresh_steps, gradient_norm
from ..parameters import Free

_NUM_KEYS = 16


def environment(objective: Objective) -> str | None:
    """A digest of all that decides the rounding, or `None` if runs need not repeat exactly."""
    if jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    settings: list = [objective.batch_mesh, objective.particle_mesh]
    settings.append(getattr(objective.likelihood, "checkpoint_steps", False))
    settings += [jax.config.read("jax_disable_most_optimizations"), os.environ.get("XLA_FLAGS")]
    settings.append(library.identity())
    return hashlib.sha256(repr([_machine(), settings]).encode()).hexdigest()[:16]


def changed_figure(
    differentiate: Callable, free: Free, step: int, stored: tuple[float, float]
) -> str | None:
    """How the loss or the gradient's norm at `step` now differs from the stored one, if it does."""

    def take_again() -> tuple[float, float]:
        loss, grad, *_ = differentiate(free, np.int32(step))
        return float(np.asarray(loss)), gradient_norm(grad)

    found = take_again()
    # The stored norm was summed in the parameters' own precision.
    rtol = max(1e-4, *(8 * float(jnp.finfo(x.dtype).eps) for x in free.values()))
    differs = ~np.isclose(found, stored, rtol=[1e-6, rtol], atol=1e-12)
    # A model that calls outside code may not repeat even itself.
    if not differs.any() or not np.array_equal(found, take_again(), equal_nan=True):
        return None
    i = differs.argmax()
    name = ("loss", "gradient's norm")[i]
    return f"the {name} at step {step + 1} is {stored[i]:.7g} in the file and {found[i]:.7g} here"


def is_implausible(objective: Objective, free: Free, loss: float) -> bool:
    """Whether `loss` lies far outside the losses that other keys give."""
    draws = np.array([objective.value_and_grad(free, x)[0] for x in fresh_steps(_NUM_KEYS)], float)
    return bool(abs(loss - draws.mean()) > 6 * draws.std() + 1e-3 * abs(loss))


@functools.cache
def _machine() -> list[object]:
    # The source, since a checkout can change under one version number.
    source = [path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))]
    versions = map(_version, ("jaxlib", "jax", "equinox", "diffrax", "numpyro"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [platform.node(), cores, hashlib.sha256(b"".join(source)).hexdigest(), *versions]


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
