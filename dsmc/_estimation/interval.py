"""The Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

MIN_POINTS = 7
# The share of the points in each local quadratic: `mcap`'s own, then less if that misses a bend.
_SPANS = 0.75, 0.5, 0.35, 0.2, 0.0


class Smoothed(NamedTuple):
    grid: Float[np.ndarray, " fine"]
    curve: Float[np.ndarray, " fine"]
    cutoff: float


def smooth_profile(
    x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], level: float
) -> Smoothed:
    """Smooths a profile, and finds how far it must fall for an interval at `level`."""
    noise, plain_cutoff = _noise(x, y), float(special.chdtri(1, 1 - level) / 2)
    # Points further below the top would only bend the curve where it matters.
    near = np.flatnonzero(y > y.max() - (2 * plain_cutoff + 4 + 10 * noise))
    chosen = set(range(max(near[0] - 1, 0), min(near[-1] + 2, len(x))))
    chosen |= set(np.argsort(-y)[:MIN_POINTS].tolist())
    x, y = x[sorted(chosen)], y[sorted(chosen)]
    misfit = lambda span: np.std(y - _local_quadratics(x, y, x, span)[0][:, 0])
    span = next((span for span in _SPANS if misfit(span) < 2 * noise + 0.1), _SPANS[-1])
    grid = np.linspace(x.min(), x.max(), 1001)
    coefficients, covariances = _local_quadratics(x, y, grid, span)
    curve = coefficients[:, 0]

    (_, b, c), covariance = coefficients[curve.argmax()], covariances[curve.argmax()]
    # The Monte Carlo variance of the maximum's position, -b / 2c, over its statistical variance.
    derivative = np.array([0, 1, -b / c]) if c < 0 else np.zeros(3)
    ratio = derivative @ covariance @ derivative / (2 * abs(c) or 1)
    return Smoothed(grid, curve, plain_cutoff * float(1 + ratio))


def confidence_set(
    values: Float[np.ndarray, " fine"], inside: Bool[np.ndarray, " fine"]
) -> tuple[tuple[float, float], ...]:
    """Each stretch of `values` that is inside. An end that is one of the grid's own is NaN."""
    if values[0] > values[-1]:
        values, inside = values[::-1], inside[::-1]
    changes = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
    values = np.concatenate([[np.nan], values[1:-1], [np.nan]])
    return tuple((float(values[start]), float(values[end - 1])) for start, end in changes)


def _noise(x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]) -> float:
    """The points' standard deviation, from what a cubic through each five in a row leaves."""
    xs, ys = (np.lib.stride_tricks.sliding_window_view(z, 5) for z in (x, y))
    gaps = (xs[:, :, None] - xs[:, None]) / np.ptp(xs, axis=1)[:, None, None]
    weights = 1 / np.prod(gaps + np.eye(5), axis=2)
    errors = np.sum(weights * ys, axis=1) / np.linalg.norm(weights, axis=1)
    return float(np.median(np.abs(errors)) / special.ndtri(0.75))


def _local_quadratics(
    x: Float[np.ndarray, " n"],
    y: Float[np.ndarray, " n"],
    centres: Float[np.ndarray, " fine"],
    span: float,
) -> tuple[Float[np.ndarray, "fine 3"], Float[np.ndarray, "fine 3 3"]]:
    """The coefficients of a fit with tricube weights around each centre, and their covariance."""
    offsets = x - centres[:, None]
    offsets /= np.sort(np.abs(offsets))[:, max(int(span * len(x)), MIN_POINTS - 1) - 1, None]
    weights = np.clip(1 - np.abs(offsets) ** 3, 0, None) ** 3
    design = offsets[..., None] ** np.arange(3)
    inverse = np.linalg.inv(np.einsum("cn,cni,cnj->cij", weights, design, design))
    coefficients = np.einsum("cij,cnj,cn->ci", inverse, design, weights * y)
    residuals = y - np.einsum("cni,ci->cn", design, coefficients)
    variances = np.sum(weights * residuals**2, axis=1) / (np.count_nonzero(weights, axis=1) - 3)
    return coefficients, variances[:, None, None] * inverse
