"""Looks for the faults that would let a fit finish with a wrong answer."""

import dataclasses

import numpy as np

from .._feynman_kac.base import supplies_gradient
from .._resampling.classical import AbstractDiscreteResampler
from .bias import NEGLIGIBLE, bias_warning
from .objective import Objective, fresh_steps
from .parameters import Free
from .result import BiasedLikelihoodWarning, ZeroGradientWarning

_FIRST_LOOK, _NUM_KEYS = 4, 20
_MOST_TRIED = 8


def biased_gradient(objective: Objective, free: Free) -> str | None:
    """Why the gradient misses part of the likelihood's, if the resampler passes none on."""
    if (
        isinstance(objective.resampler, AbstractDiscreteResampler)
        and not objective.likelihood.has_consistent_gradient
        and not supplies_gradient(objective.model(free))
    ):
        return (
            f"The gradient through `{type(objective.resampler).__name__}` is biased, and the "
            "result would be too. Keep the default resampler, or pass `dsmc.Marginal(model)`."
        )
    return None


def check_likelihood(objective: Objective, free: Free) -> BiasedLikelihoodWarning | None:
    """Runs the filter with a copying resampler too, on the same batches."""
    if objective.resampler is None or objective.resampler.has_unbiased_likelihood:
        return None
    if objective.num_particles == 1 or getattr(objective.likelihood, "ess_threshold", 1) == 0:
        return None
    other = dataclasses.replace(objective, likelihood=objective.likelihood._copying())
    penalty, own, copying = objective.penalty_at(free), [], []
    for step in fresh_steps(_NUM_KEYS):
        # The gradient's program is already compiled, and the value's alone is not.
        own.append(penalty - float(np.asarray(objective.value_and_grad(free, step)[0])))
        copying.append(-float(np.asarray(other.value(free, step)[0])))
        if len(own) == _FIRST_LOOK and abs(sum(own) - sum(copying)) < len(own) * NEGLIGIBLE / 2:
            return None
    return bias_warning(np.array(own), np.array(copying))


def explain_zero_gradient(
    objective: Objective, free: Free, masks: dict[str, np.ndarray]
) -> ZeroGradientWarning | None:
    """Moves the masked elements at a fixed key, to see if the loss or its gradient responds."""
    (step,) = fresh_steps(1)
    loss = np.asarray(objective.value_and_grad(free, step)[0])
    names = sorted(masks, key=lambda name: not masks[name].all())
    found, unexplained = [], [name for name in names[_MOST_TRIED:] if masks[name].all()]
    causes: dict[tuple[str, str], list[str]] = {}
    for name in names[:_MOST_TRIED]:
        mask, shift = masks[name], np.asarray(0.7 * masks[name], free[name].dtype)
        moved, grad, _ = objective.value_and_grad(free | {name: free[name] + shift}, step)
        if (np.abs(np.asarray(grad[name])[mask]) > 0).any():
            cause = _STATIONARY
        else:
            cause = _UNUSED if np.asarray(moved) == loss else _NOT_DIFFERENTIABLE
        # Part of an array is often idle by design, as a covariance's upper triangle is.
        if mask.all() or (cause is _NOT_DIFFERENTIABLE and np.isfinite(moved)):
            found.append(name)
            causes.setdefault(cause, []).append(("" if mask.all() else "part of ") + repr(name))
    if not found:
        return None
    sentences = [
        f"The gradient of {', '.join(named)} has been exactly 0 at every step: {why}."
        for (why, _), named in causes.items()
    ]
    if unexplained:
        sentences.append(f"So has that of {', '.join(map(repr, unexplained))}.")
    warning = ZeroGradientWarning(" ".join(sentences), " ".join(advice for _, advice in causes))
    warning.names = (*found, *unexplained)
    return warning


_STATIONARY = (
    "the likelihood is flat at the starting value, though not elsewhere",
    "Unless that value is the maximum, start from another.",
)
_UNUSED = (
    "the likelihood of these data does not depend on it",
    "Use it in the model, or name it in `frozen`.",
)
_NOT_DIFFERENTIABLE = (
    "it acts only through something with no derivative, such as a discrete draw, a rounding or a "
    "comparison",
    "Draw from a distribution that has a `log_prob`, or have the `dsmc.Simulator` return the "
    "log-probability of its discrete draws. `dsmc.Marginal` does not train a proposal.",
)
