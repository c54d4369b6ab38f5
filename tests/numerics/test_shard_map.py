"""Inside `jax.shard_map`, a loop's carry must vary by device from its start."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import pytest

import dsmc

pytestmark = [pytest.mark.slow, pytest.mark.lenient]


class Diffusing(dsmc.models.LocalLevel):
    def transition(self, x, ctx):
        return dsmc.SDEStep(lambda t, x, _: -x, lambda t, x, _: self.state_variance, x, ctx)

    def observation(self, x, ctx):
        return dsmc.StudentT(4.0, x, self.observation_variance)


CASES = {
    "epidemic": (dsmc.models.SIR(population=50, max_substeps=4), None),
    "sde": (Diffusing(), dsmc.DiffusionResampler(reference="mixture")),
    "predators": (dsmc.models.LotkaVolterra(), dsmc.OptimalTransportResampler()),
    "network": (dsmc.models.DeepMarkov(1, width=2, key=jr.key(0)).guided(key=jr.key(0)), None),
}


@pytest.mark.parametrize("name", CASES)
def test_a_filter_traces_with_parameters_that_vary_by_device(name):
    (model, resampler), spec = CASES[name], jax.P("devices")
    ys = jnp.ones((3, 2) if name == "predators" else 3)

    def run(factor):
        own = jax.tree.map(lambda x: x * factor[0] if eqx.is_inexact_array(x) else x, model)
        options = {"num_particles": 16, "resampler": resampler, "throw": False}
        return dsmc.smc(own, ys, key=jr.key(0), **options).log_likelihood

    mesh = jax.sharding.Mesh(jax.devices()[:2], "devices")
    mapped = jax.shard_map(jax.grad(run), mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(mapped, jnp.ones(2)).shape == (2,)
