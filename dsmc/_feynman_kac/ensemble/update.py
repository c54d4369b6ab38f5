"""The square-root update of an ensemble, one observed element at a time, and its inflation.

It factorises no matrix, so its derivative is finite whatever the ensemble's eigenvalues are.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core import loops
from ..._numerics.roots import safe_sqrt
from .localisation import Localisation

# The usual log-inflation, its prior variance, the rate at which it is learnt, and its rise in an
# alarm. Each is divided by the number of members, so that a large ensemble is left as it is.
_BASE, _PRIOR_VARIANCE, _RATE, _RISE = 0.3, 1.0, 0.03, 4.0
# The alarm is a running mean of standard scores, scaled to a variance of 1. It sounds above this.
_ALARM = 1.5
# The limit on the logarithm of the factor on the variance.
_MOST = 3.0


class Readings(NamedTuple):
    """Elements with independent noises, and what each member predicts for them."""

    values: Float[Array, " m"]
    is_present: Bool[Array, " m"]
    variances: Float[Array, " m"]
    predicted: Float[Array, "m n"]


def adapt(memory: Float[Array, " 2"], seen: Readings) -> tuple[Array, Float[Array, " 2"]]:
    """This step's log-inflation, and the `memory` for the next (after Anderson, 2007).

    They follow the likelihood's slope in the inflation, and rise while the errors outgrow the
    spread. A slow level makes up for a wrong model, and a quick alarm for a track that is slipping.
    """
    n, spread = seen.predicted.shape[1], seen.predicted.var(axis=1, ddof=1)
    total = jnp.where(seen.is_present, spread + seen.variances, 1)
    share = jnp.where(seen.is_present, spread / total, 0)
    slope = jnp.sum(share * ((seen.values - seen.predicted.mean(axis=1)) ** 2 / total - 1)) / 2
    information = jnp.sum(share**2) / 2
    score = slope * jax.lax.rsqrt(jnp.where(information > 0, information, 1))
    level, alarm = memory[0], 0.8 * memory[1] + 0.6 * jnp.clip(score, -4, 8)
    now = level + (_BASE + _RISE * jnp.maximum(alarm - _ALARM, 0)) / n
    now += slope / (n / _PRIOR_VARIANCE + information)
    level += _RATE / n * jnp.clip(slope / (1 + information), -2, 2)
    return jnp.clip(now, 0, _MOST), jnp.stack([jnp.clip(level, -2 * _BASE / n, _MOST), alarm])


@jax.default_matmul_precision("highest")
def update(
    x: Float[Array, "d n"], seen: Readings, log_inflation: Array, localisation: Localisation | None
) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
    """The members given the readings, and the readings' log-density (Whitaker and Hamill, 2002)."""
    (d, n), rows = x.shape, jnp.concatenate([x, seen.predicted])
    present = seen.is_present.astype(x.dtype)
    if localisation is None:
        near, tapers, reach = None, None, present.sum()[None]
    else:
        near, tapers = localisation.neighbours, localisation.tapers().astype(x.dtype)
        reach = jnp.zeros(len(rows), x.dtype).at[near].add(tapers * present[:, None])
    # Where nothing is observed, inflation would compound without end.
    means = rows.mean(axis=1, keepdims=True)
    deviations = (rows - means) * jnp.exp(log_inflation * jnp.minimum(reach, 1) / 2)[:, None]
    # With fewer members than rows, it is cheaper to update a matrix that mixes the members.
    mixes = localisation is None and n < len(rows)

    def absorb(state: Array, row: tuple) -> tuple[Array, Array]:
        j, value, is_present, noise, near, taper = row
        part = state if near is None else state.at[near].get(unique_indices=True)
        if near is None:
            own = deviations[j] @ state if mixes else state[j]
        else:
            # Read from `part`, since a second read of `state` would make XLA copy all of it.
            own = (near == j).astype(x.dtype) @ part
        error, centred = value - own.mean(), own - own.mean()
        total = jnp.where(is_present, centred @ centred / (n - 1) + noise, 1)
        gain = jnp.where(is_present, part @ centred / ((n - 1) * total), 0)
        pull = error - centred / (1 + safe_sqrt(noise / total))
        if near is None:
            state += jnp.outer(gain, pull)
        else:
            state = state.at[near].add(jnp.outer(taper * gain, pull), unique_indices=True)
        return state, jnp.where(is_present, error**2 / total + jnp.log(2 * math.pi * total), 0)

    places = jnp.arange(d, len(rows), dtype="int32")
    each = places, seen.values - means[d:, 0], seen.is_present, seen.variances, near, tapers
    state, terms = loops.scan(absorb, jnp.eye(n, dtype=x.dtype) if mixes else deviations, each)
    return means[:d] + (deviations[:d] @ state if mixes else state[:d]), -terms.sum() / 2
