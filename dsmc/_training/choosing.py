"""What `resampler="auto"` does: measures the candidates briefly, and picks one."""

import dataclasses
from collections.abc import Collection, Mapping

from .._core.errors import FilterError
from .comparison import Rows, compare
from .devices import gather_numbers, is_first_process, replicate
from .estimators import Choice, candidates
from .measurement import measure
from .objective import Objective
from .parameters import Free
from .progress import show_progress

_NUM_KEYS = 24


def choose_estimator(objective: Objective, free: Free, progress: bool = False) -> Choice:
    """The estimator with the least error at equal time, at `free`, in place of the objective's.

    Each is compiled once, just as a fit will call it.
    """
    choices = candidates(objective.num_particles)
    del choices["diffusion 0.1"]  # It is among the slowest to compile, and seldom the best.
    mesh = objective.batch_mesh or objective.particle_mesh
    trials = {name: replicate((using(objective, x), free), mesh) for name, x in choices.items()}
    shown = progress and is_first_process(mesh)
    rows, not_applicable, _ = measure_all(trials, free, _NUM_KEYS, progress=shown)
    found = compare(rows, _NUM_KEYS, rows)
    if found.best is None:
        found.advice[0] = "Use 'projected', for want of an estimator that ran well."
    reason = "\n".join(found.advice + why_left_out(not_applicable))
    # Timings differ from one process to the next, so the first decides for all.
    names = list(choices)
    name = names[gather_numbers(names.index(found.best or "projected"), mesh)[0]]
    return choices[name]._replace(reason=reason)


def using(objective: Objective, choice: Choice) -> Objective:
    return dataclasses.replace(objective, resampler=choice.resampler, marginal=choice.marginal)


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
            try:
                rows[name], error = measure(*trial, names, num_keys)
                failure = failure or error
            except (TypeError, ValueError) as error:
                if strict or not rows:
                    raise
                not_applicable[name] = str(error)
            show(count, name)
    return rows, not_applicable, failure


def why_left_out(not_applicable: dict[str, str]) -> list[str]:
    return [f"{name!r} does not apply. {why}" for name, why in not_applicable.items()]
