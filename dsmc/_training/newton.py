"""Minimises an exact loss by SciPy's L-BFGS, in coordinates where its curvature is about 1."""

from collections.abc import Callable, Collection

import jax
import numpy as np
import scipy  # Its parts are slow to import, and load on first use.
from jaxtyping import ArrayLike, Float

from .curvature import Vector, by_gradients, first_steps, probe_gradients, refine
from .parameters import Free

# In nats. A step that gains less moves no parameter by more than 0.05 of a standard error.
_TOLERANCE = 1e-3
# A constrained parameter is held as a logarithm or the like, where the loss is far from quadratic.
_LONGEST_STEP = 4.0
# Numbers of parameters. The Hessian costs several gradients for each.
_MOST_FOR_EVERY_STEP, _MOST_FOR_LAST_STEPS = 32, 128
# A step keeps nothing from the one before, so that a checkpoint needs no more than the parameters.
_LBFGS = {"maxiter": 30, "maxcor": 30, "maxls": 10, "ftol": 0, "gtol": 3e-3}


def newton_step(
    evaluate: Callable[[Free], tuple[Float[ArrayLike, ""], Free]],
    free: Free,
    loss: Float[ArrayLike, ""],
    grad: Free,
    constrained: Collection[str],
) -> Free | None:
    """Parameters with a lower loss, or `None` if these are at a minimum.

    `evaluate` gives the loss and its gradient. With few parameters the coordinates come from the
    Hessian, so L-BFGS starts along Newton's step. With many, each array only gets its own scale.
    """
    flatten = lambda tree: np.concatenate([np.asarray(tree[name], float).ravel() for name in free])
    start, slope, sizes = flatten(free), flatten(grad), [x.size for x in free.values()]
    bounded = np.repeat([name in constrained for name in free], sizes)
    steps, best = first_steps(start, bounded), (float(np.asarray(loss)), start)
    rounding = float(np.spacing(np.abs(np.asarray(loss))))
    enough = best[0] - max(_TOLERANCE, rounding)

    def unflatten(point: Vector) -> Free:
        pairs = zip(free.items(), np.split(point, np.cumsum(sizes)[:-1]), strict=True)
        return jax.device_put({k: new.reshape(x.shape).astype(x.dtype) for (k, x), new in pairs})

    def at(point: Vector) -> tuple[float, Vector]:
        with np.errstate(over="ignore"):
            value, grad = evaluate(unflatten(point))
        return float(np.asarray(value)), flatten(grad)

    def descend(root: np.ndarray | scipy.sparse.dia_array) -> None:
        # L-BFGS first tries a move of length 1, so that is made Newton's, or the longest allowed.
        newton = root @ (root.T @ slope) / blur
        reach = np.linalg.norm(root.T @ slope) / blur / max(np.abs(newton * bounded).max() / 2, 1)
        root = root * max(reach, 1)

        def scaled(x: Vector) -> tuple[float, Vector]:
            nonlocal best
            move = root @ x
            value, grad = at(start + move) if x.any() else (float(np.asarray(loss)), slope)
            if not np.isfinite(value + grad.sum()) or np.abs(move * bounded).max() > _LONGEST_STEP:
                # A wall, from which the line search steps back.
                return enough + 1 + abs(float(slope @ move)), np.zeros_like(x)
            best = (value, start + move) if value < best[0] else best
            return value, root.T @ grad

        scipy.optimize.minimize(
            scaled, np.zeros_like(start), jac=True, method="L-BFGS-B", options=_LBFGS
        )

    # Far from the minimum, a probe of half a standard deviation would be lost in rounding.
    blur = max(1e3 * rounding, 1)
    gradients = lambda points: -np.array([at(point)[1] for point in points]) / blur
    if len(start) > _MOST_FOR_EVERY_STEP:
        # One move of random signs measures the mean curvature of a whole array.
        members = np.repeat(np.eye(len(sizes)), sizes, axis=1)
        steps = members @ steps / np.maximum(sizes, 1) @ members
        moves = members * steps * np.random.default_rng(0).choice([-0.1, 0.1], len(start))
        lengths, bends = probe_gradients(gradients, start, moves, bounded, 1e3)
        units = lengths * np.sqrt(np.maximum(members @ (slope != 0), 1) / np.fmax(bends, 0.01))
        descend(scipy.sparse.diags_array(units @ np.abs(moves)))
        if best[0] < enough - _TOLERANCE * len(start) / 4:
            return unflatten(best[1])
        if len(start) > _MOST_FOR_LAST_STEPS:
            return None
    lengths, bends = probe_gradients(gradients, start, np.diag(steps), bounded, 1e3)
    root = np.diag(lengths * steps * ((bends > 0) | (slope != 0)))
    for _ in range(2):
        root = refine(by_gradients(gradients, start), root, bounded.astype(float))
    descend(root)
    # The loss is flat in the logarithm of a variance that is far too small, so look further.
    for axis in np.flatnonzero(bounded & (bends < 0.05) & (best[0] >= enough)):
        for length in 2, 4, 8, 16, 24, 32, 48, -2, -4, -8, -16:
            trial = start + length * (np.arange(len(start)) == axis)
            if (value := at(trial)[0]) < min(best[0], enough - 10 * _TOLERANCE):
                best = value, trial
    return unflatten(best[1]) if best[0] < enough else None
