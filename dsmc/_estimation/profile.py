"""Profile likelihoods, and confidence intervals from them."""

import math
from typing import Literal

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_count, check_number, typechecked
from .._feynman_kac.base import Model
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._training.likelihood import AbstractLikelihood
from .._training.probing import central_differences
from .._training.progress import show_progress
from .._training.storage.atomic import FilePath
from .ascent import Ascent, ascend, decaying_adam, score
from .batches import Batches
from .interval import MIN_POINTS, confidence_set, smooth_profile
from .results import Profile, by_element, warn
from .study import Study
from .surface import Points, Surface


@typechecked
def profile_likelihood(
    model: Model,
    ys: PyTree,
    name: str,
    values: PyTree,
    *,
    level: float = 0.95,
    num_steps: Count = 50,
    num_particles: Count | None = None,
    num_score_particles: Count | None = None,
    resampler: AbstractResampler | Literal["auto"] | None = None,
    likelihood: AbstractLikelihood | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint_file: FilePath | None = None,
    key: PRNGKeyArray,
    **options: PyTree,
) -> Profile:
    """Computes the profile likelihood of one parameter, and a confidence interval from it.

    Choose it over [`dsmc.standard_errors`][] when the likelihood is skewed or the gradient is
    noisy. It costs one fit for each of `values`.

    It holds the parameter at each value in turn, and fits all the others. Each fit is scored by
    eight runs of a larger filter that copies particles. The interval is read from a smooth
    curve through the scores, and is widened to allow for their Monte Carlo error (Ionides, Bretó,
    Park, Smith and King, 2017).

    It warns if the grid is too narrow or too coarse, if a fit has not converged, or if the
    confidence set consists of several separate intervals.

    **Arguments:**

    - `model`: a fitted model, at or near the maximum of the likelihood.
    - `name`: the name of a trained parameter, or of one of its elements, such as `"rates[2]"`.
    - `values`: seven or more values of that parameter, in natural units. They should extend past
        both ends of the interval.
    - `level`: the confidence level.
    - `num_steps`: the number of optimiser steps in each fit.
    - The other arguments are as in [`dsmc.fit_multistart`][].

    **Returns:** a [`dsmc.Profile`][].
    """
    given = {"likelihood": likelihood, "num_particles": num_particles, "resampler": resampler}
    study = Study(
        "profile_likelihood", model, ys, options, mesh, progress, checkpoint_file, **given
    )
    surface, large = study.surface, study.score_particles(num_score_particles)
    check_count("num_steps", num_steps, minimum=8)
    check_number("level", level, 0, 1, "()")
    values = np.unique(np.asarray(values, float))
    if len(values) < MIN_POINTS:
        raise ValueError(f"Give at least {MIN_POINTS} different `values`, not {len(values)}.")
    points, axis = _grid(surface, name, values)

    scale_key, ascent_key, score_key = jr.split(as_key(key), 3)
    settings = {"name": name, "values": values, "num_steps": num_steps}
    gains, has_others = np.zeros(len(points)), len(surface.used) > 1
    if has_others:
        surface.check_gradient()
    surface = study.choose_filter()
    with study.running(len(points), key, num_score_particles=large, **settings) as batches:
        if has_others:
            schedule, optimiser = (
                [len(points)] * int(num_steps),
                decaying_adam(int(num_steps), 0.03),
            )
            with show_progress(progress, "Profiling", len(schedule)) as show:
                root = _covariance_root(surface, batches, scale_key)
                points, units = _condition(root, surface.origin, points, axis)
                ascent = ascend(
                    surface, points, units, optimiser, schedule, batches, show, ascent_key
                )
            points, gains = ascent.last, _remaining_gains(ascent)
        scores, errors = score(surface, points, large, batches, score_key)

    finite = np.isfinite(scores)
    if finite.sum() < MIN_POINTS:
        cause = surface.explain_failure(points[np.argmin(finite)])
        raise ValueError(f"The likelihood is not finite at {_listed(values[~finite])}. {cause}")
    grid, curve, cutoff = smooth_profile(points[finite, axis].astype(float), scores[finite], level)
    along = np.where(np.arange(len(surface.used)) == axis, grid[:, None], surface.origin)
    fine = by_element(surface.natural(along), 1)[name].astype(float)
    pieces = confidence_set(fine, curve >= curve.max() - cutoff)
    low, high = pieces[0][0], pieces[-1][1]

    # Far below the cutoff, an unfinished fit changes nothing.
    if (unfinished := ~(gains < 0.5) & ~(scores + 2 * gains < curve.max() - 2 * cutoff)).any():
        warn(
            f"The fits at {name} = {_listed(values[unfinished])} failed or had not converged, so "
            "the interval may be too narrow. Fit the model first, or raise `num_steps`."
        )
    if len(pieces) > 1:
        listed = " and ".join(f"[{start:.4g}, {end:.4g}]" for start, end in pieces)
        warn(
            f"The profile of {name!r} has several peaks, so its confidence set is {listed}. These "
            "are the result's `pieces`. Its `interval` covers the valleys between them too."
        )
    if math.isnan(low + high):
        warn(
            f"The interval of {name!r} reaches the end of `values`, and is NaN there. Widen the "
            "grid. If the profile stays flat, the data do not bound the parameter on that side."
        )
    elif np.sum((low <= values) & (values <= high)) < 4:
        warn(
            f"Fewer than four of `values` lie in the interval, from {low:.4g} to {high:.4g}, so it "
            "is inaccurate. Use a finer grid around it."
        )
    return Profile(
        name=name,
        estimate=float(fine[curve.argmax()]),
        interval=(low, high),
        pieces=pieces,
        level=level,
        cutoff=cutoff,
        values=values,
        log_likelihoods=scores,
        standard_errors=errors,
        parameters=surface.natural(points),
        curve=np.stack([fine, curve]),
    )


