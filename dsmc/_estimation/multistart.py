"""Maximum likelihood from many starting values."""

import math
from collections.abc import Mapping
from typing import Literal

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Float, Int, PRNGKeyArray, PyTree
from scipy import sparse

from .._core.checks import Count, check_choice, check_count, typechecked
from .._feynman_kac.base import Model
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._training.likelihood import AbstractLikelihood
from .._training.progress import show_progress
from .._training.storage.atomic import FilePath
from .ascent import Ascent, ascend, decaying_adam, score
from .batches import Batches
from .results import MultistartResult, Named, warn
from .study import Study
from .surface import Points, Surface


@typechecked
def fit_multistart(
    model: Model,
    ys: PyTree,
    optimiser: optax.GradientTransformation | None = None,
    *,
    box: Mapping[str, PyTree] | None = None,
    starts: Mapping[str, PyTree] | None = None,
    num_starts: Count = 16,
    num_kept: Count = 4,
    num_steps: Count = 200,
    num_particles: Count | None = None,
    num_score_particles: Count | None = None,
    resampler: AbstractResampler | Literal["auto"] | None = None,
    likelihood: AbstractLikelihood | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint_file: FilePath | None = None,
    key: PRNGKeyArray,
    **options: PyTree,
) -> MultistartResult:
    """Fits a model from many starting values in parallel, and ranks the fits.

    Use it when the likelihood may have several local maxima, or when you have no good starting
    value.

    To save time, it drops the worse half of the starts repeatedly, so that only `num_kept` of them
    take the second half of the steps. It then scores each of those by eight runs of a larger filter
    that copies particles. If the best score is well above the second best, it warns that a
    higher maximum may have been missed.

    **Arguments:**

    - `model`: supplies the starting value of every parameter that is not in `box` or `starts`.
    - `optimiser`: any Optax optimiser that does not use a line search. The default is Adam, with a
        learning rate that decays from 0.5 to 0.005. The optimiser sees all the parameters as one
        vector. In it, each parameter without a constraint is rescaled by the spread of its starting
        values.
    - `box`: a dict from parameter names to `(low, high)`, in natural units. The starts are drawn
        uniformly within these bounds.
    - `starts`: a dict from parameter names to arrays, with one row for each start. Give either this
        or `box`.
    - `num_starts`: how many starts to draw from `box`.
    - `num_kept`: how many starts are optimised to the end.
    - `num_steps`: how many optimiser steps those starts take.
    - `num_score_particles`: the number of particles for the final scores. The default is four times
        `num_particles`.
    - `resampler`: as in [`dsmc.fit`][]. The classical resamplers are refused, because no gradient
        passes through their choice of ancestors.
    - `mesh`: a `jax.sharding.Mesh` of devices to divide the starts among.
    - `checkpoint_file`: a file in which to save progress every few seconds. If it exists, repeating
        the same call resumes from it, and gives the same result as an uninterrupted run.
    - `ys`, `likelihood`, `num_particles`, `progress`, `key`: as in [`dsmc.fit`][].
    - `options`: any of `exact`, `inputs`, `times`, `initial_time`, `constraints`, `frozen`,
        `unfrozen`, `ess_threshold` and `checkpoint_steps`, as in [`dsmc.fit`][].

    If the model has a proposal, the proposal's own parameters are not trained.

    **Returns:** a [`dsmc.MultistartResult`][], whose `model` is the best fit.
    """
    given = {"likelihood": likelihood, "num_particles": num_particles, "resampler": resampler}
    study = Study("fit_multistart", model, ys, options, mesh, progress, checkpoint_file, **given)
    surface, large = study.surface, study.score_particles(num_score_particles)
    check_count("num_starts", num_starts)
    check_count("num_kept", num_kept)
    check_count("num_steps", num_steps)
    surface.check_gradient()
    box_key, ascent_key, score_key = jr.split(as_key(key), 3)
    if box is not None and starts is None:
        points = surface.locate("box", _draw(surface, box, int(num_starts), box_key))
    elif starts is not None and box is None:
        points = surface.locate("starts", starts)
    else:
        raise ValueError("Give either `box` or `starts`.")

    surface = study.choose_filter()
    schedule = _halving(len(points), int(num_kept), int(num_steps))
    optimiser = optimiser or decaying_adam(int(num_steps), 0.005)
    units = sparse.diags_array(_units(surface, points))

    def search(surface: Surface, batches: Batches) -> tuple[Ascent, Int[np.ndarray, " kept"]]:
        with show_progress(progress, "Searching", len(schedule)) as show:
            ascent = ascend(surface, points, units, optimiser, schedule, batches, show, ascent_key)
        kept = np.flatnonzero(ascent.kept & np.isfinite(ascent.values).any(axis=1))
        if not len(kept):
            cause = surface.explain_failure(points[0])
            raise ValueError(f"Every start failed. At the first: {cause}")
        return ascent, kept

    settings = {"num_steps": num_steps, "num_kept": num_kept, "num_score_particles": large}
    with study.running(schedule[-1], key, starts=points, **settings) as batches:
        ascent, kept = search(surface, batches)
        # The filter may be noisy at the maximum, though it was not at the model that was given.
        best = kept[np.nanmax(ascent.values[kept], axis=1).argmax()]
        if found := surface.stronger_at(ascent.last[best]):
            surface = found[0]
            ascent, kept = search(surface, batches)
        scores, errors = score(surface, ascent.last[kept], large, batches, score_key)
    rank = np.argsort(-scores)
    kept, scores, errors = kept[rank], scores[rank], errors[rank]
    if len(kept) > 1 and not scores[0] - scores[1] <= 2 + 3 * math.hypot(*errors[:2]):
        warn(
            f"The best start is {scores[0] - scores[1]:.1f} above the next in log-likelihood, so a "
            "higher maximum may have been missed. Use more starts, or raise `num_steps`."
        )
    order = np.concatenate([kept, np.setdiff1d(np.arange(len(points)), kept)])
    return MultistartResult(
        models=[surface.model(jnp.asarray(point)) for point in ascent.last[kept]],
        parameters=surface.natural(ascent.last[kept]),
        log_likelihoods=scores,
        standard_errors=errors,
        paths=surface.natural(ascent.points[order]),
        log_likelihood_paths=ascent.values[order],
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


def _halving(num_starts: int, num_kept: int, num_steps: int) -> list[int]:
    """How many starts take each step. All take the first ten, which say little of their end."""
    doublings = lambda step: math.ceil(math.log2(num_steps / step)) - 1
    count = lambda step: num_starts if step < 10 else num_kept * 2 ** max(doublings(step), 0)
    return [min(count(step), num_starts) for step in range(num_steps)]


def _units(surface: Surface, points: Points) -> Float[np.ndarray, " p"]:
    """A constraint already puts its parameter on a scale like the logarithm's."""
    std = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
    return np.where(surface.constrained, 1, np.maximum(std, 0.1 * np.abs(points.mean(axis=0))))
