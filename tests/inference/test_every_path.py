"""Each wrapper and each resampler gives one answer, by whatever path JAX is asked to run it."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import dsmc

YS = np.random.default_rng(0).normal(size=(3, 2)).astype("float32")


class Plane(dsmc.AbstractStateSpaceModel):
    a: jax.Array

    def initial(self, ctx):
        return {"u": dsmc.Normal(jnp.zeros(2), 1.0), "z": dsmc.Normal(0.0, 1.0)}

    def transition(self, x, ctx):
        return {"u": dsmc.Normal(self.a * x["u"][::-1], 0.5), "z": dsmc.Normal(x["z"], self.a)}

    def observation(self, x, ctx):
        return dsmc.Normal(jnp.sin(x["u"]) + x["z"], 1.0)


guided = lambda proposal: lambda model: dsmc.Guided(model, proposal)
PAIRS = {
    "default": (lambda model: model, None),
    "bootstrap": (dsmc.Bootstrap, dsmc.DiffusionResampler()),
    "optimal": (guided(dsmc.OptimalGaussianProposal()), dsmc.SoftResampler()),
    "laplace": (guided(dsmc.LaplaceProposal()), dsmc.GumbelResampler()),
    "auxiliary": (dsmc.Auxiliary, dsmc.KernelResampler()),
    "tempered": (lambda model: dsmc.Tempered(model, 0.5), dsmc.OptimalTransportResampler()),
    "marginal": (dsmc.Marginal, dsmc.SystematicResampler()),
    "blocks": (dsmc.Bootstrap, dsmc.BlockResampler(dsmc.DiffusionResampler(), 16)),
    "twisted": (dsmc.Twisted, dsmc.StopGradientResampler()),
    "integrated": (lambda model: dsmc.RaoBlackwellised(model, ["z"]), dsmc.ResidualResampler()),
}
# These have native kernels, so they also run without them.
CASES = [pytest.param(x, marks=pytest.mark.core) if x == "bootstrap" else x for x in PAIRS]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_mesh_shard_map_and_forward_mode_agree(name):
    (wrap, resampler), mesh = PAIRS[name], jax.sharding.Mesh(jax.devices()[:2], "devices")

    def run(a, mesh=None):
        options = {"num_particles": 64, "resampler": resampler, "throw": False, "mesh": mesh}
        return dsmc.smc(wrap(Plane(a)), YS, key=jr.key(0), **options).log_likelihood

    def forward(a):
        return jnp.stack(jax.jvp(run, (a[0],), (jnp.ones_like(a[0]),)))[None]

    a, spec = jnp.float32(0.7), PartitionSpec("devices")
    on_mesh = jax.jit(jax.value_and_grad(lambda a: run(a, mesh)))(a)
    mapped = jax.shard_map(forward, mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(
        jax.jit(mapped)(jnp.full(mesh.size, a)), [on_mesh] * mesh.size, rtol=2e-3
    )
