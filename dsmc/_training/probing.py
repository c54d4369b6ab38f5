"""Finite differences, with steps that suit each parameter's own scale."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " p"]
_MOST_ROUNDS = 8


def probe_axes(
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
        done = (found < high) & ((found > low) | (np.abs(steps[axes]) >= longest[axes]))
        # The other side may be within the parameter's range.
        steps[axes] *= np.where(finite, factors, -1 / 30)
        steps, axes = np.clip(steps, -longest, longest), axes[~done]
        if not len(axes):
            break
    return kept, bends


def central_differences(
    gradients: Callable[[Float[np.ndarray, "n p"]], Float[np.ndarray, "n p"]],
    point: Vector,
    steps: Float[np.ndarray, "k p"],
) -> tuple[Float[np.ndarray, "k p"], Vector]:
    """Minus the Hessian times each of `steps`, and the mean of the gradients that were taken."""
    found = gradients(point + np.concatenate([-steps, steps])).astype(float)
    with np.errstate(all="ignore"):
        return (found[: len(steps)] - found[len(steps) :]) / 2, found.mean(axis=0)
