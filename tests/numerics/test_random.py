"""The unrolled generator gives JAX's own numbers."""

import jax
import jax.random as jr
import numpy as np
import pytest

from dsmc._numerics import random


@pytest.mark.core
@pytest.mark.parametrize("partitionable", [True, False])
def test_draws_are_those_of_jax(partitionable):
    def draws(source, key):
        keys = [source.split(key, 5), source.fold_in(key, 7)]
        numbers = [draw(key, (3, 5), "float32") for draw in (source.uniform, source.normal)]
        return [*map(jr.key_data, keys), *numbers]

    with jax.threefry_partitionable(partitionable):
        ours, theirs = (jax.jit(draws, static_argnums=0)(s, jr.key(3)) for s in (random, jr))
    for found, expected in zip(ours[:3], theirs[:3], strict=True):
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_allclose(ours[3], theirs[3], atol=1e-6)