def _grid(surface: Surface, name: str, values: Float[np.ndarray, " n"]) -> tuple[Points, int]:
    """The model with one element set to each of `values`, and that element's coordinate."""
    arrays = {
        k: x.copy() for k, x in surface.natural(np.tile(surface.origin, (len(values), 1))).items()
    }
    check_choice("name", name, by_element(arrays, 1))
    whole = next(k for k, x in arrays.items() if name in by_element({k: x}, 1))
    # Away from the origin, where an off-diagonal derivative may happen to be 0.
    generic = jnp.asarray(surface.origin + 0.5)
    mixed = np.count_nonzero(np.asarray(surface.jacobian(generic)), axis=1) > 1
    own = np.asarray(
        surface.flatten({k: jnp.full(x.shape, k == whole) for k, x in surface.free.items()})
    )
    if np.any(mixed & own):
        raise ValueError(
            f"The constraint on {whole!r} ties its elements together, so one cannot be held fixed. "
            "Write the model in terms of the quantity to profile."
        )
    by_element(arrays, 1)[name][:] = values
    points = surface.locate("values", {whole: arrays[whole]})
    return points, int(np.ptp(points, axis=0).argmax())


def _covariance_root(
    surface: Surface, batches: Batches, key: PRNGKeyArray
) -> Float[np.ndarray, "p p"]:
    """A rough square root of the inverse curvature, refined along its own columns."""
    origin, constrained = surface.origin, surface.constrained
    root = np.diag(surface.first_steps)

    def gradients(points: Points) -> Points:
        points, own_key = points.astype(origin.dtype), jr.fold_in(key, attempt)
        return batches.map(Surface.value_and_grad, surface, points, own_key)[1]

    for attempt in range(5):  # noqa: B007
        with np.errstate(all="ignore"):
            rows = central_differences(gradients, origin, root.T)[0] @ root
        failed = ~np.isfinite(rows).all(axis=1)
        if failed.any():
            root = root * np.where(failed, 0.1, 1)
            continue
        # A unit Gaussian keeps a flat direction of a constrained parameter within reason.
        curvatures, axes = np.linalg.eigh((rows + rows.T) / 2 + root.T * constrained @ root)
        # A Hessian is symmetric, so the rest is error.
        floor = np.clip(np.linalg.norm(rows - rows.T, 2) / 2, 0.01, 1)
        root = root @ axes / np.sqrt(np.maximum(np.abs(curvatures), floor))
    return root


def _condition(
    root: Float[np.ndarray, "p p"], mean: Float[np.ndarray, " p"], points: Points, axis: int
) -> tuple[Points, Float[np.ndarray, "p q"]]:
    """A Gaussian's means given each point's coordinate `axis`, and a root of its covariance."""
    slope = root @ root[axis] / np.sum(root[axis] ** 2)
    across = root @ np.linalg.svd(root[axis, None])[2][1:].T
    across[axis] = 0
    return mean + np.outer(points[:, axis] - mean[axis], slope), across


def _remaining_gains(ascent: Ascent) -> Float[np.ndarray, " n"]:
    """What a Newton step would add to each fit, beyond the noise of its last gradients."""
    last = np.ma.masked_invalid(ascent.gradients[:, -(ascent.values.shape[1] // 4) :].astype(float))
    excess = last.mean(axis=1) ** 2 - 4 * last.var(axis=1, ddof=1) / last.count(axis=1)
    return np.ma.filled(excess.sum(axis=1) / 2, np.nan)


def _listed(values: Float[np.ndarray, " n"]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
