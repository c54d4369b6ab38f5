"""The kernels that draw and sort, against JAX's own generator and NumPy's sort."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.random as jr
import numpy as np
import pytest
from scipy.special import ndtri

from dsmc._numerics import random
from dsmc._resampling.diffusion.noise import _permutations

from .helpers import each_instruction_set, needs_kernels

pytestmark = [needs_kernels, pytest.mark.native, pytest.mark.slow]


@hypothesis.settings(max_examples=5)
@hypothesis.example(keys=7, count=9001)  # shared by threads, in the middle of a key's draws
@hypothesis.example(keys=2, count=0)
@hypothesis.given(keys=st.integers(1, 70), count=st.integers(1, 70))
def test_any_batch_of_draws_is_that_of_jax(keys, count):
    def draws(source):
        def one(key):
            new = source.split(key, count), source.fold_in(key, 2**31 - 1)
            return source.uniform(key, (count,), "float32"), *map(jr.key_data, new)

        return jax.jit(jax.vmap(one))

    batch, ours = jr.split(jr.key(count), keys), draws(random)
    expected = draws(jr)(batch)
    for _ in each_instruction_set():
        jax.tree.map(np.testing.assert_array_equal, ours(batch), expected)


@hypothesis.settings(max_examples=5)
@hypothesis.example(n=2048, d=3)
@hypothesis.given(n=st.integers(1, 200), d=st.integers(1, 5))
def test_permutations_sort_their_scores_with_ties_in_order(n, d):
    scores = np.random.default_rng(n).integers(0, 64, (n, d)).astype("float32") / 64
    for _ in each_instruction_set():
        found = jax.jit(_permutations)(scores)
        np.testing.assert_array_equal(found, np.argsort(scores, axis=0, kind="stable"))


def test_normal_draws_are_the_quantiles_of_their_bits():
    ends = [0, 1 << 9, 2**31, 2**32 - 1]
    bits = np.append(ends, np.random.default_rng(0).integers(2**32, size=1003)).astype("uint32")
    expected = ndtri((bits >> 9) / 2**23 + 2.0**-25)
    for _ in each_instruction_set():
        np.testing.assert_allclose(random._as_normal(jax.device_put(bits)), expected, 2e-6, 1e-7)
