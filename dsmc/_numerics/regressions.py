"""Regressions whose errors wander, by Kalman filters over a grid of variances. It needs no JAX."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_Column = Float[np.ndarray, " rows"]
_Columns = Float[np.ndarray, "rows _"]
# The level's share of the variance of one step and one observation's noise.
_SHARES = np.array([0.001, 0.01, 0.05, 0.2, 0.5, 0.8, 0.99])
# The level's variance over one step, then a burst's persistence and its share of the rest.
_BURSTS = np.array(
    [
        *itertools.product(
            [1e-5, 1e-4, 1e-3, 0.01, 0.1], [0.3, 0.5, 0.7, 0.8, 0.9, 0.95], [0.15, 0.4, 0.7, 0.9]
        )
    ]
)


class Fit(NamedTuple):
    deviance: float
    share: float
    sd: float
    slopes: np.ndarray
    correlation: float


class Regressions:
    """Of `z` on columns of `design`, with errors that are a random walk plus noise.

    One Kalman filter for each of `_SHARES` whitens every column, which leaves least squares.
    """

    def __init__(self, z: _Column, steps: _Column, design: _Columns):
        rows, noise = np.column_stack([z, design]), 1 - _SHARES[:, None]
        mean, variance = rows[0], noise
        self.white, self.log_det = np.zeros((len(noise), len(z) - 1, rows.shape[1])), 0 * noise
        for j, (row, dt) in enumerate(zip(rows[1:], np.diff(steps), strict=True)):
            total, error = variance + (1 - noise) * dt + noise, row - mean
            self.white[:, j], self.log_det = error / np.sqrt(total), self.log_det + np.log(total)
            mean, variance = row - error * noise / total, noise - noise**2 / total
        self.products = self.white.mT @ self.white
        self.lagged = self.white[:, 1:].mT @ self.white[:, :-1]
        self.floor = _least_variance(z)

    def best(self, columns: slice = slice(None), lagged: bool = False) -> Fit:
        """With `lagged`, the last step's error is a regressor too, lest it pass for a season."""
        chosen = np.append(0, np.arange(1, self.white.shape[2])[columns])
        products, shifted = (x[:, chosen][:, :, chosen] for x in (self.products, self.lagged))
        slopes, squares = _least_squares(products)
        correlation, (n, k) = 0 * squares, (self.white.shape[1], len(chosen) + lagged)
        if lagged:
            across = shifted @ np.insert(-slopes, 0, 1, axis=1)[..., None]
            products = np.block([[products, across], [across.mT, squares[:, None, None]]])
            more, squares = _least_squares(products)
            correlation = more[:, -1]
        variances = np.maximum(squares / max(n, 1), self.floor)
        deviances = n * np.log(variances) + self.log_det[:, 0] + _small_sample(n, k)
        i = deviances.argmin()
        return Fit(deviances[i], _SHARES[i], variances[i] ** 0.5, slopes[i], correlation[i])

    def residuals(self) -> _Column:
        fit = self.best()
        return self.white[np.argmax(fit.share == _SHARES)] @ np.append(1, -fit.slopes)


def _least_squares(products: Float[np.ndarray, "shares k k"]) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and squared error of the first column on the rest, from their inner products."""
    norms = np.sqrt(np.diagonal(products, axis1=1, axis2=2)[:, 1:, None].clip(1e-100))
    scaled = products[:, 1:, 1:] / norms / norms.mT + 1e-10 * np.eye(norms.shape[1])
    slopes = (np.linalg.solve(scaled, products[:, 1:, :1] / norms) / norms)[..., 0]
    return slopes, products[:, 0, 0] - np.sum(slopes * products[:, 0, 1:], axis=1)


class Bursts(NamedTuple):
    """A regression's errors as a level, an autoregression and noise. Scales are for one step."""

    deviance: float
    level_scale: float
    persistence: float
    scale: float
    noise_scale: float
    slopes: np.ndarray


def fit_bursts(z: _Column, steps: _Column, design: _Columns) -> Bursts:
    """Its deviance compares with that of `Regressions.best`."""
    drift, persistence, share = _BURSTS.T
    rows, noise = np.column_stack([z, design]), 1 - share
    stationary = share / (1 - persistence**2)
    # Given the first row, under a flat prior on the level.
    level, burst = np.tile(rows[0], (len(share), 1)), np.zeros((len(share), rows.shape[1]))
    of_level, across, of_burst = stationary + noise, -stationary, stationary
    white, log_det = np.zeros((len(share), len(z) - 1, rows.shape[1])), 0 * share
    for j, (row, dt) in enumerate(zip(rows[1:], np.diff(steps), strict=True)):
        decay = persistence**dt
        burst, across, of_level = decay[:, None] * burst, decay * across, of_level + drift * dt
        of_burst = stationary + decay**2 * (of_burst - stationary)
        with_level, with_burst = of_level + across, of_burst + across
        total, error = with_level + with_burst + noise, row - level - burst
        white[:, j], log_det = error / np.sqrt(total)[:, None], log_det + np.log(total)
        level = level + (with_level / total)[:, None] * error
        burst = burst + (with_burst / total)[:, None] * error
        of_level, of_burst = of_level - with_level**2 / total, of_burst - with_burst**2 / total
        across = across - with_level * with_burst / total
    slopes, squares = _least_squares(white.mT @ white)
    n, k = len(z) - 1, rows.shape[1]
    variances = np.maximum(squares / max(n, 1), _least_variance(z))
    i = (deviances := n * np.log(variances) + log_det + _small_sample(n, k)).argmin()
    scales = np.sqrt(variances[i] * np.array([drift[i], share[i], noise[i]]))
    return Bursts(deviances[i], scales[0], persistence[i], scales[1], scales[2], slopes[i])


def _least_variance(z: _Column) -> float:
    """A series that the regressors fit perfectly still needs some noise."""
    return (1e-4 * z.std()) ** 2 or (1e-3 * np.abs(z).max()) ** 2 or 1.0


def _small_sample(n: int, k: int) -> float:
    """Hurvich and Tsai's correction, without which few rows would seem to fit anything."""
    return 2 * k * (k + 1) / max(n - k - 1, 1)
