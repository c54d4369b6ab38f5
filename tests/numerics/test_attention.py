"""The blocked kernel against the textbook softmax."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dsmc._numerics.attention import attend


def textbook(queries, keys, bias, values):
    logits = queries @ keys.T + bias[None]
    return jax.nn.softmax(logits) @ values, jax.nn.logsumexp(logits, axis=1)


def inputs(m, n, d, e):
    rng = np.random.default_rng(0)
    bias = np.where(np.arange(n) % 7 == 3, -np.inf, rng.normal(size=n))
    arrays = rng.normal(size=(m, d)), rng.normal(size=(n, d)), bias, rng.normal(size=(n, e))
    return tuple(map(jnp.asarray, arrays))


def loss(kernel):
    return lambda *args: sum(jnp.sum(jnp.sin(out)) for out in kernel(*args))


def assert_close(found, expected, tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.max(np.abs(b), initial=1))


@pytest.mark.parametrize("shape", [(5, 6, 1, 1), (701, 803, 9, 5), (40, 30, 2, 0)], ids=str)
def test_values_and_every_derivative(shape):
    both = lambda kernel: jax.jit(lambda *a: (kernel(*a), jax.grad(loss(kernel), range(4))(*a)))
    found = both(attend)(*inputs(*shape))
    with jax.enable_x64():
        expected = both(textbook)(*inputs(*shape))
        assert_close(both(attend)(*inputs(*shape)), expected, 1e-12)
    assert_close(found, expected, 1e-4)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    queries, keys, bias, values = inputs(13, 14, 2, 3)
    along = lambda kernel: lambda s: loss(kernel)(s * queries, s * keys, bias, s * values)
    assert_close(jax.jacfwd(along(attend))(0.5), jax.grad(along(textbook))(0.5), 1e-4)
    assert_close(jax.hessian(along(attend))(0.5), jax.hessian(along(textbook))(0.5), 1e-4)
