"""Ranks measured gradient estimators by their error at equal time, and explains the ranking."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import as_feynman_kac
from .._resampling.base import AbstractResampler
from .._resampling.projected import ProjectedResampler
from .._training.checks import is_biased
from .._training.likelihood import AbstractLikelihood
from .._training.panel import Panel, for_series
from .measurement import GradientRow

# An optimiser averages noise away over about this many steps, but keeps all of a bias.
_STEPS_AVERAGED = 16
_MOST_FAILED = 0.1

Rows = dict[str, GradientRow]


class Comparison(NamedTuple):
    rows: Rows
    best: str | None
    reference: str | None
    advice: list[str]


def compare(rows: Rows, num_keys: int, eligible: Collection[str]) -> Comparison:
    """Picks one of `eligible`. The other rows serve only to measure biases against."""
    unusable = {name: why for name in rows if (why := _why_unusable(name, rows[name], num_keys))}
    usable = {name: row for name, row in rows.items() if name not in unusable}
    flawed = {name: why for name in usable if (why := _flaw(name, usable, num_keys))}
    reference = _reference({n: row for n, row in usable.items() if n not in flawed}, num_keys)
    budget = _STEPS_AVERAGED * min(row.seconds for row in (usable or rows).values())
    rows = {n: _scored(row, rows.get(reference or ""), budget, num_keys) for n, row in rows.items()}
    ranked = [name for name in eligible if name in usable]
    ranked.sort(key=lambda name: (name in flawed, rows[name].error))
    advice = [_verdict(rows, ranked, reference, num_keys)]
    advice += [why for name, why in (unusable | flawed).items() if name in eligible]
    return Comparison(rows, ranked[0] if ranked else None, reference, advice)


def supplies_gradient(model: Model | Panel) -> bool:
    return as_feynman_kac(for_series(model, 0)).supplies_gradient


def is_consistent(model: Model | Panel, method: AbstractResampler | AbstractLikelihood) -> bool:
    by_model = isinstance(method, AbstractResampler) and supplies_gradient(model)
    return by_model or bool(method.has_consistent_gradient)


def _is_consistent(row: GradientRow) -> bool:
    return is_consistent(row.model, row.resampler)


def _why_unusable(name: str, row: GradientRow, num_keys: int) -> str | None:
    if row.exploding:
        return (
            f"The gradients of {name!r} are exploding: their std is {row.std:.3g}, and the "
            f"worst key is {row.tail:.3g} times as far out as the usual one. Do not train with it."
        )
    if row.num_failed > _MOST_FAILED * num_keys:
        return f"{name!r} gave no finite gradient for {row.num_failed} of {num_keys} keys."
    if not any(mean.any() for mean in row.mean.values()):
        return (
            f"The gradient of {name!r} is exactly 0. If a `dsmc.Simulator` makes discrete draws, "
            "have it return their log-probability."
        )
    return None


def _flaw(name: str, rows: Rows, num_keys: int) -> str | None:
    """A fault that the other estimators reveal, and that low noise does not make up for."""
    row = rows[name]
    for other, one in rows.items():
        if missed := [x for x, mean in one.mean.items() if mean.any() and not row.mean[x].any()]:
            return f"{name!r} gives {missed[0]!r} no gradient, though {other!r} does."
    for other, one in rows.items():
        if one.resampler.has_unbiased_likelihood and not row.resampler.has_unbiased_likelihood:
            bias = row.log_likelihood - one.log_likelihood
            error = math.hypot(row.likelihood_std, one.likelihood_std) / math.sqrt(num_keys)
            if is_biased(bias, error, one.likelihood_std):
                return f"The log-likelihood of {name!r} is off by {bias:.3g} against {other!r}."
    return None


def _reference(rows: Rows, num_keys: int) -> str | None:
    """The most trusted estimator, or a less noisy one that agrees with it or filters better."""
    # Where no density is known, the consistent estimators are often too noisy to show a discount's
    # bias. The projected one is not, and its own bias is small unless they show otherwise.
    is_trusted = lambda row: _is_consistent(row) or isinstance(row.resampler, ProjectedResampler)
    trusted = [name for name, row in rows.items() if is_trusted(row)]
    trusted.sort(key=lambda name: _assumptions(rows[name]))
    reference = trusted[0] if trusted else None
    for name in trusted[1:]:
        old, new = rows[reference or name], rows[name]
        agrees = _distance(old, new) < 3 * _standard_error(old, new, num_keys)
        if (agrees or _filters_better(new, old, num_keys)) and new.clipped_std < old.clipped_std:
            reference = name
    return reference


def _filters_better(one: GradientRow, other: GradientRow, num_keys: int) -> bool:
    """At a finite N, a consistent gradient's bias shrinks with the log-likelihood's variance."""
    error = math.hypot(one.likelihood_std, other.likelihood_std) / math.sqrt(num_keys)
    # A filter that misses a mode is steady too, but its likelihood is too low.
    too_low = one.log_likelihood < other.log_likelihood - 3 * error
    return _is_consistent(one) and one.likelihood_std < other.likelihood_std / 3 and not too_low


def _assumptions(row: GradientRow) -> tuple[bool, ...]:
    return (
        not getattr(row.resampler, "is_exact", False),
        not supplies_gradient(row.model),
        not getattr(row.resampler, "copies_particles", False),
        not _is_consistent(row),
    )


def _scored(
    row: GradientRow, reference: GradientRow | None, budget: float, num_keys: int
) -> GradientRow:
    """With its bias, and the error of the mean of as many gradients as take `budget` seconds."""
    bias, squared = math.nan, 0.0
    if reference is not None:
        bias = _distance(row, reference)
        # Noise in the distance counts against an estimator only if it is known to be biased.
        noise = _standard_error(row, reference, num_keys) if _is_consistent(row) else 0
        squared = max(bias**2 - noise**2, 0)
    variance = row.clipped_std**2 * row.seconds / budget
    return row._replace(bias=bias, error=math.sqrt(squared + variance))


def _distance(one: GradientRow, other: GradientRow) -> float:
    return float(np.linalg.norm(one.clipped_mean - other.clipped_mean))


def _standard_error(one: GradientRow, other: GradientRow, num_keys: int) -> float:
    return math.hypot(one.clipped_std, other.clipped_std) / math.sqrt(num_keys)


def _verdict(rows: Rows, ranked: list[str], reference: str | None, num_keys: int) -> str:
    if not ranked:
        return (
            "None of these estimators is usable. Try `dsmc.Marginal(model)` if the transition has "
            "a density, a `gradient_discount` below 1, or short windows of the series."
        )
    best, row = ranked[0], rows[ranked[0]]
    norm, noise = np.linalg.norm(row.clipped_mean), row.clipped_std
    sentences = [f"Use {best!r}. Its gradient has a norm of {norm:.3g}, and noise of {noise:.3g}."]
    if others := ", ".join(f"{rows[name].error:.3g} for {name!r}" for name in ranked[1:]):
        sentences.append(f"At equal time its error is {row.error:.3g}, against {others}.")
    if reference is None:
        sentences.append("It is biased, and no consistent estimator ran well enough to measure it.")
    elif best != reference:
        error = _standard_error(row, rows[reference], num_keys)
        sentences.append(f"Its bias against {reference!r} is {row.bias:.3g} ± {error:.2g}.")
    if not _is_consistent(row):
        which = "the small bias that it may have" if best == reference else "that bias"
        sentences.append(f"More particles will not remove {which}.")
    if row.std > 2 * noise:
        sentences.append("A few keys give outliers, so clip the gradient.")
    if noise > norm:
        sentences.append("Unless this is near a maximum, raise `num_particles` or `num_keys`.")
    return " ".join(sentences)
