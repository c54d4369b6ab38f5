"""Softmax attention in memory linear in the number of keys, as in FlashAttention.

Inside, particles lie along the last axis, which is several times faster on a CPU.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from .blocks import map_blocks, on_own_rows

# A block of this many pairs stays in a core's cache: four times as many take 1.7 times as long.
_BLOCK_PAIRS = 2**18
_LEAST_BLOCK_ROWS = 32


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
) -> tuple[Float[Array, "m e"], Float[Array, " m"]]:
    """Returns softmax(L) @ values and logsumexp(L), by rows, for L = queries @ keysᵀ + bias.

    A bias may be `-inf`, but not all of them. `values` may have no columns.
    """

    def local(queries: Array, shared: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        keys, bias, values = shared
        out, lse = _forward(queries.T, keys.T, bias, values.T)
        return out.T, lse

    return on_own_rows(local, mesh)(queries, (keys, bias, values))


@jax.custom_jvp
def _forward(
    q: Float[Array, "d m"], k: Float[Array, "d n"], bias: Float[Array, " n"], v: Float[Array, "e n"]
) -> tuple[Float[Array, "e m"], Float[Array, " m"]]:
    v = _with_ones(v)

    def block(q: Array) -> tuple[Array, Array]:
        logits = matmul(k.T, q) + bias[:, None]
        top = jax.lax.stop_gradient(logits.max(axis=0))
        sums = matmul(v, jnp.exp(logits - top[None]))
        return sums[:-1] / sums[-1:], top + jnp.log(sums[-1])

    return _map_columns(block, q, len(bias))


@_forward.defjvp
def _forward_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Each block's probabilities come again from the log-sums, with no second normalisation."""
    (q, k, bias, v), (d_q, d_k, d_bias, d_v) = primals, tangents
    out, lse = _forward(*primals)
    d_k, d_v = jnp.concatenate([d_k, d_bias[None]]), jnp.pad(d_v, ((0, 1), (0, 0)))

    def block(columns: tuple[Array, Array, Array]) -> Array:
        q, d_q, lse = columns
        # Rounding in a huge logit could otherwise overflow.
        p = jnp.exp(jnp.minimum(matmul(q.T, k) + bias[None] - lse[:, None], 1))
        d_logits = matmul(d_q.T, k) + matmul(_with_ones(q).T, d_k)
        return (matmul(p * d_logits, _with_ones(v).T) + matmul(p, d_v.T)).T

    change = _map_columns(block, (q, d_q, lse), len(bias))
    return (out, lse), (change[:-1] - out * change[-1:], change[-1])


def _with_ones(x: Float[Array, "e n"]) -> Float[Array, "e+1 n"]:
    """A row of ones folds a plain sum into a product."""
    return jnp.concatenate([x, jnp.ones((1, x.shape[1]), x.dtype)])


def _map_columns(function: Callable[[PyTree], PyTree], columns: PyTree, width: int) -> PyTree:
    """Applies `function` to a block of the last axis at a time."""
    transpose = lambda tree: jax.tree.map(jnp.transpose, tree)
    on_rows = lambda rows: transpose(function(transpose(rows)))
    most = max(_BLOCK_PAIRS // width, _LEAST_BLOCK_ROWS)
    return transpose(map_blocks(on_rows, transpose(columns), most, width))
