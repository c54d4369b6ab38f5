import zlib

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.checks import check_number
from .._core.context import Context
from .._numerics import random


def dropout(
    x: Float[Array, "*shape"], rate: float, ctx: Context, name: str = ""
) -> Float[Array, "*shape"]:
    """In `fit`'s training steps, sets a share `rate` of `x` to 0 and scales up the rest.

    In validation, and outside `fit`, it returns `x`. All particles share a step's mask, so it adds
    no noise to their weights.

    **Arguments:**

    - `ctx`: the step's context, or in `preview_series` those of all the steps.
    - `name`: calls with different names get independent masks.
    """
    check_number("rate", rate, 0, 1, "[)")
    if ctx.dropout_key is None or not rate:
        return x
    key = random.fold_in(ctx.dropout_key.ravel()[0], zlib.crc32(name.encode()) >> 1)
    return jnp.where(random.uniform(key, x.shape, jnp.float32) < rate, 0, x / (1 - rate))
