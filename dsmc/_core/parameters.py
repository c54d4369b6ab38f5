"""Declares how a model's fields are trained."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .series import float_dtype
from .supports import Support


def parameter(
    constraint: Support | None = None,
    *,
    frozen: bool = False,
    default: object = dataclasses.MISSING,
) -> Any:
    """Declares a model's field as a float array, held in its natural units.

    **Arguments:**

    - `constraint`: such as `dsmc.Positive()` or `dsmc.Simplex()`. A fit keeps the field within it.
    - `frozen`: whether [`dsmc.fit`][] leaves the field alone.
    - `default`: the value if none is given.
    """
    metadata = {"constraint": constraint, "frozen": frozen}
    return eqx.field(converter=_as_float_array, metadata=metadata, default=default)


def _as_float_array(value: PyTree) -> Array:
    array = jnp.asarray(value)
    return jnp.asarray(array, float_dtype(array))
