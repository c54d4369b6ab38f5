"""Every adjoint gives the derivative of the same number."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ...helpers import ModelA

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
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


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("adjoint", ["scan", "recursive_checkpoint", "direct", "forward"])
def test_exact_adjoints_under_vmap_with_adaptive_resampling(adjoint, name):
    derivative = jax.jacfwd if adjoint == "forward" else jax.grad
    slope = derivative(lambda a, ys: filtered(a, ys, adjoint, name).log_likelihood)
    found = jax.jit(jax.vmap(slope, (None, 0)))(0.9, YS)
    np.testing.assert_allclose(found, finite_differences(name), rtol=0, atol=5e-8)


@pytest.mark.lenient  # Diffrax's own adjoint promotes an integer
def test_backsolve_runs_under_vmap_with_adaptive_resampling():
    slope = jax.grad(lambda a, ys: filtered(a, ys, "backsolve", "default").log_likelihood)
    found = jax.jit(jax.vmap(slope, (None, 0)))(0.9, YS)
    np.testing.assert_allclose(found, finite_differences("default"), rtol=0.15)


@pytest.mark.parametrize("name", SETTINGS)
def test_backsolve_converges_as_the_steps_grow(name):
    x = jr.normal(jr.key(1), (24, 2))

    def error(num_steps):
        def total(x, adjoint):
            resampler = dsmc.DiffusionResampler(
                num_steps=num_steps, adjoint=adjoint, **SETTINGS[name]
            )
            cloud = dsmc.Particles(x, jax.nn.log_softmax(x[:, 0]))
            return jnp.sum(jnp.sin(resampler(cloud, key=jr.key(0)).values))

        exact, found = (
            jax.jit(jax.grad(total), static_argnums=1)(x, a) for a in ("scan", "backsolve")
        )
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    coarse, fine = error(8), error(512)
    assert fine < coarse / 8
    assert fine < 0.05
