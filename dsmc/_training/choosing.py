"""With no resampler given, moves to a stronger filter where the plain one is too noisy.

Every decision is made from runs at fixed keys, so one key gives one result.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from .._core.warnings import ConvergenceWarning
from .._feynman_kac.base import Model, layers, needs_ancestry
from .._feynman_kac.bootstrap import AbstractStateSpaceFilter
from .._inference.settings import has_discrete_state, scalable
from .._resampling.diffusion.resampler import DiffusionResampler
from .bias import pool
from .devices import gather_numbers
from .estimators import DEFAULT, Choice, twisted
from .likelihood import AbstractLikelihood, ParticleLikelihood
from .objective import Objective, repeats
from .parameters import Free

# The largest standard deviation of a log-likelihood at which a few dozen runs pool well.
MOST_NOISE = 1.5
_FIRST_LOOK, _NUM_PLAIN, _NUM_TWISTED = 4, 8, 12
CANNOT_TWIST = "does not apply."

# The log-likelihood of a filter's run with this number.
Draw = Callable[[Choice, int], float]


def by_default(likelihood: AbstractLikelihood) -> bool:
    """Whether it is a particle filter's that names no resampler."""
    return isinstance(likelihood, ParticleLikelihood) and likelihood.resampler in (None, "auto")


def first_choice(objective: Objective, free: Free) -> Choice | None:
    """The filter before anything is measured, or `None` if the user has named it."""
    if not by_default(objective.likelihood):
        return None
    model, data = objective.model(free), objective.data
    if objective.fixed_key and not needs_ancestry(model):
        rows = jax.tree.map(lambda x: np.asarray(x)[: data.shortest], (data.ys, data.contexts))
        if not has_discrete_state(model, *jax.device_put(rows)):
            resampler = scalable(DiffusionResampler(), objective.num_particles)
            reason = "Use diffusion: `fixed_key` calls for a loss that is smooth at a fixed key."
            return DEFAULT._replace(resampler=resampler, reason=reason)
    return DEFAULT


def using(objective: Objective, choice: Choice | None) -> Objective:
    if choice is None:
        return objective
    return dataclasses.replace(
        objective.with_filter(resampler=choice.resampler), sampler=choice.sampler
    )


def may_move(model: Model, likelihood: AbstractLikelihood) -> bool:
    """A filter that is named by a wrapper, such as `Bootstrap` or `Guided`, stays as it is."""
    named = any(isinstance(layer, AbstractStateSpaceFilter) for layer in layers(model))
    return type(likelihood) is ParticleLikelihood and not named


def choose(plain: Choice, draw: Draw, most_noise: float = MOST_NOISE) -> Choice:
    """`plain`, unless its log-likelihood is too noisy and a twisted filter's is clearly better."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The chosen filter will give its own.
        runs = _runs(plain, draw, most_noise)
        if not _std(runs) > most_noise:
            return plain
        stronger, others = twisted(plain), []
        noise = f"The plain filter's log-likelihood has a standard deviation of {_std(runs):.3g}"
        stay = lambda why: plain._replace(reason=f"{noise}, but 'Twisted' {why}")
        runs = np.array(runs)[np.isfinite(runs)]
        for index in range(_NUM_TWISTED):
            try:
                others.append(draw(stronger, index))
            except Exception as error:  # It takes more derivatives of the model, at more points.
                return stay(f"{CANNOT_TWIST} {error}")
            # The log of an unbiased estimate is low by more, the worse the filter.
            if not others[-1] > np.median(runs):
                return stay("does no better.")
    (level, error), (other_level, other_error) = pool(runs), pool(np.array(others))
    if other_level < level - 2 * math.hypot(error, other_error):
        return stay("has a lower likelihood, as if it missed a mode.")
    return stronger._replace(reason=f"Use 'Twisted'. {noise}, against {_std(others):.3g} with it.")


def choose_at(
    objective: Objective,
    free: Free,
    plain: Choice,
    gradient: bool,
    most_noise: float = MOST_NOISE,
    step: int = 0,
) -> Choice:
    """For the batch of `step`. `gradient` is whether the caller compiles that anyway."""
    if not may_move(using(objective, plain).model(free), objective.likelihood):
        return plain
    choice = choose(plain, _drawing(objective, free, gradient, step), most_noise)
    # Processes may round differently, so the first decides for all.
    mesh = objective.batch_mesh or objective.particle_mesh
    moves = gather_numbers(int(choice.name != plain.name), mesh)[0]
    return (twisted(plain) if moves else plain)._replace(reason=choice.reason)


def noise_warning(
    objective: Objective, free: Free, choice: Choice, gradient: bool, most_noise: float, step: int
) -> ConvergenceWarning | None:
    """For a filter that is too noisy at the end of a fit, though the user left it to us."""
    if not may_move(dataclasses.replace(objective, sampler=None).model(free), objective.likelihood):
        return None
    noise = _std(_runs(choice, _drawing(objective, free, gradient, step), most_noise))
    if not noise > most_noise:
        return None
    return ConvergenceWarning(
        "At the fitted model, the filter's log-likelihood has a standard deviation of "
        f"{noise:.3g}, so the fit may be biased. Use more particles or a better proposal."
    )


def _drawing(objective: Objective, free: Free, gradient: bool, step: int) -> Draw:
    # A loss is scaled up to stand for all the data. Undone, it has one run's variance.
    share = objective.batching.scored(objective.data) / len(objective.data.contexts.index)
    scale, steps = -share * math.sqrt(objective.num_keys), repeats(step)

    def draw(choice: Choice, index: int) -> float:
        trial = using(objective, choice)
        if choice.sampler and not (gradient or index):
            # A filter whose gradient is refused is no use to a search.
            eqx.filter_eval_shape(trial.value_and_grad, free, steps[0])
        return scale * trial.attempt(free, steps[index], gradient)[0]

    return draw


def _runs(choice: Choice, draw: Draw, most_noise: float) -> list[float]:
    """Few, if those are far steadier than they need be."""
    runs = [draw(choice, index) for index in range(_FIRST_LOOK)]
    if _std(runs) > most_noise / 3:
        runs += [draw(choice, index) for index in range(_FIRST_LOOK, _NUM_PLAIN)]
    return runs


def _std(runs: list[float]) -> float:
    """Of the runs that did not fail, or NaN if there are too few."""
    finite = [run for run in runs if math.isfinite(run)]
    return float(np.std(finite, ddof=1)) if len(finite) > 1 else math.nan
