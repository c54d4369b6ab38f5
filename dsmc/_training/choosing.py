"""Puts in the default resampler, or for `"auto"` measures the candidates and picks one."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping

import jax
import numpy as np

from .._core.errors import FilterError
from .._feynman_kac.base import Model
from .._feynman_kac.twisting.twisted import FELL_BACK
from .._inference.settings import Need, default_resampler, has_discrete_state
from .comparison import Rows, compare
from .data import Dataset
from .devices import gather_numbers, is_first_process, replicate
from .estimators import Choice, candidates
from .likelihood import ParticleLikelihood
from .measurement import measure
from .objective import Objective
from .parameters import Free
from .progress import say, show_progress

_NUM_KEYS = 24


def settle(
    objective: Objective, free: Free, need: Need, progress: bool
) -> tuple[Objective, Choice | None]:
    """The objective with a resampler that meets the need, unless it was given one."""
    if not isinstance(objective.likelihood, ParticleLikelihood) or objective.resampler is not None:
        return objective, None
    n, model = objective.num_particles, objective.model(free)
    default = default_resampler(model, n, is_discrete(model, objective.data), need)
    if objective.likelihood.resampler is None:
        return objective.with_filter(resampler=default), None
    if need == "smooth" and default.is_smooth:
        reason = "Use 'diffusion': `fixed_key` calls for a loss that is smooth at a fixed key."
        choice = candidates(n)["diffusion"]._replace(reason=reason)
    else:
        choice = choose_estimator(objective, free, progress, need)
    if progress and is_first_process(objective.batch_mesh or objective.particle_mesh):
        say(choice.reason)
    return using(objective, choice), choice


def is_discrete(model: Model, data: Dataset) -> bool:
    """Whether the state has a discrete part."""
    rows = jax.tree.map(lambda x: np.asarray(x)[: data.shortest], (data.ys, data.contexts))
    return has_discrete_state(model, *jax.device_put(rows))


def choose_estimator(
    objective: Objective, free: Free, progress: bool = False, need: Need = None
) -> Choice:
    """The estimator with the least error at equal time, at `free`, in place of the objective's.

    Each is compiled once, just as a fit will call it.
    """
    choices = candidates(objective.num_particles)
    del choices["diffusion 0.1"]  # It is among the slowest to compile, and seldom the best.
    if need == "unbiased":
        choices = {n: x for n, x in choices.items() if x.resampler.has_unbiased_likelihood}
    if need == "consistent":
        choices = {
            n: x for n, x in choices.items() if x.marginal or x.resampler.has_consistent_gradient
        }
    fallback = "projected" if "projected" in choices else "stop_gradient"
    mesh = objective.batch_mesh or objective.particle_mesh
    trials = {name: replicate((using(objective, x), free), mesh) for name, x in choices.items()}
    shown = progress and is_first_process(mesh)
    rows, not_applicable, _ = measure_all(trials, free, _NUM_KEYS, progress=shown)
    found = compare(rows, _NUM_KEYS, rows)
    if found.best is None:
        found.advice[0] = f"Use {fallback!r}, for want of an estimator that ran well."
    reason = "\n".join(found.advice + why_left_out(not_applicable))
    # Timings differ from one process to the next, so the first decides for all.
    names = list(choices)
    name = names[gather_numbers(names.index(found.best or fallback), mesh)[0]]
    return choices[name]._replace(reason=reason)


def using(objective: Objective, choice: Choice) -> Objective:
    return dataclasses.replace(
        objective.with_filter(resampler=choice.resampler), sampler=choice.sampler
    )


def measure_all(
    trials: Mapping[str, tuple[Objective, Free]],
    names: Collection[str],
    num_keys: int,
    *,
    strict: bool = False,
    progress: bool = False,
) -> tuple[Rows, dict[str, str], FilterError | None]:
    """The rows, why the other trials cannot run, and a filter's first failure.

    An error is raised if it is the first trial's, or if `strict`.
    """
    rows, not_applicable, failure = {}, {}, None
    with show_progress(progress, "Comparing estimators", len(trials)) as show:
        for count, (name, trial) in enumerate(trials.items(), 1):
            twisted = trial[0].sampler == "twisted"
            try:
                with warnings.catch_warnings():
                    if twisted:  # The measurement will show a poor guess.
                        warnings.filterwarnings("ignore", FELL_BACK)
                    rows[name], error = measure(*trial, names, num_keys)
                failure = failure or error
            except Exception as error:
                # A twist takes more derivatives of the model than the others, at more points.
                if strict or not rows or not (twisted or isinstance(error, TypeError | ValueError)):
                    raise
                not_applicable[name] = str(error)
            show(count, name)
    return rows, not_applicable, failure


def why_left_out(not_applicable: dict[str, str]) -> list[str]:
    return [f"{name!r} does not apply. {why}" for name, why in not_applicable.items()]
