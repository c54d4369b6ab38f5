"""Sharding the particles over devices changes nothing but the rounding."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..helpers import ModelA
from . import distributed_job
from .distributed_job import value_and_grad


@pytest.fixture
def mesh():
    return jax.make_mesh((4,), ("particles",))


@pytest.mark.parametrize(
    "options",
    [
        {"ess_threshold": 0.8},
        {
            "resampler": dsmc.DiffusionResampler.paper(
                stochastic=True, adjoint="recursive_checkpoint"
            )
        },
        {"resampler": dsmc.SystematicResampler(), "wrap": dsmc.Marginal},
    ],
    ids=["default", "sde", "marginal"],
)
@pytest.mark.slow
def test_the_value_and_gradient_are_the_single_devices(options, mesh):
    found, expected = value_and_grad(mesh, **options), value_and_grad(None, **options)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
def test_each_device_holds_only_its_own_rows(mesh):
    options = {"num_particles": 400, "resampler": dsmc.DiffusionResampler(), "mesh": mesh}
    run = lambda: dsmc.smc(ModelA(), jnp.ones(3), key=jr.key(0), **options)
    compiled = jax.jit(run).lower().compile()
    shapes = set(re.findall(r"f32\[(\d+),(\d+)\]", compiled.as_text()))
    assert ("400", "100") in shapes
    assert ("400", "400") not in shapes
    assert {shard.data.shape for shard in compiled().particles.values.addressable_shards} == {
        (100,)
    }


def test_the_particles_must_divide_evenly(mesh):
    with pytest.raises(ValueError, match="multiple of 4"):
        dsmc.smc(ModelA(), jnp.ones(3), num_particles=10, key=jr.key(0), mesh=mesh)


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.inference.distributed_job", address]
    flags = os.environ["XLA_FLAGS"].replace("device_count=4", "device_count=1")
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"XLA_FLAGS": flags}}
    options |= {"stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, str(rank)], **options) for rank in range(2)]
    try:
        expected = distributed_job.results(None)
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    for output in outputs:
        np.testing.assert_allclose(json.loads(output.splitlines()[-1]), expected, rtol=1e-4)
