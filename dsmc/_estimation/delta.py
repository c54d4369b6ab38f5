"""Standard errors from repeated estimates of the curvature, or the reason why there are none."""

import numpy as np
from jaxtyping import Float

from .._training.curvature import Matrix, Vector
from .results import warn

# Minus the Hessian, and the gradient.
Estimate = tuple[Matrix, Vector]
_Repeats = Float[np.ndarray, "repeats p p"]

TARGET_ERROR = 0.04
# Rounding in float32 leaves about this much of a standardised curvature that should be 0.
_ROUNDING = 1e-4


def monte_carlo_error(information: _Repeats) -> float:
    """The largest relative one in a standard error. NaN if the curvature is not finite."""
    if not np.isfinite(information).all():
        return np.nan
    scaled = _standardised(information)
    return _relative_error(scaled, np.linalg.pinv(scaled.mean(axis=0)))


def is_settled(information: _Repeats) -> bool:
    """Whether it is positive definite, with a small Monte Carlo error."""
    error = monte_carlo_error(information)
    return bool(error <= 1.5 * TARGET_ERROR) and not _flat_directions(information)[0].size


def _standardised(information: _Repeats) -> _Repeats:
    diagonal = np.abs(np.diag(information.mean(axis=0)))
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return information / np.outer(scales, scales)


def _flat_directions(information: _Repeats) -> tuple[np.ndarray, ...]:
    """Where the curvature is not surely positive: its values, their errors, and the directions."""
    scaled = _standardised(information)
    values, vectors = np.linalg.eigh(scaled.mean(axis=0))
    errors = _standard_error(np.einsum("pk,rpq,qk->rk", vectors, scaled, vectors))
    flat = values <= np.maximum(2 * errors, _ROUNDING)
    return values[flat], errors[flat], vectors[:, flat]


def _relative_error(information: _Repeats, through: Float[np.ndarray, "k p"]) -> float:
    """The largest among k standard errors. `through` is their Jacobian times the covariance."""
    # To first order, each repeat's own variances are linear in its information.
    each = np.einsum("ap,rpq,aq->ra", through, information, through)
    variances = np.abs(each.mean(axis=0))
    return np.max(_standard_error(each) / np.where(variances > 0, 2 * variances, 1))


def delta_method(
    estimates: list[Estimate],
    jacobian: Float[np.ndarray, "all p"],
    names: list[str],
    num_particles: int | None,
) -> Float[np.ndarray, " all"]:
    """Standard errors in natural units, given their Jacobian in the unconstrained parameters."""
    information, scores = map(np.array, zip(*estimates, strict=True))
    _check_positive_definite(information, names, num_particles)
    covariance = np.linalg.inv(information.mean(axis=0))
    through = jacobian @ covariance
    if (noise := _relative_error(information, through)) > 0.1:
        remedy = _more_effort(num_particles, noise / TARGET_ERROR)
        warn(f"Monte Carlo error is up to {noise:.0%} of these standard errors. {remedy}")
    score = scores.mean(axis=0)
    if (distance := np.sqrt(score @ covariance @ score)) > 1:
        warn(
            f"The model is about {distance:.1f} standard errors from the likelihood's maximum, "
            "where these errors would hold. Fit it for longer."
        )
    return np.sqrt(np.sum(through * jacobian, axis=1))


def _more_effort(num_particles: int | None, excess: float) -> str:
    """What would divide the Monte Carlo error by `excess`."""
    if num_particles is None:
        return f"Raise `num_keys` about {excess**2:.0f} times."
    needed = int(float(f"{num_particles * excess**2:.1g}"))
    return f"About {needed:,} particles would do: raise `num_particles`, or `num_keys`."


def _check_positive_definite(
    estimates: _Repeats, names: list[str], num_particles: int | None
) -> None:
    listed = lambda chosen: ", ".join(dict.fromkeys(map(repr, np.array(names)[chosen].tolist())))
    if not np.isfinite(estimates).all():
        non_finite = ~np.isfinite(np.diagonal(estimates, axis1=1, axis2=2)).all(axis=0)
        raise ValueError(
            f"The filter or its gradient is not finite close to the value of {listed(non_finite)}. "
            "Declare the parameter's constraint, or name it in `frozen`."
        )
    values, errors, vectors = _flat_directions(estimates)
    if not values.size:
        return
    if np.any(values < -3 * errors - _ROUNDING):
        cause = "The fit is at fault, not noise: the model is not at a maximum. Fit it for longer."
    elif np.all(errors < 0.03) or not np.all(np.diag(estimates.any(axis=0))):
        cause = (
            "The likelihood is flat there, and noise is not at fault. Either the data do not "
            "determine these parameters (name some in `frozen`), or the fit stopped on a plateau."
        )
    else:
        excess = np.max(errors / np.maximum(np.abs(values), errors)) / (2 * TARGET_ERROR)
        remedy = _more_effort(num_particles, excess)
        cause = f"Noise is at fault, unless the likelihood is flat. {remedy}"
    loading = np.abs(vectors).max(axis=1)
    raise ValueError(
        "The log-likelihood's curvature is not positive definite beyond Monte Carlo error, "
        f"along {listed(loading > loading.max() / 3)}. {cause}"
    )


def _standard_error(repeats: Float[np.ndarray, "repeats k"]) -> Float[np.ndarray, " k"]:
    return repeats.std(axis=0, ddof=1) / np.sqrt(len(repeats))
