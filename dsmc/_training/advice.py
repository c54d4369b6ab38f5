"""What to tell the user of a fit that went badly, given the settings that it had."""

import equinox as eqx
import numpy as np

from .._feynman_kac.base import supplies_gradient
from .._resampling.projected import ProjectedResampler
from .choosing import using
from .estimators import candidates
from .objective import Objective
from .parameters import Free
from .result import FitResult, FitWarning


def steadier_gradient(objective: Objective, free: Free) -> str:
    """The remedies for an exploding gradient that this model allows, and that are not in use."""
    resampler, ways = objective.resampler, []
    resamples = resampler is not None and getattr(objective.likelihood, "ess_threshold", 0) > 0
    if resamples and objective.num_particles > 1 and not supplies_gradient(objective.model(free)):
        inner = getattr(resampler, "resampler", resampler)
        if objective.sampler is None:
            ways.append("pass `resampler='auto'`, which measures the estimators")
        if _takes_marginal(objective, free):
            ways.append("wrap the model in `dsmc.Marginal`")
        if not isinstance(inner, ProjectedResampler):
            ways.append("use `dsmc.ProjectedResampler()`")
        if getattr(inner, "weight_discount", 0) > 0:
            ways.append("set `weight_discount=0` if the effective sample size is near 1")
        if getattr(inner, "gradient_discount", 0) == 1:
            ways.append("give the resampler a `gradient_discount` below 1")
    window = objective.batching.window
    ways.append(f"shorten `window` from {window}" if window else "train on a short `window`")
    clip = "If the optimiser does not clip the gradient, add `optax.clip_by_global_norm`."
    return f"You could {'; or '.join(ways)}. {clip}"


def _takes_marginal(objective: Objective, free: Free) -> bool:
    trial = using(objective, candidates(objective.num_particles)["Marginal"])
    try:
        eqx.filter_eval_shape(trial.value, free, np.int32(0))
    except (TypeError, ValueError):
        return False
    return True


def skipped_steps(result: FitResult) -> FitWarning | None:
    """A few skipped steps do no harm, unless the fit never recovered from them."""
    last = int(np.cumprod(np.isnan(result.losses)[::-1]).sum())
    if not last and result.num_skipped <= result.num_steps / 5:
        return None
    at_the_end = f", the last {last} among them" if last else ""
    return FitWarning(
        f"{result.num_skipped} of {result.num_steps} steps failed and were skipped{at_the_end}, so "
        f"the model may be far from its best. {result.failure}"
    )
