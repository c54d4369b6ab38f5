import zlib

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.checks import check_number
from .._core.context import Context
from .._numerics import random


def dropout(
    x: Float[Array, "*shape"], rate: float, ctx: Context, name: str = ""
) -> Float[Array, "*shape"]:
    """Applies dropout to `x` during the training steps of [`dsmc.fit`][].

    Each element is set to 0 with probability `rate`, and the others are divided by `1 - rate`.
    During validation, and outside `fit`, it returns `x` unchanged. All the particles at a step
    share one mask, so dropout does not make their weights more uneven.

    **Arguments:**

    - `x`: the array to apply it to.
    - `rate`: the probability of dropping an element, in [0, 1).
    - `ctx`: the context of the step. Inside `preview_series`, pass `contexts`.
    - `name`: a label for this call. Calls with different names get independent masks.
    """
    check_number("rate", rate, 0, 1, "[)")
    if ctx.dropout_key is None or not rate:
        return x
    key = random.fold_in(ctx.dropout_key.ravel()[0], zlib.crc32(name.encode()) >> 1)
    return jnp.where(random.uniform(key, x.shape, jnp.float32) < rate, 0, x / (1 - rate))
