"""Softmax attention in memory linear in the number of keys, as in FlashAttention."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .blocks import join_rows, on_own_rows, split_rows

_BLOCK = 128


def matmul(a: Array, b: Array) -> Array:
    """At full precision: an accelerator's default, TF32, keeps three digits of a logit."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def attend(
    queries: Float[Array, "m d"],
    keys: Float[Array, "n d"],
    bias: Float[Array, " n"],
    values: Float[Array, "n e"],
    *,
    mesh: Mesh | None = None,
    forward_mode: bool = False,
) -> tuple[Float[Array, "m e"], Float[Array, " m"]]:
    """Returns softmax(L) @ values and logsumexp(L), by rows, for L = queries @ keysᵀ + bias.

    A bias may be `-inf`, but not all of them. `values` may have no columns. `forward_mode` gives
    up the custom VJP, which forbids `jax.jvp`.
    """
    kernel = _forward if forward_mode else _attend
    local = lambda queries, shared: kernel(queries, *shared)
    return on_own_rows(local, mesh)(queries, (keys, bias, values))


def _with_ones(x: Array) -> Array:
    return jnp.concatenate([x, jnp.ones((len(x), 1), x.dtype)], axis=1)


def _forward(queries: Array, keys: Array, bias: Array, values: Array) -> tuple[Array, Array]:
    keys_t, values = keys.T, _with_ones(values)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(queries: Array) -> tuple[Array, Array]:
        logits = matmul(queries, keys_t) + bias[None]
        top = jax.lax.stop_gradient(logits.max(1, keepdims=True))
        sums = matmul(jnp.exp(logits - top), values)
        return sums[:, :-1] / sums[:, -1:], top[:, 0] + jnp.log(sums[:, -1])

    return join_rows(jax.lax.map(block, split_rows(queries, _BLOCK)), len(queries))


_attend = jax.custom_vjp(_forward)


def _attend_fwd(*inputs: Array):
    outputs = _forward(*inputs)
    return outputs, (inputs, outputs)


def _attend_bwd(saved, cotangents):
    (queries, keys, bias, values), (out, lse) = saved
    d_out, d_lse = cotangents
    m = len(queries)
    lifted = jnp.concatenate([d_out, (d_lse - jnp.sum(d_out * out, 1))[:, None]], axis=1)
    q, lse = split_rows((queries, lse), _BLOCK)
    g = jnp.pad(lifted, ((0, lse.size - m), (0, 0))).reshape(*lse.shape, -1)
    keys_t, values_t = keys.T, _with_ones(values).T

    def block(totals, rows):
        q, lse, g = rows
        p = jnp.exp(matmul(q, keys_t) + bias[None] - lse[:, None])
        ds = p * matmul(g, values_t)
        totals = totals[0] + matmul(_with_ones(q).T, ds), totals[1] + matmul(g[:, :-1].T, p)
        return totals, matmul(ds, keys)

    zeros = jnp.zeros_like(_with_ones(keys).T), jnp.zeros_like(values.T)
    (d_keys, d_values), d_queries = jax.lax.scan(block, zeros, (q, lse, g))
    return join_rows(d_queries, m), d_keys[:-1].T, d_keys[-1], d_values.T


_attend.defvjp(_attend_fwd, _attend_bwd)
