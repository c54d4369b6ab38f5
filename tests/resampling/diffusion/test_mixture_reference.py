import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc
from dsmc._resampling.diffusion.references.rosenblatt import Mixture

from ...helpers import over_keys

RNG = np.random.default_rng(0)
SHARES = np.array([0.3, 0.7])
MEANS = np.array([[-1.0, 1.0], [1.0, 0.0]])
ROOTS = np.array([[[0.5, 0.0], [0.4, 0.2]], [[1.0, 0.0], [-0.5, 0.7]]])


def test_the_map_carries_the_mixtures_density_and_inverts_far_into_the_tails(x64):
    mixture = Mixture(*map(jnp.asarray, (np.log(SHARES), MEANS, ROOTS)))
    x = np.concatenate([RNG.normal(size=(20, 2)), [[25.0, -10.0], [-20.0, 0.0]]])

    @jax.jit
    @jax.vmap
    def both_ways(x):
        there, back = mixture.to_gaussian, mixture.from_gaussian
        z = there(x[None])
        return z[0], back(z)[0], jax.jacfwd(there)(x[None])[0, :, 0], jax.jacfwd(back)(z)[0, :, 0]

    z, restored, forward, backward = both_ways(x)
    np.testing.assert_allclose(restored, x, atol=1e-7)
    np.testing.assert_allclose(np.asarray(backward @ forward) - np.eye(2), 0, atol=1e-5)
    white = np.linalg.solve(ROOTS, x.T - MEANS[..., None])
    parts = np.log(SHARES / np.linalg.det(ROOTS))[:, None] - np.sum(white**2, axis=1) / 2
    carried = np.linalg.slogdet(forward)[1] - np.sum(z**2, axis=1) / 2
    np.testing.assert_allclose(carried, np.logaddexp(*parts), atol=1e-5)


def test_narrow_modes_keep_their_shares_and_widths():
    centres, shares = np.array([[-3.0, 0.0], [0.0, 2.0], [3.0, 0.0]]), np.array([0.2, 0.3, 0.5])
    labels = np.arange(300) % 3
    cloud = dsmc.Particles(
        centres[labels] + 0.1 * RNG.normal(size=(300, 2)), np.log(shares[labels] / 100)
    )
    resampler = dsmc.DiffusionResampler(reference=dsmc.MixtureReference(3))
    new = over_keys(lambda key: resampler(cloud, key=key).values, 20).reshape(-1, 2)
    distances = np.linalg.norm(new[:, None] - centres, axis=-1)
    # A few percent land between the modes, by design.
    np.testing.assert_allclose(np.mean(distances < 0.4, axis=0), shares, atol=0.03)
    assert np.median(distances.min(axis=1)) == pytest.approx(0.1 * np.sqrt(2 * np.log(2)), rel=0.15)


@pytest.mark.slow
def test_the_gradient_passes_through_the_fit(x64):
    x = np.repeat([-1.0, 1.0], 10)[:, None] + 0.2 * RNG.normal(size=(20, 2))
    direction = RNG.normal(size=x.shape)

    @jax.jit
    @jax.value_and_grad
    def total(t):
        log_weights = jax.nn.log_softmax(t * x[:, 0])
        z, restore = dsmc.MixtureReference().whiten(x + t * direction, log_weights, None)
        return jnp.sum(jnp.sin(z) + restore(jr.normal(jr.key(0), x.shape)))

    ahead, behind = total(0.1 + 1e-6)[0], total(0.1 - 1e-6)[0]
    assert float(total(0.1)[1]) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)
