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
    """Declares a field of a model as a parameter, with an optional constraint.

    ```python
    class Model(dsmc.AbstractStateSpaceModel):
        scale: jax.Array = dsmc.parameter(dsmc.Positive(), default=1.0)
    ```

    The field's value is converted to a float array. It stays in its natural units: `model.scale` is
    the scale itself, and only the optimiser sees its logarithm. [`dsmc.fit`][] also trains float
    arrays that are not declared in this way, with no constraint.

    **Arguments:**

    - `constraint`: the set that a fit keeps the field in, such as `dsmc.Positive()` or
        `dsmc.Simplex()`. By default any real value is allowed.
    - `frozen`: if `True`, a fit does not train the field, unless it is named in `unfrozen`.
    - `default`: the field's value if the constructor is given none.
    """
    metadata = {"constraint": constraint, "frozen": frozen}
    return eqx.field(converter=_as_float_array, metadata=metadata, default=default)


def _as_float_array(value: PyTree) -> Array:
    array = jnp.asarray(value)
    return jnp.asarray(array, float_dtype(array))
