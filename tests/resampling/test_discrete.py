"""The classical resamplers' offspring laws, and the cloud's own arithmetic."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsmc

from ..helpers import assert_mean_is, over_keys

SCHEMES = [
    dsmc.MultinomialResampler(),
    dsmc.StratifiedResampler(),
    dsmc.SystematicResampler(),
    dsmc.ResidualResampler(),
]
each_scheme = pytest.mark.parametrize("resampler", SCHEMES, ids=lambda r: type(r).__name__)
WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])


@jax.jit
def offspring(resampler, weights, key):
    chosen = resampler.ancestors(jnp.log(weights), key=key)
    return jnp.sum(chosen[:, None] == jnp.arange(len(weights))[None], axis=0)


def test_weights_far_below_underflow():
    class Faint(dsmc.AbstractFeynmanKac):
        def init(self, y, ctx, *, key):
            raise NotImplementedError

        def init_cloud(self, y, ctx, num_particles, *, key):
            return jnp.zeros(2), jnp.array([-1000.0, -1001.0])

        def step(self, x, y, ctx, *, key):
            return x, 0.0

    found = dsmc.smc(Faint(), [0.0], num_particles=2, key=jr.key(0), resampler=SCHEMES[0])
    np.testing.assert_allclose(found.particles.weights, [0.731059, 0.268941], atol=1e-6)
    assert found.log_likelihood == pytest.approx(-1000.379885, abs=1e-4)


def test_effective_sample_size():
    assert dsmc.Particles(np.zeros(4), np.log(WEIGHTS)).ess == pytest.approx(2.739726)


@each_scheme
def test_offspring_are_unbiased(resampler):
    counts = over_keys(lambda key: offspring(resampler, WEIGHTS, key), 5000)
    assert_mean_is(counts, [2, 1.2, 0.6, 0.2], bias=1e-6)


def test_multinomial_offspring_have_binomial_variance():
    counts = over_keys(lambda key: offspring(SCHEMES[0], WEIGHTS, key), 5000)
    assert_mean_is((counts - 4 * WEIGHTS) ** 2, 4 * WEIGHTS * (1 - WEIGHTS))


@each_scheme
@given(
    weights=st.lists(st.one_of(st.just(0.0), st.floats(1e-6, 1)), min_size=40, max_size=40),
    seed=st.integers(0, 1000),
)
def test_counts_respect_each_schemes_bounds(resampler, weights, seed):
    weights = np.array([0.1, *weights, 0.0])
    counts = np.asarray(offspring(resampler, weights, jr.key(seed)))
    excess = counts - len(weights) * weights / weights.sum()
    assert counts.sum() == len(weights), "an index was out of range"
    assert not counts[weights == 0].any()
    least, most = {
        dsmc.MultinomialResampler: (-np.inf, np.inf),
        dsmc.StratifiedResampler: (-2, 2),
        dsmc.SystematicResampler: (-1, 1),
        dsmc.ResidualResampler: (-1, np.inf),
    }[type(resampler)]
    assert np.all((least - 1e-4 < excess) & (excess < most + 1e-4))


@pytest.mark.parametrize("resampler", SCHEMES[1:], ids=lambda r: type(r).__name__)
def test_even_weights_keep_every_particle(resampler):
    np.testing.assert_array_equal(offspring(resampler, np.full(41, 1 / 41), jr.key(0)), 1)


@each_scheme
def test_a_million_particles_draw_no_dead_one_in_linear_memory(resampler):
    n = 10**6
    weights = np.random.default_rng(0).exponential(size=n) * (np.arange(n) % 3 > 0)
    with np.errstate(divide="ignore"):
        cloud = dsmc.Particles(np.arange(n), np.log(weights / weights.sum()))
    compiled = jax.jit(lambda cloud: resampler(cloud, key=jr.key(0))).lower(cloud).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * n
    assert weights[-1] == 0
    assert (weights[np.asarray(compiled(cloud).values)] > 0).all()


@each_scheme
def test_leaves_move_together_and_keep_their_dtypes(resampler):
    values = {"label": np.arange(4, dtype="int8"), "x": 10 * np.arange(4.0)[:, None]}
    new = resampler(dsmc.Particles(values, np.log(WEIGHTS)), key=jr.key(0)).values
    assert new["label"].dtype == "int8"
    np.testing.assert_array_equal(new["x"][:, 0], 10 * new["label"])


def test_weights_that_are_no_distribution_stay_visible():
    cloud = dsmc.Particles(np.zeros(4), np.full(4, -np.inf))
    assert np.isnan(SCHEMES[2](cloud, key=jr.key(0)).log_weights).all()


def test_a_leaf_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match=r"`values\['x'\]` has shape \(3,\), but there are 4"):
        SCHEMES[0](dsmc.Particles({"x": np.zeros(3)}, np.log(WEIGHTS)), key=jr.key(0))
