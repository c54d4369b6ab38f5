"""The standard normal distribution's mass on an interval, however narrow or far out it is."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .built_in import HALF_LOG_TAU

_FAR = 8


def log_normal_mass(
    centre: Array, half: Array, from_minus_inf: Bool[Array, "..."]
) -> Float[Array, "..."]:
    """On `centre` ± `half`, or where `from_minus_inf` on everything below its upper end."""
    distance = jnp.where(centre < 0, -centre, centre)
    # The two tails would cancel over an interval in which the density changes little.
    narrow = half * (1 + distance) < 0.25
    z, h = jnp.where(narrow, distance, 0), jnp.where(narrow, half, 1)
    nodes, weights = np.polynomial.legendre.leggauss(3 if centre.dtype.itemsize < 8 else 5)
    rule = zip(nodes.tolist(), weights.tolist(), strict=True)
    total = sum(w * jnp.exp(-t * h * (z + t * h / 2)) for t, w in rule)
    by_quadrature = jnp.log(h * total) - z**2 / 2 - HALF_LOG_TAU

    near = _log_tail(jnp.where(from_minus_inf, -centre, distance) - half)
    # The gap is never less than this bound, which takes over where rounding has closed it.
    gap = jnp.maximum(near - _log_tail(distance + half), 2 * half * distance)
    by_tails = near + jnp.log(-jnp.expm1(-jnp.where(narrow | from_minus_inf, 1, gap)))
    return jnp.where(from_minus_inf, near, jnp.where(narrow, by_quadrature, by_tails))


def _log_tail(z: Array) -> Array:
    """log P(Z > z). The derivative of JAX's `log_ndtr` overflows far out in float32."""
    far, close = jnp.where(z > _FAR, z, _FAR), jnp.where(z > _FAR, 0, z)
    hazard = far
    for k in range(3 if z.dtype.itemsize < 8 else 12, 0, -1):  # Laplace's continued fraction
        hazard = far + k / hazard
    distant = -(far**2) / 2 - HALF_LOG_TAU - jnp.log(hazard)
    return jnp.where(z > _FAR, distant, jnp.log(lax.erfc(close * 0.5**0.5) / 2))
