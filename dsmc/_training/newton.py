"""Newton's method for an exact loss of a few parameters. It runs in NumPy, and compiles nothing."""

from collections.abc import Callable, Collection

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .parameters import Free

_Vector = Float[np.ndarray, " n"]
# In nats. A step that promises less moves no parameter by more than 0.02 of a standard error.
_TOLERANCE = 2e-4
# A constrained parameter is held as a logarithm or the like, where the loss is far from quadratic.
_LONGEST_STEP = 2.0
_LONGEST_PROBE = 0.05


def newton_step(
    evaluate: Callable[[Free], tuple[Float[ArrayLike, ""], Free]],
    free: Free,
    loss: Float[ArrayLike, ""],
    grad: Free,
    constrained: Collection[str],
) -> Free | None:
    """Parameters with a lower loss, or `None` if these are at a minimum.

    `evaluate` gives the loss and its gradient. A step calls it about once for each parameter.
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

    def measure(step: _Vector) -> tuple[_Vector, _Vector]:
        """The step that is left after rounding, and the change in the gradient."""
        there = moved(step)
        return flatten(there) - start, flatten(evaluate(there)[1]) - slope

    probed = [_probe(measure, start, i, bounded[i]) for i in range(len(start))]
    units, changes = map(np.array, zip(*probed, strict=True))
    # In units of the probes the problem is well scaled, whatever the parameters' own units.
    hessian = changes * units
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    pull = -(slope * units) @ axes
    # Absolute curvatures lead away from a saddle. Damping shortens the step, flat directions first.
    for damping in 10.0 ** np.arange(-7, 30, 0.5):
        along = pull / (np.abs(curvatures) + damping)
        step = units * (axes @ along)
        if np.abs(step[bounded]).max(initial=0) > _LONGEST_STEP:
            continue
        if pull @ along / 2 < max(_TOLERANCE, np.spacing(np.abs(loss))):
            break
        if np.asarray(evaluate(trial := moved(step))[0]) < loss:
            return trial
    return None


def _probe(
    measure: Callable[[_Vector], tuple[_Vector, _Vector]], start: _Vector, index: int, bounded: bool
) -> tuple[float, _Vector]:
    """A step of about a tenth of one parameter's standard error, and the gradient's change."""
    longest = _LONGEST_PROBE if bounded else np.inf
    length = _LONGEST_PROBE if bounded else 1e-3 * (abs(start[index]) or 1)
    found = 0.0, np.zeros_like(start)
    for _ in range(8):
        step, change = measure(length * (np.arange(len(start)) == index))
        if not np.isfinite(change).all():
            length /= -30
            continue
        if step[index]:
            found = float(step[index]), change
        rise = abs(step[index] * change[index])
        if rise < 0.5 and (rise > 1e-3 or abs(length) >= longest):
            break
        length = np.clip(length * min(0.1 / np.sqrt(rise + 1e-30), 1e3), -longest, longest)
    return found
