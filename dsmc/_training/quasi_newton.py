"""L-BFGS for an exact loss of many parameters, where Newton's Hessian would cost too much."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize

from .probing import probe_axes

_Vector = Float[np.ndarray, " n"]
# A step keeps nothing from the one before, so that a checkpoint needs no more than the parameters.
_ITERATIONS = 30
# A constrained parameter is held as a logarithm or the like, where the loss is far from quadratic.
_LONGEST_STEP = 4.0


def quasi_newton_step(
    evaluate: Callable[[_Vector], tuple[float, _Vector]],
    start: _Vector,
    loss: float,
    slope: _Vector,
    arrays: Int[np.ndarray, " n"],
    bounded: Bool[np.ndarray, " n"],
) -> tuple[_Vector, float]:
    """The best move from `start` that it finds, and the loss there.

    `evaluate` takes a move. `arrays` numbers each element by the array that it belongs to.
    """
    units, best = _units(evaluate, start, slope, arrays, bounded), (np.zeros_like(start), loss)

    def scaled(x: _Vector) -> tuple[float, _Vector]:
        nonlocal best
        value, grad = evaluate(units * x) if x.any() else (loss, slope)
        if not (np.isfinite(value) and np.isfinite(grad).all()):
            # A wall, from which the line search steps back.
            return loss + 1 + abs(float(slope * units @ x)), np.zeros_like(x)
        best = (units * x, value) if value < best[1] else best
        return value, grad * units

    limits = np.where(bounded, _LONGEST_STEP / units, np.inf)
    options = {"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "maxls": 8, "ftol": 0}
    bounds = optimize.Bounds(-limits, limits)  # pyright: ignore[reportArgumentType]
    optimize.minimize(scaled, best[0], jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def _units(
    evaluate: Callable[[_Vector], tuple[float, _Vector]],
    start: _Vector,
    slope: _Vector,
    arrays: Int[np.ndarray, " n"],
    bounded: Bool[np.ndarray, " n"],
) -> _Vector:
    """About one standard error of an element of each array, from its curvature at random."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(start))
    members = arrays == np.unique(arrays)[:, None]
    counts = np.maximum(members @ (slope != 0).astype(float), 1)

    def bend(index: int, length: float) -> float:
        move = length * signs * members[index]
        return move @ (evaluate(move)[1] - slope) / counts[index]

    sizes = np.sqrt(members @ start**2 / members.sum(axis=1))
    is_bounded = (members & bounded).any(axis=1)
    first = np.where(is_bounded, 0.01, 1e-3 * np.where(sizes > 0, sizes, 1))
    longest, each = np.where(is_bounded, 0.01, np.inf), np.vectorize(bend, [float])
    lengths, bends = probe_axes(each, first, longest, wanted=(1e-4, 0.5), most_growth=1e3)
    return (np.abs(lengths) / np.sqrt(np.fmax(bends, 1e-4))) @ members
