"""Every adjoint gives the derivative of the same number."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc
from dsmc._resampling.diffusion.adjoints import ADJOINTS

from ...helpers import ModelA

pytestmark = pytest.mark.usefixtures("x64")
SETTINGS = {
    "default": {},
    "sde": {"solver": "jentzen_kloeden", "horizon": 2.0, "stochastic": True, "bandwidth": 0.4},
}
# At step 1 only the second series resamples, so the batch takes both branches at once.
YS = np.array([[0.0, 3.0, 0.5, 1.0], [3.0, 0.0, 2.5, -1.0]])


def filtered(a, ys, adjoint, name):
    resampler = dsmc.DiffusionResampler(adjoint=adjoint, **SETTINGS[name])
    options = {"num_particles": 24, "key": jr.key(0), "ess_threshold": 0.6}
    return dsmc.smc(ModelA(a), ys, resampler=resampler, **options)


@functools.cache
def finite_differences(name):
    run = jax.jit(jax.vmap(lambda a, ys: filtered(a, ys, "scan", name), (None, 0)))
    up, down = run(0.9 + 1e-5, YS), run(0.9 - 1e-5, YS)
    assert up.ess[0, 0] > 0.6 * 24 > up.ess[1, 0]
    return np.asarray(up.log_likelihood - down.log_likelihood) / 2e-5


@pytest.mark.lenient  # Diffrax's own adjoint promotes an integer
@pytest.mark.parametrize("adjoint", ADJOINTS)
def test_each_adjoint_gives_the_slope(adjoint):
    x = np.linspace(-1.5, 2, 8)
    options = {"solver": "euler", "num_steps": 64, "horizon": 1.0, "bandwidth": 0.5}
    reference = dsmc.SuppliedReference(lambda _: dsmc.Normal(0.0, 1.0))

    def total(tilt, adjoint):
        resampler = dsmc.DiffusionResampler.paper(adjoint=adjoint, reference=reference, **options)
        return resampler(
            dsmc.Particles(x, jax.nn.log_softmax(tilt * x)), key=jr.key(0)
        ).values.sum()

    slope = jax.jit((jax.jacfwd if adjoint == "forward" else jax.grad)(total), static_argnums=1)
    expected = float(total(0.5 + 1e-5, "scan") - total(0.5 - 1e-5, "scan")) / 2e-5
    # Backsolve differentiates the equation and not its steps, so it is off by about one step.
    assert slope(0.5, adjoint) == pytest.approx(
        expected, 1 / 64 if adjoint == "backsolve" else 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adjoint", "name"),
    [
        ("scan", "default"),
        ("recursive_checkpoint", "sde"),
        ("direct", "default"),
        ("forward", "sde"),
    ],
)
def test_exact_adjoints_under_vmap_with_adaptive_resampling(adjoint, name):
    derivative = jax.jacfwd if adjoint == "forward" else jax.grad
    slope = derivative(lambda a, ys: filtered(a, ys, adjoint, name).log_likelihood)
    found = jax.jit(jax.vmap(slope, (None, 0)))(0.9, YS)
    np.testing.assert_allclose(found, finite_differences(name), rtol=0, atol=5e-8)


@pytest.mark.slow
@pytest.mark.lenient
def test_backsolve_runs_under_vmap_with_adaptive_resampling():
    slope = jax.grad(lambda a, ys: filtered(a, ys, "backsolve", "default").log_likelihood)
    found = jax.jit(jax.vmap(slope, (None, 0)))(0.9, YS)
    np.testing.assert_allclose(found, finite_differences("default"), rtol=0.15)


@pytest.mark.slow
def test_backsolve_converges_on_the_sde():
    def total(x, adjoint):
        resampler = dsmc.DiffusionResampler(num_steps=512, adjoint=adjoint, **SETTINGS["sde"])
        cloud = dsmc.Particles(x, jax.nn.log_softmax(x[:, 0]))
        return jnp.sum(jnp.sin(resampler(cloud, key=jr.key(0)).values))

    x, slope = jr.normal(jr.key(1), (24, 2)), jax.jit(jax.grad(total), static_argnums=1)
    exact = slope(x, "scan")
    assert np.linalg.norm(slope(x, "backsolve") - exact) < 0.05 * np.linalg.norm(exact)
