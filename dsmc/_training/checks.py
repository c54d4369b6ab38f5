"""Looks for the faults that would let a fit finish with a wrong answer."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._core.warnings import ConvergenceWarning
from .._feynman_kac.bootstrap import as_feynman_kac
from .._resampling.classical import AbstractDiscreteResampler
from .likelihood import copying
from .objective import Objective, fresh_steps
from .panel import for_series
from .parameters import Free, sampler_parameters
from .result import (
    BiasedLikelihoodWarning,
    ExplodingGradientWarning,
    FitWarning,
    ZeroGradientWarning,
)

# A log-likelihood that is off by less than this changes no conclusion.
_NEGLIGIBLE = 1.0
_FIRST_LOOK, _FEWEST_PAIRS, _NUM_KEYS = 4, 8, 20
_MOST_TRIED = 32
_NEIGHBOURS, _STRETCH = 7, 20

Draws = Float[np.ndarray, " n"]


def biased_gradient(objective: Objective, free: Free) -> str | None:
    """Why the gradient misses part of the likelihood's, if the resampler passes none on."""
    if (
        isinstance(objective.resampler, AbstractDiscreteResampler)
        and not objective.likelihood.has_consistent_gradient
        and not as_feynman_kac(objective.model(free)).supplies_gradient
    ):
        return (
            f"The gradient through `{type(objective.resampler).__name__}` is biased, and the "
            "result would be too. Keep the default resampler, or pass `dsmc.Marginal(model)`."
        )
    return None


def noise_warning(noise: float, most: float) -> ConvergenceWarning | None:
    message = (
        f"The filter's log-likelihood has a standard deviation of {noise:.3g}, so the result may "
        "be biased. Use more particles or a better proposal."
    )
    return ConvergenceWarning(message) if noise > most else None


def check_likelihood(objective: Objective, free: Free) -> BiasedLikelihoodWarning | None:
    """Runs the filter with a copying resampler too, on the same batches."""
    if objective.resampler is None or objective.resampler.has_unbiased_likelihood:
        return None
    if objective.num_particles == 1 or getattr(objective.likelihood, "ess_threshold", 1) == 0:
        return None
    other = dataclasses.replace(objective, likelihood=copying(objective.likelihood))
    own, copied = [], []
    for step in fresh_steps(_NUM_KEYS):
        # The gradient's program is already compiled, and the value's alone is not.
        own.append(-objective.attempt(free, step, gradient=True)[0])
        copied.append(-other.attempt(free, step, gradient=False)[0])
        if len(own) == _FIRST_LOOK and abs(sum(own) - sum(copied)) < len(own) * _NEGLIGIBLE / 2:
            return None
    return bias_warning(np.array(own), np.array(copied))


def is_biased(difference: float, standard_error: float, copying_std: float) -> bool:
    """Whether a log-likelihood's excess over a copying filter's is beyond Monte Carlo error."""
    # The log of an unbiased estimate is itself too low, by about half its variance, which is
    # known only roughly.
    allowance = copying_std**2 if difference > 0 else 0
    return abs(difference) > max(4 * standard_error + allowance, _NEGLIGIBLE)


def bias_warning(own: Draws, copied: Draws) -> BiasedLikelihoodWarning | None:
    """From pairs of log-likelihoods, one with the resampler in question and one with copying."""
    ran = np.isfinite(own) & np.isfinite(copied)
    if ran.sum() < _FEWEST_PAIRS:
        return None
    differences = own[ran] - copied[ran]
    bias, error = float(differences.mean()), float(differences.std(ddof=1) / math.sqrt(ran.sum()))
    if not is_biased(bias, error, float(copied[ran].std(ddof=1))):
        return None
    warning = BiasedLikelihoodWarning(
        f"The log-likelihood is biased: it differs by {bias:.3g} ± {error:.2g} from that of a "
        "resampler that copies particles. Moving particles does that if the state holds angles, "
        "whole numbers, bounded values or narrow modes, or if there are too few.",
        "Declare the model's `state_support`, use more particles, or keep the default resampler, "
        "whose likelihood is unbiased.",
    )
    warning.bias, warning.standard_error = bias, error
    return warning


