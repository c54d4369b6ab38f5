"""A log-likelihood's curvature from a quadratic through its values, where gradients are too noisy.

Only the value is needed, so it suits any model, and its noise falls steadily with more particles.
"""

import itertools
import math
from collections.abc import Callable

import jax.random as jr
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._training.probing import probe_axes
from .curvature import TARGET_ERROR, Curvature, monte_carlo_error

# From points, a number of particles and a key, to independent log-likelihoods.
Values = Callable[[Float[np.ndarray, "n p"], int, PRNGKeyArray], Float[np.ndarray, " n"]]
_Vector = Float[np.ndarray, " p"]
_Matrix = Float[np.ndarray, "p p"]

# The logarithm of an unbiased estimate is too low by half its variance, which must not bend it.
_WANTED_NOISE = 0.4
_MOST_GROWTH, _MOST_PARTICLES = 64, 2**16
_PILOT_RUNS, _MOST_ROUNDS = 16, 4
# A constrained parameter is on a scale like the logarithm's, where a longer step is not local.
_MAX_CONSTRAINED_STEP = 0.7


def fit_quadratics(
    values: Values,
    point: _Vector,
    constrained: Bool[np.ndarray, " p"],
    num_particles: int,
    num_repeats: int,
    key: PRNGKeyArray,
) -> tuple[Curvature, int]:
    """Independent fits, and the number of particles that they were made with."""
    keys, size = (jr.fold_in(key, i) for i in itertools.count()), len(point)
    rng = np.random.default_rng(np.asarray(jr.key_data(key)))
    at_centre = lambda count: values(np.tile(point, (_PILOT_RUNS, 1)), count, next(keys))
    most = max(min(_MOST_GROWTH * num_particles, _MOST_PARTICLES), num_particles)
    with np.errstate(invalid="ignore"):
        growth = np.nan_to_num(
            at_centre(num_particles).var(ddof=1) / _WANTED_NOISE**2, nan=_MOST_GROWTH
        )
    count = min(num_particles * 2 ** math.ceil(math.log2(max(growth, 1))), most)
    run = lambda offsets: values(point + offsets, count, next(keys))
    centre = at_centre(count).mean()

    def bend(axes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        offsets = np.eye(size)[axes] * steps[:, None]
        found = run(np.concatenate([offsets, -offsets] * 2)).reshape(4, -1)
        return np.maximum(2 * (centre - found.mean(axis=0)), 0)

    longest = np.where(constrained, _MAX_CONSTRAINED_STEP, np.inf)
    first = np.where(constrained, 0.2, 0.1 * np.where(point == 0, 1, np.abs(point)))
    steps, bends = probe_axes(bend, first, longest, (1.5, 8.0))
    # In standard errors: near enough for a quadratic, and far enough for it to stand out.
    radius = max(1.2, 0.6 * math.sqrt(size))
    limit = np.diag(constrained * (radius / _MAX_CONSTRAINED_STEP) ** 2)
    precision = np.diag(np.fmax(bends, 1) / steps**2)

    def repeat(root: _Matrix) -> Curvature:
        directions = rng.normal(size=(size * (size + 1) + 12, size))
        directions *= radius / np.linalg.norm(directions, axis=1, keepdims=True)
        directions[: 4 + len(directions) // 8] = 0
        offsets = directions @ root.T
        found = run(np.concatenate([offsets, -offsets])).reshape(2, -1)
        information, score = _regress(directions, *found)
        back = np.linalg.inv(root)
        return Curvature(back.T @ information @ back, back.T @ score)

    stack = lambda estimates: Curvature(*map(np.array, zip(*estimates, strict=True)))
    root = _root(precision, np.diag(np.abs(steps)), limit)
    for _ in range(2):  # these find the shape of the region to fit over
        pilot = stack([repeat(root), repeat(root)])
        if not np.isfinite(pilot.information).all():
            return pilot, count
        root = _root(pilot.information.mean(axis=0), root, limit)
    estimates = []
    for _ in range(_MOST_ROUNDS):
        estimates += [repeat(root) for _ in range(num_repeats)]
        if not monte_carlo_error(stack(estimates).information) > TARGET_ERROR:
            break
    return stack(estimates), count


def _regress(
    offsets: Float[np.ndarray, "n p"],
    ahead: Float[np.ndarray, " n"],
    behind: Float[np.ndarray, " n"],
) -> tuple[_Matrix, _Vector]:
    """Minus the Hessian, and the gradient. Opposite points cancel the skew out of the first."""
    size = offsets.shape[1]
    if not np.isfinite(ahead + behind).all():
        return np.full((size, size), np.nan), np.full(size, np.nan)
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(offsets)), offsets[:, rows] * offsets[:, columns]])
    upper = np.zeros((size, size))
    upper[rows, columns] = np.linalg.lstsq(design, (ahead + behind) / 2)[0][1:]
    return -(upper + upper.T), np.linalg.lstsq(offsets, (ahead - behind) / 2)[0]


def _root(information: _Matrix, last: _Matrix, limit: _Matrix) -> _Matrix:
    """Of the inverse. It is at most three times as long as the `last`, and within the `limit`."""
    curvatures, axes = np.linalg.eigh(last.T @ information @ last)
    root = last @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1 / 9))
    excess, axes = np.linalg.eigh(root.T @ limit @ root)
    return root @ axes / np.sqrt(np.maximum(excess, 1))
