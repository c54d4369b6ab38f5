"""Finds the directions in which whitened particles have narrow modes or a thin shape."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..._native.kernel import Kernel, differentiable
from ..._numerics.attention import matmul
from ..._numerics.blocks import deal, map_rows, shard
from .bandwidth import default_bandwidth
from .ensemble import Level

# A wider scale could not tell two equal modes apart.
_WIDEST = 0.5
# This many imagined pairs from a Gaussian keep a few real ones from passing for a mode.
_PRIOR_PAIRS = 20
# A shortfall e adds _GAIN·e³ to 1 / bandwidth. Modes half as wide as the whole sample give about
# 0.15, which halves a typical bandwidth.
_GAIN = 1500
# A shortfall counts from about this many squared standard errors. Where the dynamics expand, even
# occasional narrowing by chance makes the gradient explode.
_SIGNIFICANT = 14
_MOST_GROUPED = 256
# As `kMost` in native/pairs.h.
_MOST_COORDINATES = 16


class Narrowing(NamedTuple):
    """How much to add to 1 / bandwidth² along each of `axes`, or else along each coordinate."""

    precision: Level = 0.0
    axes: Float[Array, "d d"] | None = None


def find_narrowing(
    z: Float[Array, "n d"], log_weights: Float[Array, " n"], block_size: int, mesh: Mesh | None
) -> Narrowing | None:
    """Compares the differences between nearby particles with those of a standard Gaussian.

    Let a pair with the difference √2·δ count by its weights times exp(−|δ|²/2h²). For a Gaussian,
    the mean of δδᵀ is then h²/(1 + h²) times I. It falls short of that across a narrow mode or a
    thin curve, whatever their number and position. Three scales h are tried, from the bandwidth
    of one broad mode down.

    Gives `None` if there are too few particles for their dimension to have near pairs.
    """
    n, d = z.shape
    # Pairs are taken within groups, so that the time is linear in N.
    most = min(max(block_size, 64 * d), n, _MOST_GROUPED)
    scales = min(default_bandwidth(n, block_size, d), _WIDEST) / np.array([1, 4, 16])
    scales = scales[n * most / 2 * (1 + scales**-2) ** (-d / 2) > _PRIOR_PAIRS / 4]
    if not scales.size or d > _MOST_COORDINATES:
        return None
    # Under their square roots, uneven weights leave more pairs that count.
    weights = jax.nn.softmax(log_weights / 2)
    (points, masses), is_real = deal((z, weights), most)
    groups = shard((points.swapaxes(0, 1), jnp.where(is_real, masses, 0).T), mesh)
    sums = jax.vmap(lambda group: pair_sums(*group, rates=1 / (4 * scales**2)))(groups).sum(axis=0)

    # The sums include each particle with itself, and each pair twice.
    alone, eye = jnp.sum(weights**2), np.eye(d, dtype=z.dtype)[None]
    count = (sums[:, -1, None, None] - alone) / (2 * alone**2)
    products = sums[:, :-1].reshape(-1, d, d) / (2 * alone**2)
    missing = count * eye - products * ((1 + scales**-2) / 2).astype(z.dtype)[:, None, None]
    shortfall = missing / (count + _PRIOR_PAIRS)
    # For a Gaussian, a diagonal element of `missing` has a variance of about 1.5 · count / √2ᵈ.
    evidence = jnp.sum(missing**2, axis=(1, 2), keepdims=True) * 2 ** (d / 2) / (1.5 * (count + 1))
    gain = _GAIN * jnp.tanh(evidence / _SIGNIFICANT) ** 4
    if d == 1:
        return Narrowing(jnp.maximum(jnp.sum(gain * shortfall**3), 0) ** 2)
    inverse = jnp.sum(gain * matmul(shortfall, matmul(shortfall, shortfall)), axis=0)
    # Equal eigenvalues, as a Gaussian's nearly are, would leave the axes without a derivative.
    values, axes = jnp.linalg.eigh(inverse - np.diag(np.arange(d, dtype=z.dtype) / 32))
    return Narrowing(jnp.maximum(values, 0)[None] ** 2, axes)


def pair_sums(
    z: Float[Array, "n d"], weights: Float[Array, " n"], rates: Float[np.ndarray, " s"]
) -> Float[Array, "s d*d+1"]:
    """Σ kΔΔᵀ and then Σ k, over all i and j, with Δ = zᵢ − zⱼ and k = wᵢwⱼ exp(−rate·|Δ|²)."""
    n, d = z.shape

    def one(own: tuple[Array, Array], others: tuple[Array, Array]) -> Array:
        gaps = own[0][:, None] - others[0].T
        squares, masses = jnp.sum(gaps**2, axis=0), own[1] * others[1]
        # One rate at a time, because XLA is slow to sum the derivative over a short axis.
        counts = [masses * jnp.exp(-float(rate) * squares) for rate in rates]
        return jnp.stack([jnp.append(matmul(k[None] * gaps, gaps.T), k.sum()) for k in counts])

    twin = lambda *group: [map_rows(one, group, group, block_size=32).sum(axis=0)]
    results = [jax.ShapeDtypeStruct((len(rates), d * d + 1), z.dtype)]
    kernel = Kernel("pairs", twin, [(n, d), (n,)], results, {"rates": rates})
    return differentiable(kernel, 2, z, weights)
