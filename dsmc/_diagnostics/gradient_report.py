"""Compares gradient estimators by their draws, and says which to use."""

import dataclasses
import math
import textwrap
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._feynman_kac.base import Model
from .._resampling.base import AbstractResampler

# An optimiser averages noise away over about this many steps, but keeps all of a bias.
_STEPS_AVERAGED = 16
_MOST_COMPONENTS = 8
_MOST_FAILED = 0.1


class GradientRow(NamedTuple):
    """One estimator's line in a [`dsmc.GradientReport`][], which describes the fields."""

    model: Model
    resampler: AbstractResampler
    log_likelihood: float
    likelihood_spread: float
    mean: dict[str, Float[np.ndarray, "..."]]
    spread: float
    clipped_mean: Float[np.ndarray, " parameters"]
    clipped_spread: float
    tail: float
    exploding: bool
    num_failed: int
    seconds: float
    bias: float = math.nan
    # The tuple keeps its released field names.
    likelihood_std = property(lambda self: self.likelihood_spread)
    std = property(lambda self: self.spread)
    clipped_std = property(lambda self: self.clipped_spread)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GradientReport:
    """What [`dsmc.diagnose_gradients`][] returns. Print it for a table and advice.

    Gradients are of the log-likelihood, in the unconstrained parameters that [`dsmc.fit`][] trains.

    **Attributes:**

    - `recommended`: the name of the estimator to use, or `None` if none is usable.
    - `model`, `resampler`: that estimator, to pass to [`dsmc.fit`][].
    - `exploding`: the names of the estimators whose gradients explode.
    - `advice`: all of that in words.
    - `reference`: the consistent estimator that biases were measured against, or `None`.
    - `not_applicable`: why each estimator that was left out cannot run on this model.
    - `rows`: for each name, a named tuple of its `model`, its `resampler`, and the table's figures:
        `log_likelihood`, `likelihood_std`, `mean` (by parameter), `std`, `clipped_mean`,
        `clipped_std`, `tail`, `bias`, `exploding`, `num_failed` and `seconds`. Each `std` is also
        there under its older name, `spread`.
    """

    rows: dict[str, GradientRow]
    recommended: str | None
    reference: str | None
    not_applicable: dict[str, str]
    advice: str

    @property
    def exploding(self) -> tuple[str, ...]:
        return tuple(name for name, row in self.rows.items() if row.exploding)

    @property
    def model(self) -> Model:
        return self._chosen().model

    @property
    def resampler(self) -> AbstractResampler:
        return self._chosen().resampler

    def _chosen(self) -> GradientRow:
        if self.recommended is None:
            raise ValueError(self.advice)
        return self.rows[self.recommended]

    def __repr__(self) -> str:
        columns = {name: _cells(row) for name, row in self.rows.items()}
        labels = list(next(iter(columns.values())))
        lines = [["", *columns], *([x, *(cells[x] for cells in columns.values())] for x in labels)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in lines
        ]
        advice = [textwrap.fill(line, 88) for line in self.advice.splitlines()]
        return "\n".join([*table, "", *advice])


def compare(
    rows: dict[str, GradientRow],
    shown: list[str],
    consistent: list[str],
    not_applicable: dict[str, str],
    num_keys: int,
) -> GradientReport:
    """`consistent` names the estimators that converge to the true gradient, most trusted first."""
    usable = [
        n for n, r in rows.items() if not r.exploding and r.num_failed <= _MOST_FAILED * num_keys
    ]
    reference = _reference(rows, [name for name in consistent if name in usable], num_keys)
    if reference is not None:
        rows = {n: row._replace(bias=_distance(row, rows[reference])) for n, row in rows.items()}

    def error(name: str) -> float:
        row = rows[name]
        return math.hypot(np.nan_to_num(row.bias), row.clipped_std / math.sqrt(_STEPS_AVERAGED))

    best = min((name for name in shown if name in usable), key=error, default=None)
    lines = [_verdict(rows, best, reference, best in consistent, num_keys)]
    lines += [_warning(name, rows[name], num_keys) for name in shown if name not in usable]
    lines += [f"{name!r} does not apply. {why}" for name, why in not_applicable.items()]
    rows = {name: rows[name] for name in shown}
    return GradientReport(rows, best, reference, not_applicable, "\n".join(lines))


def _distance(one: GradientRow, other: GradientRow) -> float:
    return float(np.linalg.norm(one.clipped_mean - other.clipped_mean))


def _reference(rows: dict[str, GradientRow], trusted: list[str], num_keys: int) -> str | None:
    """The most trusted estimator, or a steadier one that agrees with it."""
    reference = trusted[0] if trusted else None
    for name in trusted[1:]:
        old, new = rows[reference or name], rows[name]
        standard_error = math.hypot(old.clipped_std, new.clipped_std) / math.sqrt(num_keys)
        if new.clipped_std < old.clipped_std and _distance(old, new) < 3 * standard_error:
            reference = name
    return reference


def _verdict(
    rows: dict[str, GradientRow],
    best: str | None,
    reference: str | None,
    consistent: bool,
    num_keys: int,
) -> str:
    if best is None:
        return (
            "None of these estimators is usable. Try `dsmc.Marginal(model)` if the transition has "
            "a density, a `gradient_discount` below 1, or short windows of the series."
        )
    row = rows[best]
    norm, noise = np.linalg.norm(row.clipped_mean), row.clipped_std
    sentences = [f"Use {best!r}. Its gradient has a norm of {norm:.3g}, and noise of {noise:.3g}."]
    if reference is None:
        sentences.append("It is biased, and no consistent estimator ran well enough to measure it.")
    elif best != reference:
        error = rows[reference].clipped_std / math.sqrt(num_keys)
        sentences.append(f"Its bias against {reference!r} is {row.bias:.3g} ± {error:.2g}.")
    if not consistent:
        sentences.append("More particles will not remove that bias.")
    if row.std > 2 * noise:
        sentences.append("A few keys give outliers, so clip the gradient.")
    if noise > norm:
        sentences.append("Unless this is near a maximum, raise `num_particles` or `num_keys`.")
    return " ".join(sentences)


def _warning(name: str, row: GradientRow, num_keys: int) -> str:
    if row.exploding:
        return (
            f"The gradients of {name!r} are exploding: their std is {row.std:.3g}, and the "
            f"worst key is {row.tail:.3g} times as far out as the usual one. Do not train with it."
        )
    return f"{name!r} gave no finite gradient for {row.num_failed} of {num_keys} keys."


def _cells(row: GradientRow) -> dict[str, str]:
    figures = {"likelihood std": row.likelihood_std}
    if len(row.clipped_mean) <= _MOST_COMPONENTS:
        for name, mean in row.mean.items():
            figures |= {f"mean gradient: {name}{list(i) or ''}": x for i, x in np.ndenumerate(mean)}
    else:
        figures["norm of the mean gradient"] = math.hypot(*map(np.linalg.norm, row.mean.values()))
    figures |= {"gradient std": row.std, "the same, clipped": row.clipped_std}
    figures |= {"gradient tail": row.tail, "bias": row.bias}
    return {
        "log-likelihood": f"{row.log_likelihood:.2f}",
        **{label: f"{figure:.3g}" for label, figure in figures.items()},
        "exploding": "yes" if row.exploding else "no",
        "failed keys": str(row.num_failed),
        "time (ms)": f"{1000 * row.seconds:.1f}",
    }
