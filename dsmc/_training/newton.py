"""Newton's method for an exact loss. It runs in NumPy, and compiles nothing."""

from collections.abc import Callable, Collection

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .parameters import Free
from .probing import probe_axes
from .quasi_newton import quasi_newton_step

_Vector = Float[np.ndarray, " n"]
# In nats. A step that promises less moves no parameter by more than 0.03 of a standard error.
_TOLERANCE = 1e-3
# A constrained parameter is held as a logarithm or the like, where the loss is far from quadratic.
_LONGEST_STEP = 2.0
_LONGEST_PROBE = 0.01
# Numbers of parameters. The Hessian costs a gradient or more for each.
_MOST_FOR_EVERY_STEP, _MOST_FOR_LAST_STEPS = 32, 128


def newton_step(
    evaluate: Callable[[Free], tuple[Float[ArrayLike, ""], Free]],
    free: Free,
    loss: Float[ArrayLike, ""],
    grad: Free,
    constrained: Collection[str],
) -> Free | None:
    """Parameters with a lower loss, or `None` if these are at a minimum.

    `evaluate` gives the loss and its gradient. A step measures the Hessian by differences, then
    follows it with BFGS updates, in a few calls for each parameter. With many parameters, it is a
    run of L-BFGS instead, and Newton's method only finishes the fit if that is affordable.
    """
    flatten = lambda tree: np.concatenate([np.asarray(tree[name], float).ravel() for name in free])
    start, slope, loss = flatten(free), flatten(grad), np.asarray(loss)
    bounded = flatten({name: np.full(x.shape, name in constrained) for name, x in free.items()}) > 0

    def moved(step: _Vector) -> Free:
        parts = np.split(start + step, np.cumsum([x.size for x in free.values()])[:-1])
        pairs = zip(free.items(), parts, strict=True)
        return jax.device_put(
            {name: new.reshape(x.shape).astype(x.dtype) for (name, x), new in pairs}
        )

    if len(start) > _MOST_FOR_EVERY_STEP:

        def at(step: _Vector) -> tuple[float, _Vector]:
            value, grad = evaluate(moved(step))
            return float(np.asarray(value)), flatten(grad)

        arrays = np.repeat(np.arange(len(free)), [x.size for x in free.values()])
        step, new_loss = quasi_newton_step(at, start, float(loss), slope, arrays, bounded)
        if loss - new_loss > _TOLERANCE * len(start) / 4:
            return moved(step)
        if len(start) > _MOST_FOR_LAST_STEPS:
            return None

    units, changes = np.zeros(len(start)), np.zeros((len(start),) * 2)

    def bend(axis: int, length: float) -> float:
        """Keeps the step that is left after rounding, and the change in the gradient."""
        there = moved(length * (np.arange(len(start)) == axis))
        step, change = (flatten(there) - start)[axis], flatten(evaluate(there)[1]) - slope
        if not np.isfinite(change).all():
            return np.nan
        if step:
            units[axis], changes[axis] = step, change
        return step * change[axis]

    # Steps of about a tenth of each parameter's standard error.
    first = np.where(bounded, _LONGEST_PROBE, 1e-3 * np.where(start == 0, 1, np.abs(start)))
    longest, each = np.where(bounded, _LONGEST_PROBE, np.inf), np.vectorize(bend, [float])
    probe_axes(each, first, longest, wanted=(1e-3, 0.5), most_growth=1e3)
    # In units of the probes the problem is well scaled, whatever the parameters' own units.
    hessian, slope = changes * units, slope * units
    # Absolute curvatures lead away from a saddle.
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    hessian = axes * np.abs(curvatures) @ axes.T
    best, here, fraction, sizes = None, np.zeros_like(start), 1.0, np.abs(units) * bounded
    for _ in range(3 * len(start) + 10):
        step = fraction * _direction(hessian, slope, sizes)
        if -slope @ step < max(_TOLERANCE, np.spacing(np.abs(loss))):
            break
        new_loss, new_grad = evaluate(trial := moved(units * (here + step)))
        change, expected = flatten(new_grad) * units - slope, hessian @ step
        if not (np.asarray(new_loss) < loss and np.isfinite(change).all()):
            fraction /= 4
            continue
        best, here, loss, slope = trial, here + step, np.asarray(new_loss), slope + change
        fraction = min(4 * fraction, 1)
        if np.abs(here * sizes).max() > _LONGEST_STEP / 2:
            break
        if change @ step > 0 and expected @ step > 0:
            hessian += np.outer(change, change) / (change @ step)
            hessian -= np.outer(expected, expected) / (expected @ step)
    if best is None:
        # The loss is flat in the logarithm of a variance that is far too small, so look further.
        for i in np.flatnonzero(bounded & (np.abs(np.diag(changes)) < 0.1 * _LONGEST_PROBE)):
            for length in 2, 4, 8, 16:
                trial = moved(-np.sign(slope[i] * units[i]) * length * (np.arange(len(start)) == i))
                if (new_loss := np.asarray(evaluate(trial)[0])) < loss - 10 * _TOLERANCE:
                    best, loss = trial, new_loss
    return best


def _direction(hessian: Float[np.ndarray, "n n"], slope: _Vector, sizes: _Vector) -> _Vector:
    """Newton's, damped until no element times its size is too long. Flat directions give first."""
    curvatures, axes = np.linalg.eigh(hessian)
    dampings = 10.0 ** np.arange(-9, 30, 0.25)[:, None]
    steps = -(slope @ axes) / (np.abs(curvatures) + dampings) @ axes.T
    return steps[np.argmax(np.abs(steps * sizes).max(axis=1) <= _LONGEST_STEP)]
