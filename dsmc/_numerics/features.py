"""The functions of a standardised sample whose means keep their derivatives through resampling."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._native.kernel import Kernel, linear
from .attention import matmul
from .frames import RIDGE, Frame

# Every pair of this many coordinates has a feature. More have only their squares.
_MOST_PAIRED = 8
# A bump's variance, in squared distances to the next landmark. Narrower ones add noise on chaos.
_OVERLAP = 4.0
# Products of smaller numbers than e to minus this power are subnormal, and slow.
_DEEPEST = 25
# In particles, relative to each bump's own size. Bumps that nearly repeat each other amplify noise.
_BUMP_RIDGE = 10


class Features(NamedTuple):
    """The constant, each coordinate, their products, then a Gaussian bump at each landmark.

    The bumps see each coordinate multiplied by its `stretch`.
    """

    stretch: Float[Array, "d 1"]
    landmarks: Float[Array, "bumps d"]
    precisions: Float[Array, "bumps 1"]

    def __call__(self, u: Float[Array, "d n"], scale: Float[Array, " n"]) -> Float[Array, "f n"]:
        """Each particle's features, multiplied by its `scale`."""
        products = [u[i, None] * u[j, None] - float(i == j) for i, j in _pairs(len(u))]
        polynomials = jnp.concatenate([jnp.ones_like(u[:1]), u, *(products or [u**2 - 1])])
        depths = _squared_distances(self.landmarks, u * self.stretch, self.precisions / 2)
        bumps = jnp.exp(-jnp.clip(depths, 0, _DEEPEST))
        return jnp.concatenate([polynomials * scale[None], bumps * scale[None]])

    def tangent(
        self,
        u: Float[Array, "d n"],
        values: Float[Array, "f n"],
        d_scale: Float[Array, " n"],
        velocity: Float[Array, "r n"],
    ) -> Float[Array, " f"]:
        """How the sums of `values` change, as their log-scales and first r coordinates do."""
        d, r, count = len(u), len(velocity), len(self.landmarks)
        pull = velocity * self.stretch[:r]
        outward = jnp.sum(pull * u[:r] * self.stretch[:r], axis=0, keepdims=True)
        sums = matmul(values, jnp.concatenate([d_scale[None], outward, velocity]).T)
        centres = self.landmarks[:, :r] * self.stretch[:r].T
        bumps = jnp.sum(sums[-count:, 2:] * centres, axis=1) - sums[-count:, 1]
        # The polynomials' slopes are the constant and the coordinates.
        slopes = jnp.pad(sums[: 1 + d, 2:], ((0, 0), (0, d - r)))
        rows, columns = np.array(_pairs(d) or [(j, j) for j in range(d)], "int32").T
        products = (slopes[1:] + slopes[1:].T)[rows, columns]
        moved = jnp.concatenate([slopes[0], products, self.precisions[:, 0] * bumps])
        return sums[:, 0] + jnp.pad(moved, (1, 0))


