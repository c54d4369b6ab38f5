"""Profile likelihoods, and confidence intervals from them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_number, typechecked
from .._numerics.random import as_key
from .._training.curvature import Matrix, by_gradients, first_steps, refine
from .._training.job import Job
from .._training.problem import Subject, check_counts, pose, ys_may_be_left_out
from .._training.storage.atomic import FilePath
from .ascent import ascend, decaying_adam, score, score_particles
from .interval import MIN_POINTS, confidence_set, smooth_profile
from .results import Profile, by_element, warn
from .surface import Points, Surface, make_surface, passes_gradient, start_job


@ys_may_be_left_out
@typechecked
def profile_likelihood(
    model: Subject,
    ys: PyTree = None,
    name: str | None = None,
    values: PyTree = None,
    *,
    level: float = 0.95,
    num_steps: Count = 50,
    num_score_particles: Count | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint_file: FilePath | None = None,
    key: PRNGKeyArray,
    **settings: Any,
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

    - `model`: a fitted model, at or near the maximum of the likelihood. With a fit's result in its
        place, leave out `ys`: `profile_likelihood(result, name, values, key=key)`.
    - `name`: the name of a trained parameter, or of one of its elements, such as `"rates[2]"`.
    - `values`: seven or more values of that parameter, in natural units. They should extend past
        both ends of the interval.
    - `level`: the confidence level.
    - `num_steps`: the number of optimiser steps in each fit.
    - The other arguments are as in [`dsmc.fit_multistart`][].

    **Returns:** a [`dsmc.Profile`][].
    """
    problem = pose("profile_likelihood", model, ys, settings, passes_gradient)
    if name is None or values is None:
        raise TypeError("`profile_likelihood` needs a parameter's `name`, and `values` for it.")
    values = np.unique(np.asarray(values, float))
    if len(values) < MIN_POINTS:
        raise ValueError(f"Give at least {MIN_POINTS} different `values`, not {len(values)}.")
    check_counts(8, num_steps=num_steps)
    check_counts(num_starts=len(values))
    check_number("level", level, 0, 1, "()")
    scale_key, ascent_key, score_key = jr.split(as_key(key), 3)
    surface = make_surface(problem, key)
    points, axis = _grid(surface, name, values)
    large = score_particles(surface, num_score_particles)
    if has_others := len(surface.used) > 1:
        surface.check_gradient()

    own = {"name": name, "values": values, "num_steps": num_steps, "num_score_particles": large}
    job = start_job("profile_likelihood", problem, surface, checkpoint_file, mesh, progress, **own)
    gains = np.zeros(len(values))
    if has_others:
        root = _covariance_root(job, surface.using(job.choice), len(values), scale_key)
        points, units = _condition(root, surface.origin, points, axis)
        steps = decaying_adam(int(num_steps), 0.03), int(num_steps), lambda _: len(values)
        ascent = ascend(job, "Profiling", surface, points, units, *steps, ascent_key)
        points, gains = ascent.last, _remaining_gains(ascent.gradients @ units)
    scores, errors = score(job, surface, points, np.arange(len(points)), large, score_key)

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
    arrays = jax.tree.map(np.array, surface.natural(np.tile(surface.origin, (len(values), 1))))
    check_choice("name", name, by_element(arrays, 1))
    whole = next(k for k, x in arrays.items() if name in by_element({k: x}, 1))
    # Away from the origin, where an off-diagonal derivative may happen to be 0.
    generic = jnp.asarray(surface.origin + 0.5)
    mixed = np.count_nonzero(np.asarray(surface.jacobian(generic)), axis=1) > 1
    if np.any(mixed & surface.per_name(lambda name: name == whole)):
        raise ValueError(
            f"The constraint on {whole!r} ties its elements together, so one cannot be held fixed. "
            "Write the model in terms of the quantity to profile."
        )
    by_element(arrays, 1)[name][:] = values
    points = surface.locate("values", {whole: arrays[whole]})
    return points, int(np.ptp(points, axis=0).argmax())


def _covariance_root(job: Job, surface: Surface, num_rows: int, key: PRNGKeyArray) -> Matrix:
    origin, constrained = surface.origin, surface.constrained
    batches = surface.batches(num_rows, job)
    (_, roots), first = job.begin("roots"), np.diag(first_steps(origin, constrained))

    def advance(_: None, step: int) -> tuple[None, Matrix]:
        at = lambda x: batches.map(Surface.value_and_grad, surface, x, jr.fold_in(key, step))[1]
        measure = by_gradients(lambda points: at(points.astype(origin.dtype)), origin)
        return None, refine(measure, roots[-1] if step else first, constrained.astype(float))

    job.run(None, 5, None, advance)
    if len(roots) < 5:  # There is no profile to hand back yet.
        raise KeyboardInterrupt
    return roots[-1]


def _condition(
    root: Float[np.ndarray, "p p"], mean: Float[np.ndarray, " p"], points: Points, axis: int
) -> tuple[Points, Float[np.ndarray, "p q"]]:
    """A Gaussian's means given each point's coordinate `axis`, and a root of its covariance."""
    slope = root @ root[axis] / np.sum(root[axis] ** 2)
    across = root @ np.linalg.svd(root[axis, None])[2][1:].T
    across[axis] = 0
    return mean + np.outer(points[:, axis] - mean[axis], slope), across


def _remaining_gains(gradients: Float[np.ndarray, "n steps q"]) -> Float[np.ndarray, " n"]:
    """What a Newton step would add to each fit, beyond the noise of its last gradients."""
    last = np.ma.masked_invalid(gradients[:, -max(gradients.shape[1] // 4, 2) :])
    excess = last.mean(axis=1) ** 2 - 4 * last.var(axis=1, ddof=1) / last.count(axis=1)
    return np.ma.filled(excess.sum(axis=1) / 2, np.nan)


def _listed(values: Float[np.ndarray, " n"]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
