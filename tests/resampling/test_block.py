"""Resampling in blocks."""

import re

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.sharding import Mesh

import dsmc
from dsmc._numerics.blocks import deal

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

YS = np.array([1.0, 2.0, 3.0, 0.0])


@hypothesis.settings(max_examples=8)
@hypothesis.given(n=st.integers(1, 300), most=st.integers(2, 70))
def test_a_deal_gives_every_row_one_place_in_blocks_that_differ_by_at_most_one(n, most):
    dealt, is_real = jax.jit(lambda: deal(jnp.arange(n), most))()
    sizes = np.sum(np.asarray(is_real), axis=0)
    np.testing.assert_array_equal(np.asarray(dealt)[np.asarray(is_real)], np.arange(n))
    assert sizes.max() <= min(most, sizes.min() + 1)


def test_uneven_blocks_of_copies_keep_each_particles_expected_weight():
    weights = np.random.default_rng(0).dirichlet(np.ones(11))
    old = dsmc.Particles(np.arange(11), np.log(weights))
    resampler = dsmc.BlockResampler(dsmc.SystematicResampler(), 4)
    new = over_keys(lambda key: resampler(old, key=key), 4000)
    copied = new.values[..., None] == np.arange(11)
    assert_mean_is(np.einsum("kn,knj->kj", np.exp(new.log_weights), copied), weights)


@pytest.mark.core
def test_diffusion_in_blocks_has_kalmans_likelihood_and_gradient():
    def run(a, key):
        options = {"resampler": dsmc.BlockResampler(dsmc.DiffusionResampler()), "throw": False}
        return dsmc.smc(ModelA(a), YS, num_particles=1001, key=key, **options).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(run)(0.9, key), 30)
    assert_likelihood_is(values, kalman(YS, 0.9)[0])
    assert_mean_is(slopes, (kalman(YS, 0.9001)[0] - kalman(YS, 0.8999)[0]) / 2e-4)


@pytest.mark.slow
def test_a_gradient_on_a_mesh_is_one_devices_and_gathers_no_particles():
    mesh, n = Mesh(np.array(jax.devices()), "particles"), 1024
    resampler = dsmc.BlockResampler(dsmc.DiffusionResampler(), 16)

    def slope(mesh):
        options = {"num_particles": n, "resampler": resampler, "mesh": mesh, "throw": False}
        run = lambda a: dsmc.smc(ModelA(a), YS, key=jr.key(0), **options).log_likelihood
        return jax.jit(jax.grad(run)).lower(0.9).compile()

    shared = slope(mesh)
    np.testing.assert_allclose(shared(0.9), slope(None)(0.9), rtol=1e-3)
    gathered = re.findall(r"= \(?\w+\[([\d,]*)\]\S* all-gather", shared.as_text())
    assert "all-to-all" in shared.as_text()
    assert all(np.prod([int(k) for k in shape.split(",")]) <= mesh.size for shape in gathered)


def test_a_failure_in_any_block_is_reported():
    old = dsmc.Particles(jnp.arange(12.0), jax.nn.log_softmax(jnp.arange(12.0)))
    resampler = dsmc.BlockResampler(dsmc.OptimalTransportResampler(1e-3, max_steps=1), 4)
    _, result = jax.jit(lambda: resampler.attempt(old, key=jr.key(0)))()
    assert result == dsmc.RESULTS.resampler_not_converged


def test_a_config_nests_the_resampler_and_bad_settings_are_refused():
    config = {"kind": "block", "block_size": 8, "resampler": {"kind": "gumbel", "temperature": 0.2}}
    assert dsmc.resampler_from_config(config) == dsmc.BlockResampler(dsmc.GumbelResampler(0.2), 8)
    with pytest.raises(ValueError, match="block_size"):
        dsmc.resampler_from_config({"kind": "block", "block_size": 1})
    with pytest.raises(TypeError, match="AbstractResampler"):
        dsmc.BlockResampler("diffusion")