def fit_features(
    u: Float[Array, "d n"],
    ancestors: Int[Array, " n"],
    frame: Frame,
    changes: Float[Array, "rows n"],
) -> Float[Array, "fitted n"]:
    """Two least-squares fits by the features. More particles get more bumps, and so less bias.

    `changes` holds a change of masses, a flow in r rows, and then a second flow. The first row of
    the result is the tangent of the log-weights that changes each feature's mean as the masses and
    the first flow do. The other rows are the velocity of the second flow.
    """
    (d, n), r = u.shape, len(changes) // 2
    # The landmarks spread along the directions that have the most structure.
    stretch = jnp.maximum(frame.roughness, 1)[:, None]
    stretch /= stretch.max()
    count, stride = round((1.6 if d == 1 else 2) * n ** (1 / 3)), min(max(n // 256, 1), 16)
    points = u[:, ancestors[::stride]] * stretch
    roots = jnp.where(frame.measure > 1e-12, jnp.sqrt(frame.measure), 0)
    ridges = jnp.array([RIDGE + frame.caution / 10, _BUMP_RIDGE / (n + 100), RIDGE / 100], u.dtype)
    shapes = (d, n), (n,), (d, 1), points.shape, (3,), (1 + 2 * r, n)
    results = [jax.ShapeDtypeStruct((1 + r, n), u.dtype)]
    kernel = Kernel("fit", functools.partial(_fit, count), shapes, results, {"bumps": count})
    return linear(kernel, u, roots, stretch, points, ridges, changes)


def _fit(
    count: int, u: Array, roots: Array, stretch: Array, points: Array, ridges: Array, changes: Array
) -> list[Array]:
    features, r = _place(points, stretch, count), len(changes) // 2
    values, unroot = features(u, roots), jnp.where(roots > 0, 1 / roots, 0)[None]
    # The totals are set aside, so that the ridge does not shrink them.
    rows = jnp.concatenate([changes[:1], changes[1 + r :]])
    totals = rows.sum(axis=1, keepdims=True)
    rows = rows * unroot - totals * roots[None]
    first = features.tangent(u, values, rows[0], changes[1 : 1 + r] * unroot)
    targets = jnp.concatenate([first[:, None], matmul(values, rows[1:].T)], axis=1)

    gram, (ridge, bump_ridge, floor) = matmul(values, values.T), ridges
    is_bump = jnp.arange(len(gram)) >= len(gram) - count
    size = jax.lax.rsqrt(jnp.diag(gram) + floor)[:, None]
    gram = gram * size * size.T + jnp.diag(is_bump.astype(u.dtype) * bump_ridge)
    inverse = jnp.linalg.inv(gram + ridge * jnp.eye(len(gram), dtype=u.dtype))
    coefficients = matmul(inverse, size * targets)
    # One refinement. Features that depend on each other leave the inverse only two digits.
    coefficients += matmul(inverse, size * targets - matmul(gram, coefficients))
    return [matmul((size * coefficients).T, values) * unroot + totals]


def _place(points: Float[Array, "d m"], stretch: Float[Array, "d 1"], count: int) -> Features:
    landmarks = _landmarks(points, count)
    gaps = _squared_distances(landmarks, landmarks.T)
    gaps = jnp.where(np.eye(count, dtype=bool), jnp.inf, gaps).min(axis=1, keepdims=True)
    rounding = 1e-5 * (10 + jnp.sum(landmarks**2, axis=1, keepdims=True))
    return Features(stretch, landmarks, 1 / (_OVERLAP * jnp.maximum(gaps, 0) + rounding))


def _landmarks(points: Float[Array, "d n"], count: int) -> Float[Array, "count d"]:
    """One round of k-means, from points that are far apart. So even a faint mode gets one."""

    def farthest(distances: Array, _: None) -> tuple[Array, Array]:
        point = points[:, jnp.argmax(distances)]
        return jnp.minimum(distances, jnp.sum((points - point[:, None]) ** 2, axis=0)), point

    starts = jax.lax.scan(farthest, jnp.full_like(points[0], jnp.inf), length=count)[1]
    distances = _squared_distances(starts, points)
    nearest = (distances <= distances.min(axis=0, keepdims=True)).astype(points.dtype)
    return matmul(nearest, points.T) / jnp.maximum(nearest.sum(axis=1, keepdims=True), 1)


def _squared_distances(
    a: Float[Array, "m d"], b: Float[Array, "d n"], scale: Float[Array, "m 1"] | float = 1.0
) -> Float[Array, "m n"]:
    # As one product of matrices, which is four times as fast on a CPU as a sum of squares.
    left = jnp.concatenate([jnp.sum(a**2, 1, keepdims=True), -2 * a, jnp.ones_like(a[:, :1])], 1)
    right = jnp.concatenate([jnp.ones_like(b[:1]), b, jnp.sum(b**2, 0, keepdims=True)])
    return matmul(scale * left, right)


def _pairs(d: int) -> list[tuple[int, int]]:
    return [*itertools.combinations_with_replacement(range(d), 2)] if d <= _MOST_PAIRED else []
