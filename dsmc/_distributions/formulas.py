"""Elementwise formulas, evaluated in NumPy to tell a jump from a kink.

`where(x > 1, 0, x)` and `where(x > 0, x, 0.1 * x)` make the same kind of decision. Only their
values on the two sides of its edge show that the first jumps. Whatever is not elementwise is an
unknown, and gets random values, so the answer holds for any parameters.
"""

import dataclasses
import math
from collections.abc import Callable, Collection

import numpy as np
import scipy
from jaxtyping import Float

_ALIKE = "abs add ceil cos cosh exp expm1 floor log log1p sign sin sinh sqrt square tan tanh"
OPERATIONS: dict[str, Callable] = {name: getattr(np, name) for name in _ALIKE.split()} | {
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "pow": np.power, "integer_pow": np.power},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "is_finite": np.isfinite, "not": np.logical_not},
    **{"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor},
    **{"rem": np.fmod, "round": np.round, "trunc": np.trunc, "atan": np.arctan},
    # `scipy.special` is slow to import, and loads on first use.
    **{"logistic": lambda x: scipy.special.expit(x), "lgamma": lambda x: scipy.special.gammaln(x)},
    **{"erf": lambda x: scipy.special.erf(x), "erfc": lambda x: scipy.special.erfc(x)},
    "rsqrt": lambda x: x**-0.5,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}
COMPARISONS = "lt", "le", "gt", "ge"
DECISIONS = *COMPARISONS, "sign", "floor", "ceil", "round", "trunc", "rem"
# The operand at whose zero an operation is singular.
_POLES = {"div": 1, "log": 0, "sqrt": 0, "rsqrt": 0, "pow": 0, "integer_pow": 0, "lgamma": 0}
# How many operations from a decision are looked at. It bounds the work on a long formula.
REACH = 24
_ROWS, _POINTS, _ZOOMS = 24, 65, 9
_SIZES = np.logspace(-6, 9, _POINTS // 2)
_GRID = np.concatenate([-_SIZES[::-1], [0], _SIZES])

_Values = Float[np.ndarray, "rows _"]


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """One of `OPERATIONS`, a constant `value`, or else an unknown of this `kind` of dtype.

    An unknown that is not random is taken to be positive, as widths and rates are.
    """

    name: str = ""
    operands: tuple["Formula", ...] = ()
    value: float | None = None
    kind: str = "f"
    is_random: bool = False
    depth: int = 0


def does_jump(formula: Formula, decision: Formula, periods: Collection[float]) -> bool:
    """Whether `formula` jumps where `decision` changes, other than by one of the `periods`."""
    trial = _Trial(decision)
    with np.errstate(all="ignore"):
        # An edge that no random real value can cross has no probability near it.
        for unknown in (unknowns := trial.unknowns()):
            edges = trial.find_edges(unknown)
            if not np.isnan(edges).all():
                return trial.jumps_at(formula, unknown, edges, periods)
        # Two elements of one array are the same unknown, so a test between them never changes.
        return bool(unknowns) and trial.is_blind


class _Trial:
    """Each row holds other values of the unknowns, and one unknown varies along the columns."""

    def __init__(self, decision: Formula):
        self.decision, self.is_blind = decision, True
        self.rng, self.drawn = np.random.default_rng(0), {}

    def unknowns(self) -> list[Formula]:
        self._evaluate(self.decision, {})
        return [x for x in self.drawn if x.kind == "f" and x.is_random]

    def find_edges(self, unknown: Formula) -> _Values:
        """Two close points in each row, between which the decision changes. NaN if it does not."""
        rows, points = np.arange(_ROWS), np.tile(_GRID, (_ROWS, 1))
        found = np.zeros(_ROWS, bool)
        for _ in range(_ZOOMS):
            known = {unknown: points}
            outcome = self._evaluate(self.decision, known)
            first, *rest = (known[x] for x in self.decision.operands)
            gap = np.broadcast_to(np.abs(first - sum(rest)), points.shape)
            if self.decision.name == "rem":
                outcome = np.trunc(first / rest[0])
            self.is_blind &= bool(np.all(gap == gap[:, :1]))
            changes = np.abs(np.diff(np.broadcast_to(outcome, points.shape))) > 0
            changes &= ~np.isnan(np.diff(gap))
            # Large values would hide a small jump.
            priority = self.rng.uniform(0.1, 1, changes.shape) / (1 + np.abs(points[:, 1:]))
            found, cell = np.asarray(changes.any(axis=1)), np.argmax(changes * priority, axis=1)
            # A narrow window may lie between two points.
            nearest = np.clip(np.nan_to_num(gap, nan=np.inf).argmin(axis=1), 1, _POINTS - 2)
            low = points[rows, np.where(found, cell, nearest - 1)]
            high = points[rows, np.where(found, cell, nearest) + 1]
            points = np.linspace(low, high, _POINTS, axis=1)
        return np.where(found[:, None], points[:, [0, -1]], np.nan)

    def jumps_at(
        self, formula: Formula, unknown: Formula, edges: _Values, periods: Collection[float]
    ) -> bool:
        # The first two columns straddle the edge. The others lie a little further out.
        margin = np.array([-1, 1]) * 1e-12 * np.maximum(np.abs(edges), 1e-6)
        known = {unknown: np.hstack([edges + margin, edges + np.array([-0.01, 0.01])])}
        before, after, *_ = np.broadcast_to(self._evaluate(formula, known, True), (_ROWS, 4)).T
        size = np.minimum(np.abs(before), np.abs(after))
        jumps = (np.abs(after - before) > 1e-5 * (1 + size)) & ~np.isnan(edges[:, 0])
        for part, values in known.items():
            if part.name in _POLES and (operand := part.operands[_POLES[part.name]]) in known:
                # A decision beside a singularity only guards against it.
                near = np.abs(np.broadcast_to(known[operand], (_ROWS, 4)))
                is_singular = part.name != "integer_pow" or (part.operands[1].value or 0) < 0
                jumps &= ~(is_singular & (near[:, 2:] > 3 * near[:, :2]).any(axis=1))
            if part.kind == "f" and values.shape[1] > 1:
                for period in 2 * math.pi, 360, *periods:
                    jumps &= ~np.isclose(np.abs(values[:, 1] - values[:, 0]), period, 1e-6, 0)
        return bool(jumps.any())

    def _evaluate(
        self, formula: Formula, known: dict[Formula, _Values], at_edge: bool = False
    ) -> _Values:
        if formula in known:
            return known[formula]
        if formula.value is not None:
            values = np.full((_ROWS, 1), formula.value)
        elif not formula.name or REACH < formula.depth < self.decision.depth - REACH:
            values = self._draw(formula)
        else:
            operands = [self._evaluate(x, known, at_edge) for x in formula.operands]
            values = OPERATIONS[formula.name](*operands).astype(float)
            if at_edge and formula.name in ("and", "or"):
                # Random values would seldom meet every other condition, so those count as met.
                for x in operands:
                    values = (
                        np.where(x[:, :1] != x[:, 1:2], x, values) if x.shape[1] > 1 else values
                    )
        known[formula] = values
        return values

    def _draw(self, unknown: Formula) -> _Values:
        if unknown not in self.drawn:
            x, sign = self.rng.lognormal(0, 1.5, (_ROWS, 1)), self.rng.choice([-1, 1], (_ROWS, 1))
            real = x * sign if unknown.is_random else x
            self.drawn[unknown] = {"f": real, "b": (sign + 1) / 2}.get(unknown.kind, np.floor(x))
        return self.drawn[unknown]
