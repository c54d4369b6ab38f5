"""The Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

MIN_POINTS = 7
# The share of the points in each local quadratic.
_SPAN = 0.75
# Points further below the top than this would only bend the curve where it matters.
_MAX_DROP = 8.0


class Smoothed(NamedTuple):
    grid: Float[np.ndarray, " fine"]
    curve: Float[np.ndarray, " fine"]
    cutoff: float


def smooth_profile(
    x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], level: float
) -> Smoothed:
    """Smooths a profile, and finds how far it must fall for an interval at `level`."""
    near = np.flatnonzero(y > y.max() - _MAX_DROP)
    chosen = set(range(max(near[0] - 1, 0), min(near[-1] + 2, len(x))))
    chosen |= set(np.argsort(-y)[:MIN_POINTS].tolist())
    x, y = x[sorted(chosen)], y[sorted(chosen)]
    grid = np.linspace(x.min(), x.max(), 1001)
    coefficients, covariances = _local_quadratics(x, y, grid)
    curve = coefficients[:, 0]

    (_, b, c), covariance = coefficients[curve.argmax()], covariances[curve.argmax()]
    # The Monte Carlo variance of the maximum's position, -b / 2c, over its statistical variance.
    derivative = np.array([0, 1, -b / c]) if c < 0 else np.zeros(3)
    ratio = derivative @ covariance @ derivative / (2 * abs(c) or 1)
    return Smoothed(grid, curve, float(special.chdtri(1, 1 - level) * (1 + ratio) / 2))


def _local_quadratics(
    x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], centres: Float[np.ndarray, " fine"]
) -> tuple[Float[np.ndarray, "fine 3"], Float[np.ndarray, "fine 3 3"]]:
    """The coefficients of a fit with tricube weights around each centre, and their covariance."""
    offsets = x - centres[:, None]
    offsets /= np.sort(np.abs(offsets))[:, max(int(_SPAN * len(x)), MIN_POINTS - 1) - 1, None]
    weights = np.clip(1 - np.abs(offsets) ** 3, 0, None) ** 3
    design = offsets[..., None] ** np.arange(3)
    inverse = np.linalg.inv(np.einsum("cn,cni,cnj->cij", weights, design, design))
    coefficients = np.einsum("cij,cnj,cn->ci", inverse, design, weights * y)
    residuals = y - np.einsum("cni,ci->cn", design, coefficients)
    variances = np.sum(weights * residuals**2, axis=1) / (np.count_nonzero(weights, axis=1) - 3)
    return coefficients, variances[:, None, None] * inverse
