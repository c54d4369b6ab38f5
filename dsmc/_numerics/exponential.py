"""The exponential at the heart of attention, of which there is one for each pair of particles.

Over `jnp.exp`, a filter's gradient gains 10 to 15% on the benchmark workload `large`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# A least-squares fit of (2ᶠ − 1)/f on [−½, ½]. The relative error in 2ᶠ is 2e-7.
_NODES = np.cos(np.linspace(0, math.pi, 64)) / 2
_SERIES = np.polyfit(_NODES, np.expm1(_NODES * math.log(2)) / _NODES, 4, w=abs(_NODES) / 2**_NODES)
# Adding this rounds a float32 to a whole number, and leaves a biased exponent in its low bits.
_ROUNDER = np.float32(1.5 * 2**23 + 127)
# XLA shares the polynomial between threads. Below this many elements, that does not pay.
_WORTHWHILE = 2**14


def exp_of_logits(x: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """eˣ for x up to about 0. On a CPU it skips XLA's care for overflow and subnormal results."""
    if x.dtype != np.float32 or x.size < _WORTHWHILE or jax.default_backend() != "cpu":
        return jnp.exp(x)
    return _polynomial_exp(x)


@jax.custom_jvp
def _polynomial_exp(x: Array) -> Array:
    x = x * math.log2(math.e)
    x = jnp.where(x < -127, -127, x)  # 2⁻¹²⁷ comes out as 0
    bits = lax.bitcast_convert_type(x + _ROUNDER, np.int32)
    fraction = x - (bits - _ROUNDER.view(np.int32)).astype(np.float32)
    series = 0.0
    for coefficient in _SERIES.tolist():
        series = (series + coefficient) * fraction
    return (1 + series) * lax.bitcast_convert_type(bits << 23, np.float32)


_polynomial_exp.defjvps(lambda tangent, result, x: tangent * result)
