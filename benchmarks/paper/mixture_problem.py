"""The Gaussian-mixture importance sampling problem of Andersson and Zhao (2025)."""

import numpy as np
from scipy.special import log_softmax, softmax
from scipy.stats import norm

import dsmc

COMPONENTS, SIZE = 5, 8


class MixtureProblem:
    """A prior of five Gaussians in eight dimensions, whose sum is seen once with unit noise."""

    def __init__(self, seed, num_particles):
        self.rng = rng = np.random.default_rng(seed)
        means = rng.uniform(-5, 5, (COMPONENTS, SIZE))
        spikes = rng.normal(size=(COMPONENTS, SIZE))
        covariances = spikes[:, :, None] * spikes[:, None, :] + np.eye(SIZE)
        y = means.sum() / COMPONENTS

        x = self._draw(np.full(COMPONENTS, 1 / COMPONENTS), means, covariances, num_particles)
        self.cloud = dsmc.Particles(x, log_softmax(norm.logpdf(y, x.sum(axis=1))))

        cross = covariances.sum(axis=2)
        spread, residual = cross.sum(axis=1) + 1, y - means.sum(axis=1)
        weights = softmax(norm.logpdf(residual, scale=np.sqrt(spread)))
        means = means + cross * (residual / spread)[:, None]
        covariances = covariances - cross[:, :, None] * cross[:, None, :] / spread[:, None, None]
        self.mean = weights @ means
        exact = self._draw(weights, means, covariances, num_particles)

        directions = rng.normal(size=(1000, SIZE))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        self._directions = directions.astype("float32")
        self._exact_slices = self._slices(exact)

    def _draw(self, weights, means, covariances, count):
        chosen = self.rng.choice(COMPONENTS, count, p=weights)
        noise = self.rng.normal(size=(count, SIZE, 1))
        return means[chosen] + (np.linalg.cholesky(covariances)[chosen] @ noise)[..., 0]

    def _slices(self, x):
        return np.sort(self._directions @ np.asarray(x, "float32").T, axis=1)

    def distance(self, cloud):
        """The sliced 1-Wasserstein distance from a cloud to as many exact posterior draws."""
        x, weights = np.asarray(cloud.values), np.asarray(cloud.weights, float)
        if np.ptp(weights) == 0:
            return float(np.abs(self._slices(x) - self._exact_slices).mean())
        # The area between the two distribution functions, along each direction.
        points = np.hstack([self._directions @ x.T, self._exact_slices])
        order = np.argsort(points, axis=1)
        gap = np.cumsum(np.r_[weights, np.full(len(x), -1 / len(x))][order], axis=1)[:, :-1]
        widths = np.diff(np.take_along_axis(points, order, axis=1), axis=1)
        return float((np.abs(gap) * widths).sum(axis=1).mean())

    def squared_error(self, cloud):
        """Of the mean, summed over coordinates: the paper's "resampling variance"."""
        return float(np.sum((np.asarray(cloud.mean) - self.mean) ** 2))
