"""The building block of score-function gradients."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@jax.custom_jvp
def derivative_only(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero in value, with the derivatives of `x`.

    Unlike `x - stop_gradient(x)`, it is zero at `inf`, and a program that takes no gradient never
    computes `x`.
    """
    # `zeros_like` would be unbatched under `vmap`, beside a batched derivative, which JAX refuses.
    return jnp.where(False, x, 0)


@derivative_only.defjvp
def _derivative_only_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Not a recursive call: inside a scan JAX forgets the rule, and second derivatives go wrong.
    finite = jnp.where(jnp.isfinite(primals[0]), primals[0], 0)
    return finite - jax.lax.stop_gradient(finite), tangents[0]
