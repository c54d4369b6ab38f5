"""Functions of symmetric matrices, against NumPy and finite differences."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from dsmc._numerics.factors import lower_root
from dsmc._numerics.symmetric import positive_part, root_and_inverse

pytestmark = pytest.mark.lenient


def test_values_and_two_orders_of_derivatives():
    half = np.random.default_rng(0).normal(size=(3, 3))
    values, vectors = np.linalg.eigh(half + half.T)
    with jax.enable_x64():
        clipped = jax.jit(lambda x: positive_part(x + x.T))
        factors = jax.jit(lambda x: root_and_inverse(x @ x.T + np.eye(3)))
        np.testing.assert_allclose(clipped(half), vectors * values.clip(0) @ vectors.T, atol=1e-12)
        root = np.linalg.cholesky(half @ half.T + np.eye(3))
        np.testing.assert_allclose(factors(half), [root, np.linalg.inv(root)], atol=1e-12)
        for function in clipped, factors:
            check_grads(function, (half,), order=2, modes=["rev"], eps=1e-6)


def test_a_batch_calls_lapack_for_one_matrix_at_a_time():
    both = lambda x: positive_part(x).sum() + root_and_inverse(x)[1].sum()
    program = jax.jit(jax.vmap(jax.grad(both))).lower(np.ones((77, 3, 3), "float32")).as_text()
    calls = [line for line in program.splitlines() if "@lapack" in line]
    assert calls
    assert not any("77x" in line for line in calls)


def test_an_accelerator_takes_the_whole_batch_at_once():
    both = jax.jit(jax.vmap(lambda x: (positive_part(x), root_and_inverse(x))))
    traced = both.trace(np.ones((77, 3, 3), "float32"))
    assert "dense<77>" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "dense<77>" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("n", [3, 9])
def test_the_lower_root_is_choleskys(n):
    rows = np.random.default_rng(0).normal(size=(n, n + 2))
    expected = np.linalg.cholesky(rows @ rows.T)
    np.testing.assert_allclose(jax.jit(lower_root)(rows), expected, atol=1e-4)
