"""Draws gradients from one estimator, and summarises them."""

import math
import time
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._core.errors import FilterError
from .._resampling.base import AbstractResampler
from .._training.checks import has_heavy_tails
from .._training.likelihood import AbstractLikelihood
from .._training.objective import Objective, fresh_steps
from .._training.parameters import Free


class GradientRow(NamedTuple):
    """One estimator's line in a [`dsmc.GradientReport`][], which describes the fields."""

    model: Any
    resampler: AbstractResampler | AbstractLikelihood
    log_likelihood: float
    likelihood_std: float
    mean: dict[str, Float[np.ndarray, "..."]]
    std: float
    clipped_mean: Float[np.ndarray, " parameters"]
    clipped_std: float
    tail: float
    exploding: bool
    num_failed: int
    seconds: float
    bias: float = math.nan
    error: float = math.nan


def measure(
    objective: Objective, free: Free, names: Collection[str], num_keys: int
) -> tuple[GradientRow, FilterError | None]:
    """The log-likelihood's gradient in the parameters `names`, and the filter's first failure."""
    if absent := [name for name in names if name not in free]:
        raise ValueError(
            f"An estimator's model has no parameter {absent[0]!r}. Wrap `model` itself."
        )
    losses, gradients, seconds, error = [], [], [], None
    for step in fresh_steps(num_keys):
        start = time.perf_counter()
        loss, grad, failure = jax.device_get(objective.value_and_grad(free, step))
        seconds.append(time.perf_counter() - start)
        losses.append(loss)
        gradients.append(grad)
        error = error or objective.error(failure.first_failure())
    stacked = {name: -np.array([grad[name] for grad in gradients], float) for name in names}
    flat = np.hstack([x.reshape(num_keys, -1) for x in stacked.values()])
    losses = np.array(losses, float)
    ran = np.isfinite(losses)
    good = ran & np.isfinite(flat).all(axis=1)
    exploding, tail = bool(np.isinf(flat[ran]).any()), math.nan
    flat = clipped = flat[good]
    if good.any():
        exploding |= has_heavy_tails(losses[good], np.linalg.norm(flat, axis=1))
        centre = np.median(flat, axis=0)
        distances = np.maximum(np.linalg.norm(flat - centre, axis=1, keepdims=True), 1e-30)
        tail = float(distances.max() / np.median(distances))
        clipped = centre + (flat - centre) * np.minimum(np.quantile(distances, 0.9) / distances, 1)
    log_likelihood, likelihood_std = _moments(float(objective.penalty_of(free)) - losses[ran])
    clipped_mean, clipped_std = _moments(clipped)
    row = GradientRow(
        objective.model(free),
        objective.resampler or objective.likelihood,
        log_likelihood=float(log_likelihood),
        likelihood_std=float(likelihood_std),
        mean={name: _moments(x[good])[0] for name, x in stacked.items()},
        std=float(np.linalg.norm(_moments(flat)[1])),
        clipped_mean=clipped_mean,
        clipped_std=float(np.linalg.norm(clipped_std)),
        tail=tail,
        exploding=exploding,
        num_failed=int((~good).sum()),
        seconds=min(seconds),  # Compiling and other processes only ever add time.
    )
    return row, error


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation over keys, or NaN if too few are left."""
    if len(x) < 2:
        return np.full(x.shape[1:], np.nan), np.full(x.shape[1:], np.nan)
    return np.asarray(x.mean(axis=0)), np.asarray(x.std(axis=0, ddof=1))
