"""The draws that the filter makes at every step: JAX's own numbers, sooner.

On a CPU, JAX runs Threefry's rounds as a loop, which costs some fifty kernel launches a draw and
a pass over memory for each. Written out, the rounds fuse into one kernel. On an accelerator
JAX has no such loop, so its own generator runs there.
"""

import functools
import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray, UInt32

from .._native.kernel import Kernel
from .compiling import on_cpu

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Accepts the raw integers that `jax.random.PRNGKey` gives."""
    return key if is_key(key) else jr.wrap_key_data(key)


def split(key: PRNGKeyArray, count: int = 2) -> Key[Array, " count"]:
    if not _is_written_out(key):
        return jr.split(as_key(key), count)
    return _as_keys(_encipher(key, np.uint32(0), count, merged=False))


def fold_in(key: PRNGKeyArray, index: Int[Array, ""] | int) -> PRNGKeyArray:
    if not _is_written_out(key):
        return jr.fold_in(key, index)
    return _as_keys(_encipher(key, jnp.asarray(index, np.uint32), 1, merged=False)[0])


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """In [0, 1)."""
    if not _is_written_out(key) or np.dtype(dtype) != np.float32:
        return jr.uniform(key, shape, dtype)
    return _as_uniform(_encipher(key, np.uint32(0), math.prod(shape), merged=True)).reshape(shape)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    if not _is_written_out(key) or np.dtype(dtype) != np.float32:
        return jr.normal(key, shape, dtype)
    return _as_normal(_encipher(key, np.uint32(0), math.prod(shape), merged=True)).reshape(shape)


def _as_uniform(bits: UInt32[Array, " n"]) -> Float[Array, " n"]:
    one_to_two = bits >> np.uint32(9) | np.float32(1).view(np.uint32)
    return lax.bitcast_convert_type(one_to_two, np.float32) - 1


@functools.partial(jax.jit, inline=True)
def _as_normal(bits: UInt32[Array, " n"]) -> Float[Array, " n"]:
    # XLA would vectorise this badly, and repeat it in every operation that reads the result.
    above_minus_one = np.nextafter(np.float32(-1), np.float32(0))
    twin = lambda bits: [math.sqrt(2) * lax.erf_inv(2 * _as_uniform(bits) + above_minus_one)]
    results = [jax.ShapeDtypeStruct(bits.shape, np.float32)]
    return Kernel("normal", twin, [bits.shape], results)(bits)[0]


def is_threefry(key: PRNGKeyArray) -> bool:
    # JAX lays its counters out in another way if they need not be partitionable.
    return str(key.dtype) == "key<fry>" and jax.threefry_partitionable.value


def _is_written_out(key: PRNGKeyArray) -> bool:
    return on_cpu() and is_threefry(key)


def _as_keys(words: UInt32[Array, "*shape 2"]) -> Key[Array, "*shape"]:
    return jr.wrap_key_data(words, impl="threefry2x32")


@functools.partial(jax.jit, static_argnames=("count", "merged"), inline=True)
def _encipher(key: PRNGKeyArray, first: UInt32[Array, ""], count: int, merged: bool) -> Array:
    """Both words for each of `count` counters from `first`, or if `merged` their exclusive or."""

    def twin(words: Array, first: Array) -> list[Array]:
        high, low = _threefry(words, first + lax.iota(np.uint32, count))
        return [high ^ low if merged else jnp.stack([high, low], axis=-1)]

    result = jax.ShapeDtypeStruct((count,) if merged else (count, 2), np.uint32)
    attributes = {"count": np.int64(count), "merged": merged}
    return Kernel("threefry", twin, [(2,), ()], [result], attributes)(jr.key_data(key), first)[0]


@jax.jit
def _threefry(key: UInt32[Array, " 2"], counters: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon and others, 2011), on the blocks (0, counter)."""
    word = lambda value: lax.broadcast(jnp.asarray(value, np.uint32), counters.shape)
    schedule = [word(key[0]), word(key[1]), word(key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))]
    x, y = schedule[0], schedule[1] + counters
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (y << np.uint32(bits) | y >> np.uint32(32 - bits))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y