def check_zero_gradient(
    objective: Objective, free: Free, masks: dict[str, np.ndarray]
) -> ZeroGradientWarning | None:
    """Moves the masked elements at a fixed key, and refuses any that a fit would wrongly leave."""
    if not (masks := {name: mask for name, mask in masks.items() if mask.any()}):
        return None
    at = lambda free: jax.device_get(objective.value_and_grad(free, *fresh_steps(1))[:2])
    # On a GPU, a loss may not repeat even itself. A change then proves nothing.
    (loss, first), again = at(free), at(free)[0]
    proposal, causes = sampler_parameters(for_series(objective.rebuild(free), 0)), {}
    for index, name in enumerate(sorted(masks, key=lambda name: not masks[name].all())):
        mask, x, cause = masks[name], np.asarray(free[name]), "it is not trained"
        # The long shifts cross a rounding, and one of them is likely to stay in the valid range.
        for shift in (0.05, 1.1, -1.1) if index < _MOST_TRIED and name not in proposal else ():
            there = (x + shift * mask * np.maximum(np.abs(x) / 10, 1)).astype(x.dtype)
            moved, grad = at(free | {name: free[name] * 0 + there})
            if shift == 0.05 and mask.all() and not first[name].any() and grad[name].sum() < 0:
                raise ValueError(
                    f"{name!r} starts where its gradient is exactly 0, but not at a maximum, so a "
                    "fit cannot leave. Start it from another value, or name it in `frozen`."
                )
            if (np.abs(np.asarray(grad[name])[mask]) > 0).any():
                cause = "the likelihood is flat at its start, though not elsewhere"
                break
            if np.isfinite(moved - loss) and moved != loss == again:
                raise ValueError(
                    f"{'' if mask.all() else 'Part of '}{name!r} acts only through something with "
                    "no derivative, such as a rounding, a comparison or a discrete draw, so no "
                    "gradient can move it. Use it smoothly or as a parameter of a distribution, "
                    "name it in `frozen`, or estimate it with `dsmc.iterated_filtering`."
                )
            cause = "the likelihood of these data does not depend on it"
        # Part of an array is often idle by design, as a covariance's upper triangle is.
        if mask.all():
            causes.setdefault(cause, []).append(name)
    sentences = [
        f"The gradient of {', '.join(map(repr, names))} has been exactly 0 at every step: {why}."
        for why, names in causes.items()
    ]
    advice = "Start it from another value, use it in the model, or name it in `frozen`."
    warning = ZeroGradientWarning(" ".join(sentences), advice)
    warning.names = tuple(name for names in causes.values() for name in names)
    return warning if causes else None


def check_explosion(history: list[np.ndarray]) -> ExplodingGradientWarning | None:
    losses, norms, _ = np.array(history[-40:]).T
    if not keeps_spiking(losses, norms):
        return None
    return ExplodingGradientWarning(
        f"The gradients are exploding: by step {len(history)} their norm has a median of "
        f"{np.nanmedian(norms):.3g} and a maximum of {np.nanmax(norms):.3g}, so the fit may not "
        "converge.",
        "`dsmc.diagnose_gradients` can find a steadier estimator, such as `dsmc.Marginal`.",
    )


def stranded(rows: Sequence[np.ndarray], loss: float, norm: float) -> str | None:
    """Why the last update must be undone, if it led to a high plateau with no slope to leave by."""
    recent = np.reshape(rows[-_STRETCH:], (-1, 3))
    losses, norms, _ = recent[np.isfinite(recent[:, 0])].T
    # On any bowl, a far higher loss has a steeper slope.
    if not (len(losses) and norm < np.median(norms) / 100 and loss > losses[-1] + 10):
        return None
    if not _lost_track(np.append(losses, loss), np.median(losses))[-1]:
        return None
    return (
        f"An update raised the loss from {losses[-1]:.6g} to {loss:.6g}, where the gradient "
        "vanishes, so it was undone. Lower the learning rate, or clip the gradient."
    )


def check_runaway(losses: Draws) -> FitWarning | None:
    """Whether the fit ends far above a level that it once held, as when one step has wrecked it."""
    steps = np.flatnonzero(np.isfinite(losses))
    if len(steps) < 2 * _STRETCH:
        return None
    stretches = np.lib.stride_tricks.sliding_window_view(losses[steps], _STRETCH)
    best, last = stretches[index := np.median(stretches, axis=1).argmin()], stretches[-1]
    if not _lost_track(np.append(best, last.min()), np.median(best))[-1]:
        return None
    return FitWarning(
        f"The loss was {np.median(best):.6g} near step {steps[index + _STRETCH // 2]}, but the fit "
        f"ends at {np.median(last):.6g}, so the model is worse than one that it passed.",
        "Lower the learning rate or clip the gradient. With `validation` data, a fit returns its "
        "best model.",
    )


def has_heavy_tails(losses: Draws, norms: Draws) -> bool:
    """Whether gradients explode, from independent draws of a finite loss and its gradient's norm.

    Chaos multiplies a derivative by a random factor at every step, so its size varies over orders
    of magnitude from key to key while the loss stays put. Noise that only adds up does not do that.
    """
    excess = _excess(norms, np.median(norms))
    return bool(np.mean(excess, where=~_lost_track(losses, np.median(losses))) > 0.08)


def keeps_spiking(losses: Draws, norms: Draws) -> bool:
    """The same for a fit's last 40 steps, whose level may drift as it converges."""
    taken = np.isfinite(norms)
    if taken.sum() <= _NEIGHBOURS:
        return False
    # Below the floor lies the rounding noise of a fit that has converged.
    losses, norms = losses[taken], np.maximum(norms[taken], 0.01)
    excess = _excess(norms, _running_median(norms))
    return bool(np.sum(excess, where=~_lost_track(losses, _running_median(losses))) > 5)


def _running_median(x: Draws) -> Draws:
    # At an end, reflecting takes a steep fall for a spike, and repeating trusts one low value.
    padded = [np.pad(x, _NEIGHBOURS, mode="reflect"), np.pad(x, _NEIGHBOURS, mode="edge")]
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
    return np.median(around, axis=2).max(axis=0)


def _excess(norms: Draws, usual: Draws | np.floating) -> Draws:
    """The log of how far each is past five times the usual, capped so that no one draw decides."""
    return np.log(np.clip(norms / np.maximum(5 * usual, 1e-30), 1, 20))


def _lost_track(losses: Draws, usual: Draws | np.floating) -> Bool[np.ndarray, " n"]:
    """A filter that loses the state has a huge loss, and rightly a huge gradient to go with it."""
    return losses - usual > 10 + 5 * np.median(np.abs(losses - usual))
