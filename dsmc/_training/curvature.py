"""The one estimate of a log-density's curvature, by differences at each parameter's own scale.

Newton's method, BHHH, standard errors, profiles and chains all take it from here.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

Vector = Float[np.ndarray, " p"]
Matrix = Float[np.ndarray, "p p"]
Gradients = Callable[[Float[np.ndarray, "n p"]], Float[np.ndarray, "n p"]]
# From a root, to minus the Hessian and the gradient in the coordinates of the root's columns.
Measure = Callable[[Matrix], tuple[Matrix, Vector]]

_MOST_ROUNDS = 8
# A constrained parameter is on a scale like the logarithm's, where a longer step is not local.
_LONGEST_CONSTRAINED = 0.5


def first_steps(point: Vector, constrained: Bool[np.ndarray, " p"]) -> Vector:
    """A guess at a small change in each coordinate."""
    return 0.1 * np.where(constrained | (point == 0), 1, np.abs(point)).astype(float)


def probe(
    bend: Callable[[Int[np.ndarray, " k"], Float[np.ndarray, " k"]], Float[np.ndarray, " k"]],
    steps: Vector,
    longest: Vector,
    wanted: tuple[float, float],
    most_growth: float = 10.0,
) -> tuple[Vector, Vector]:
    """Adjusts a step along each axis until a log-density bends by an amount in the `wanted` range.

    `bend(axes, steps)` gives the curvature times the squared step. Returns each axis' last step at
    which that was finite, and the size of the bend there, which is NaN if there was none.
    """
    (low, high), steps = wanted, np.array(steps, float)
    axes, kept, bends = np.arange(len(steps)), steps.copy(), np.full(len(steps), np.nan)
    for _ in range(_MOST_ROUNDS):
        with np.errstate(all="ignore"):
            found = np.abs(bend(axes, steps[axes]))
            factors = np.clip(((low * high) ** 0.5 / found) ** 0.5, most_growth**-2, most_growth)
        finite = np.isfinite(found)
        kept[axes[finite]], bends[axes[finite]] = steps[axes[finite]], found[finite]
        done = (found < high) & ((found > low) | (steps[axes] >= longest[axes]))
        steps[axes] *= np.where(finite, factors, 1 / 30)
        steps, axes = np.minimum(steps, longest), axes[~done]
        if not len(axes):
            break
    return kept, bends


def probe_gradients(
    gradients: Gradients,
    point: Vector,
    steps: Float[np.ndarray, "k p"],
    constrained: Bool[np.ndarray, " p"],
    most_growth: float = 10.0,
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """The multiple of each of `steps` that is about half a standard deviation, and its bend.

    That is long enough to step over an estimate's roughness, and short enough to stay quadratic.
    """

    def bend(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        moves = lengths[:, None] * steps[rows]
        return np.sum(_differences(gradients, point, moves)[0] * moves, axis=1)

    with np.errstate(divide="ignore"):
        longest = _LONGEST_CONSTRAINED / np.abs(steps * constrained).max(axis=1)
    return probe(bend, np.ones(len(steps)), longest, (0.25**2, 1.0), most_growth)


def by_gradients(gradients: Gradients, point: Vector) -> Measure:
    """Central differences of the gradient, along each column of the root."""

    def measure(root: Matrix) -> tuple[Matrix, Vector]:
        changes, score = _differences(gradients, point, root.T)
        with np.errstate(all="ignore"):
            return changes @ root, score @ root

    return measure


def by_values(
    values: Callable[[np.ndarray], np.ndarray], point: Vector, rng: np.random.Generator
) -> Measure:
    """A quadratic through values on the root's unit sphere, for gradients that are too noisy."""
    size = len(point)
    rows, columns = np.triu_indices(size)

    def measure(root: Matrix) -> tuple[Matrix, Vector]:
        offsets = rng.normal(size=(size * (size + 1) + 12, size))
        offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
        offsets[: 4 + len(offsets) // 8] = 0
        # Opposite points cancel the skew out of the curvature.
        ahead, behind = values(point + np.concatenate([offsets, -offsets]) @ root.T).reshape(2, -1)
        if not np.isfinite(ahead + behind).all():
            return np.full((size, size), np.nan), np.full(size, np.nan)
        design = np.column_stack([np.ones(len(offsets)), offsets[:, rows] * offsets[:, columns]])
        upper = np.zeros((size, size))
        upper[rows, columns] = np.linalg.lstsq(design, (ahead + behind) / 2)[0][1:]
        return -(upper + upper.T), np.linalg.lstsq(offsets, (ahead - behind) / 2)[0]

    return measure


def refine(measure: Measure, root: Matrix, precision: Vector, least: float = 0.01) -> Matrix:
    """A better square root of the inverse curvature, from measuring along this one's columns.

    `precision` is added to the curvature. It keeps a constrained parameter's flat direction within
    reason, as `least` does for any other.
    """
    found = measure(root)[0]
    if (failed := ~np.isfinite(found).all(axis=1)).any():
        return root * np.where(failed, 0.1, 1)
    # Absolute curvatures lead away from a saddle.
    curvatures, axes = np.linalg.eigh((found + found.T) / 2 + root.T * precision @ root)
    # A Hessian is symmetric, so the rest is error.
    floor = np.clip(np.linalg.norm(found - found.T, 2) / 2, least, 1)
    return root @ axes / np.sqrt(np.maximum(np.abs(curvatures), floor))


def _differences(
    gradients: Gradients, point: Vector, steps: Float[np.ndarray, "k p"]
) -> tuple[Float[np.ndarray, "k p"], Vector]:
    """Minus the Hessian times each of `steps`, and the mean of the gradients that were taken."""
    found = gradients(point + np.concatenate([-steps, steps])).astype(float)
    with np.errstate(all="ignore"):
        return (found[: len(steps)] - found[len(steps) :]) / 2, found.mean(axis=0)
