"""Pools runs of a filter, and compares them with those of one that copies particles."""

import math

import numpy as np
from jaxtyping import Float

from .explosion import Draws
from .result import BiasedLikelihoodWarning

# A log-likelihood that is off by less than this changes no conclusion.
NEGLIGIBLE = 1.0
_FEWEST_PAIRS = 8

_Pooled = Float[np.ndarray, "*batch"]


def pool(runs: Float[np.ndarray, "*batch keys"]) -> tuple[_Pooled, _Pooled]:
    """The logarithm of the runs' mean likelihood, and its jackknife standard error."""
    count = runs.shape[-1]
    pooled = lambda runs: np.logaddexp.reduce(runs, axis=-1) - math.log(runs.shape[-1])
    with np.errstate(invalid="ignore"):
        jackknife = np.array([pooled(np.delete(runs, i, axis=-1)) for i in range(count)])
        return np.asarray(pooled(runs)), np.asarray(jackknife.std(axis=0) * math.sqrt(count - 1))


def is_biased(difference: float, standard_error: float, copying_std: float) -> bool:
    """Whether a log-likelihood's excess over a copying filter's is beyond Monte Carlo error."""
    # The log of an unbiased estimate is itself too low, by about half its variance, which is
    # known only roughly.
    allowance = copying_std**2 if difference > 0 else 0
    return abs(difference) > max(4 * standard_error + allowance, NEGLIGIBLE)


def bias_warning(own: Draws, copying: Draws) -> BiasedLikelihoodWarning | None:
    """From pairs of log-likelihoods, one with the resampler in question and one with copying."""
    ran = np.isfinite(own) & np.isfinite(copying)
    if ran.sum() < _FEWEST_PAIRS:
        return None
    differences = own[ran] - copying[ran]
    bias, error = float(differences.mean()), float(differences.std(ddof=1) / math.sqrt(ran.sum()))
    if not is_biased(bias, error, float(copying[ran].std(ddof=1))):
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
