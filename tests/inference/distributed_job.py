"""What each process of the `jax.distributed` test runs."""

import json
import sys

import jax
import jax.random as jr
import numpy as np
import optax

import dsmc

from ..helpers import ModelA

YS = np.array([0.0, 2.5, 0.5, 1.0, -1.0])


def value_and_grad(mesh, wrap=dsmc.Bootstrap, **options):
    def log_likelihood(a):
        model = wrap(ModelA(a))
        return dsmc.smc(
            model, YS, num_particles=64, key=jr.key(0), mesh=mesh, **options
        ).log_likelihood

    return [float(x) for x in jax.jit(jax.value_and_grad(log_likelihood))(0.9)]


def results(mesh):
    """A filter that spreads its particles, and a fit that spreads its series."""
    resampler = dsmc.DiffusionResampler.paper()
    series = [dsmc.Series(YS), dsmc.Series(-YS[:3])]
    options = {"num_particles": 16, "key": jr.key(0), "resampler": resampler, "progress": False}
    fitted = dsmc.fit(ModelA(), series, optax.sgd(0.05), num_steps=2, mesh=mesh, **options)
    return [*value_and_grad(mesh, resampler=resampler), float(fitted.model.a)]


if __name__ == "__main__":
    address, rank = sys.argv[1:]
    # Without the bind address, the coordinator would listen on every interface.
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    assert jax.device_count() == 2 > jax.local_device_count()
    print(json.dumps(results(jax.make_mesh((2,), ("devices",)))))
    jax.distributed.shutdown()
