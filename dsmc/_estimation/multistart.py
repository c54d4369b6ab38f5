"""Maximum likelihood from many starting values."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.random as jr
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray, PyTree
from scipy import sparse

from .._core.checks import Count, check_choice, typechecked
from .._numerics.random import as_key
from .._training.job import Job
from .._training.problem import Subject, check_counts, pose, ys_may_be_left_out
from .._training.storage.atomic import FilePath
from .ascent import ascend, decaying_adam, score, score_particles
from .results import MultistartResult, Named, warn
from .surface import Points, Surface, make_surface, passes_gradient


@ys_may_be_left_out
@typechecked
def fit_multistart(
    model: Subject,
    ys: PyTree = None,
    optimiser: optax.GradientTransformation | None = None,
    *,
    box: Mapping[str, PyTree] | None = None,
    starts: Mapping[str, PyTree] | None = None,
    num_starts: Count = 16,
    num_kept: Count = 4,
    num_steps: Count = 200,
    num_score_particles: Count | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint_file: FilePath | None = None,
    key: PRNGKeyArray,
    **settings: Any,
) -> MultistartResult:
    """Fits a model from many starting values in parallel, and ranks the fits.

    Use it when the likelihood may have several local maxima, or when you have no good starting
    value.

    To save time, it drops the worse half of the starts repeatedly, so that only `num_kept` of them
    take the second half of the steps. It then scores each of those by eight runs of a larger filter
    that copies particles. If the best score is well above the second best, it warns that a
    higher maximum may have been missed.

    **Arguments:**

    - `optimiser`: any Optax optimiser that does not use a line search. The default is Adam, with a
        learning rate that decays from 0.5 to 0.005. The optimiser sees all the parameters as one
        vector. In it, each parameter without a constraint is rescaled by the spread of its starting
        values.
    - `box`: a dict from parameter names to `(low, high)`, in natural units. The starts are drawn
        uniformly within these bounds.
    - `starts`: a dict from parameter names to arrays, with one row for each start. Give either this
        or `box`. Any parameter that is in neither starts at its value in `model`.
    - `num_starts`: how many starts to draw from `box`.
    - `num_kept`: how many starts are optimised to the end.
    - `num_steps`: how many optimiser steps those starts take.
    - `num_score_particles`: the number of particles for the final scores. The default is four times
        `num_particles`.
    - `mesh`: a `jax.sharding.Mesh` of devices to divide the starts among.
    - `checkpoint_file`: a file in which to save progress every few seconds. If it exists, repeating
        the same call resumes from it, and gives the same result as an uninterrupted run. Without
        one, Ctrl-C scores and returns the work so far.
    - `model`, `ys`, `progress`, `key`, `settings`: as in [`dsmc.fit`][]. The classical resamplers
        are refused, because no gradient passes through their choice of ancestors.

    If the model has a proposal, the proposal's own parameters are not trained.

    **Returns:** a [`dsmc.MultistartResult`][], whose `model` is the best fit.
    """
    problem = pose("fit_multistart", model, ys, settings, passes_gradient)
    check_counts(num_starts=num_starts, num_kept=num_kept, num_steps=num_steps)
    surface, (box_key, ascent_key, score_key) = make_surface(problem, key), jr.split(as_key(key), 3)
    large = score_particles(surface, num_score_particles)
    surface.check_gradient()
    if (box is None) == (starts is None):
        raise ValueError("Give either `box` or `starts`.")
    given = starts if box is None else _draw(surface, box, int(num_starts), box_key)
    points = surface.locate("starts" if box is None else "box", given or {})
    check_counts(num_starts=len(points))

    own = {"num_steps": num_steps, "num_kept": num_kept, "num_score_particles": large}
    start, how = (surface.objective, surface.free), (checkpoint_file, mesh, progress)
    job = Job("fit_multistart", problem, start, *how, starts=points, **own)
    going_on = functools.partial(_halving, len(points), int(num_kept), int(num_steps))
    steps = optimiser or decaying_adam(int(num_steps), 0.005), int(num_steps), going_on
    units = sparse.diags_array(_units(surface, points))
    ascent = ascend(job, "Searching", surface, points, units, *steps, ascent_key)
    kept = np.flatnonzero(ascent.kept & np.isfinite(ascent.values).any(axis=1))
    if not len(kept):
        raise ValueError(f"Every start failed. At the first: {surface.explain_failure(points[0])}")
    if ascent.values.shape[1] < num_steps:  # Interrupted, so too many may be left to score.
        kept = kept[np.argsort(-np.nanmax(ascent.values[kept], axis=1))[: int(num_kept)]]
    scores, errors = score(job, surface, ascent.last, kept, large, score_key)
    rank = np.argsort(-scores)
    kept, scores, errors = kept[rank], scores[rank], errors[rank]
    if len(kept) > 1 and not scores[0] - scores[1] <= 2 + 3 * math.hypot(*errors[:2]):
        warn(
            f"The best start is {scores[0] - scores[1]:.1f} above the next in log-likelihood, so a "
            "higher maximum may have been missed. Use more starts, or raise `num_steps`."
        )
    order = np.concatenate([kept, np.setdiff1d(np.arange(len(points)), kept)])
    return MultistartResult(
        models=[surface.model(point) for point in ascent.last[kept]],
        parameters=surface.natural(ascent.last[kept]),
        log_likelihoods=scores,
        standard_errors=errors,
        paths=surface.natural(ascent.points[order]),
        log_likelihood_paths=ascent.values[order],
        problem=problem.ending_with(job.choice),
    )


def _draw(surface: Surface, box: Mapping[str, PyTree], count: int, key: PRNGKeyArray) -> Named:
    rng, drawn = np.random.default_rng(np.asarray(jr.key_data(key))), {}
    for name, bounds in box.items():
        check_choice("box", name, surface.names)
        shape = surface.free[name].shape
        try:
            low, high = (np.broadcast_to(bound, shape) for bound in bounds)
            drawn[name] = rng.uniform(low, high, (count, *shape))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(
                f"Set `box[{name!r}]` to finite bounds `(low, high)` that broadcast to the shape "
                f"{shape}, not {bounds!r}."
            ) from None
    return drawn


def _halving(num_starts: int, num_kept: int, num_steps: int, step: int) -> int:
    """How many starts take a step. All take the first ten, which say little of their end."""
    doublings = max(math.ceil(math.log2(num_steps / max(step, 1))) - 1, 0)
    return num_starts if step < 10 else min(num_kept * 2**doublings, num_starts)


def _units(surface: Surface, points: Points) -> Float[np.ndarray, " p"]:
    """A constraint already puts its parameter on a scale like the logarithm's."""
    std = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
    return np.where(surface.constrained, 1, np.maximum(std, 0.1 * np.abs(points.mean(axis=0))))
