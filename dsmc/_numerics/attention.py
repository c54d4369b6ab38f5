"""Softmax attention in memory linear in the number of keys, as in FlashAttention.

Inside, particles lie along the last axis, and every sum over a block of probabilities P is written
`table @ P`. On a CPU that product runs several times faster than `P @ table`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from .blocks import join_rows, on_own_rows, split_rows
from .exponential import exp_of_logits

# A block of this many pairs stays in a core's cache: four times as many take 1.7 times as long.
_BLOCK_PAIRS = 2**18
_LEAST_BLOCK_ROWS = 32
# The most rows that `_narrow`'s tables may have: enough for a state of four dimensions.
_NARROW_ROWS = 25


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
    narrow = (keys.shape[1] + 1) * (values.shape[1] + 1) <= _NARROW_ROWS
    kernel = _forward if forward_mode else _narrow if narrow else _wide

    def local(queries: Array, shared: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        keys, bias, values = shared
        out, lse = kernel(queries.T, keys.T, bias, values.T)
        return out.T, lse

    return on_own_rows(local, mesh)(queries, (keys, bias, values))


def _forward(
    q: Float[Array, "d m"], k: Float[Array, "d n"], bias: Float[Array, " n"], v: Float[Array, "e n"]
) -> tuple[Float[Array, "e m"], Float[Array, " m"]]:
    v = _with_ones(v)

    def block(q: Array) -> tuple[Array, Array]:
        logits = matmul(k.T, q) + bias[:, None]
        top = jax.lax.stop_gradient(logits.max(axis=0))
        sums = matmul(v, exp_of_logits(logits - top[None]))
        return sums[:-1] / sums[-1:], top + jnp.log(sums[-1])

    return _map_columns(block, q, len(bias))


# The derivative of logit Lᵢⱼ is Pᵢⱼ gᵢ·(vⱼ, 1), where g is the "lifted" cotangent. `_wide` forms
# that matrix block by block. `_narrow` multiplies the dot product out, and so needs only P.
_wide = jax.custom_vjp(_forward)
_narrow = jax.custom_vjp(_forward)


def _wide_fwd(*inputs: Array) -> tuple[PyTree, PyTree]:
    outputs = _forward(*inputs)
    return outputs, (inputs, outputs)


def _wide_bwd(saved: PyTree, cotangents: tuple[Array, Array]) -> tuple[Array, ...]:
    (q, k, bias, v), (out, lse) = saved
    m, v_ones = len(lse), _with_ones(v)
    q, lse = split_rows((q.T, lse), _block_rows(len(bias)))
    # The rows that pad the last block must add nothing.
    lifted = jnp.pad(_lift(out, *cotangents).T, ((0, lse.size - m), (0, 0)))

    def block(totals: tuple[Array, Array], rows: tuple[Array, ...]) -> tuple[PyTree, Array]:
        q, lse, g = rows
        p = _probabilities(q.T, k, bias, lse)
        d_logits = p * matmul(g, v_ones)
        d_k, d_v = matmul(_with_ones(q.T), d_logits), matmul(g[:, :-1].T, p)
        return (totals[0] + d_k, totals[1] + d_v), matmul(d_logits, k.T)

    zeros = jnp.zeros_like(_with_ones(k)), jnp.zeros_like(v)
    (d_k, d_v), d_q = jax.lax.scan(block, zeros, (q, lse, lifted.reshape(*lse.shape, -1)))
    return join_rows(d_q, m).T, d_k[:-1], d_k[-1], d_v


def _narrow_fwd(q: Array, k: Array, bias: Array, v: Array) -> tuple[PyTree, PyTree]:
    # The means of (v, 1) ⊗ k are all that the queries' derivative needs.
    moments, lse = _forward(q, k, bias, jnp.concatenate([v, _outer(_with_ones(v), k)]))
    return (moments[: len(v)], lse), (q, k, bias, v, moments, lse)


def _narrow_bwd(saved: PyTree, cotangents: tuple[Array, Array]) -> tuple[Array, ...]:
    q, k, bias, v, moments, lse = saved
    d, e = len(k), len(v)
    lifted = _lift(moments[:e], *cotangents)
    table = _outer(lifted, _with_ones(q))
    block = lambda columns: matmul(table, _probabilities(q, columns[0], columns[1], lse))
    sums = _map_columns(block, (k, bias), len(lse)).reshape(e + 1, d + 1, len(bias))
    d_q = _contract(lifted, moments[e:].reshape(e + 1, d, len(lse)))
    d_k = _contract(_with_ones(v), sums)
    return d_q, d_k[:-1], d_k[-1], sums[:-1, -1]


_wide.defvjp(_wide_fwd, _wide_bwd)
_narrow.defvjp(_narrow_fwd, _narrow_bwd)


def _probabilities(q: Array, k: Array, bias: Array, lse: Array) -> Float[Array, "m n"]:
    exponent = matmul(q.T, k) + bias[None] - lse[:, None]
    # Rounding in a huge logit could otherwise overflow.
    return exp_of_logits(jnp.where(exponent > 1, 1, exponent))


def _lift(out: Array, d_out: Array, d_lse: Array) -> Float[Array, "lifted m"]:
    return jnp.concatenate([d_out, (d_lse - jnp.sum(d_out * out, axis=0))[None]])


def _with_ones(x: Float[Array, "e n"]) -> Float[Array, "e+1 n"]:
    """A row of ones folds a plain sum into a product."""
    return jnp.concatenate([x, jnp.ones((1, x.shape[1]), x.dtype)])


def _outer(a: Float[Array, "a n"], b: Float[Array, "b n"]) -> Float[Array, "a*b n"]:
    return (a[:, None] * b[None]).reshape(len(a) * len(b), a.shape[1])


def _contract(a: Float[Array, "a n"], table: Float[Array, "a b n"]) -> Float[Array, "b n"]:
    # Written out, so that it fuses with its neighbours.
    first, *rest = (a[i : i + 1] * table[i] for i in range(len(a)))
    return sum(rest, first)


def _block_rows(width: int) -> int:
    return max(_BLOCK_PAIRS // width, _LEAST_BLOCK_ROWS)


def _map_columns(function: Callable[[PyTree], PyTree], columns: PyTree, width: int) -> PyTree:
    """Applies `function` to a block of the last axis at a time."""
    n = jax.tree.leaves(columns)[0].shape[-1]
    if n <= _block_rows(width):
        return function(columns)
    transpose = lambda tree: jax.tree.map(jnp.transpose, tree)
    # The checkpoint serves `forward_mode`, should it be differentiated in reverse.
    on_rows = jax.checkpoint(lambda rows: transpose(function(transpose(rows))), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    blocks = jax.lax.map(on_rows, split_rows(transpose(columns), _block_rows(width)))
    return transpose(join_rows(blocks, n))
