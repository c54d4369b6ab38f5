"""Tries gradient estimators on a model and its data."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Count, typechecked
from .._core.errors import FilterError
from .._core.warnings import ConvergenceWarning
from .._feynman_kac.base import Model
from .._feynman_kac.marginal import Marginal
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .._resampling.stop_gradient import StopGradientResampler
from .._training.choosing import choose_at, first_choice
from .._training.estimators import DOES_NOT_APPLY, Choice, candidates
from .._training.job import until_interrupted
from .._training.likelihood import (
    AbstractLikelihood,
    AbstractParticleLikelihood,
    by_default,
    with_filter,
)
from .._training.objective import Objective
from .._training.panel import Panel
from .._training.parameters import Free
from .._training.problem import Subject, check_counts, pose
from .comparison import Rows, compare, is_consistent, supplies_gradient
from .gradient_report import GradientReport
from .measurement import measure

_Estimator = tuple[Model | Panel, AbstractResampler | AbstractLikelihood]


@typechecked
def diagnose_gradients(
    model: Subject,
    ys: PyTree = None,
    *,
    key: PRNGKeyArray,
    estimators: Mapping[str, object] | Sequence[object] | None = None,
    num_keys: Count = 64,
    **settings: Any,
) -> GradientReport:
    """Compares gradient estimators on a model and its data, and recommends one.

    It draws many gradients from each estimator at the model's current parameters, and measures
    their noise, tails, bias and running time. It recommends the estimator with the least error for
    a given amount of computing time.

    By default it tries each of these that can run on the model:

    - [`dsmc.StopGradientResampler`][], with and without a `gradient_discount`;
    - [`dsmc.DiffusionResampler`][], with and without a `gradient_discount`;
    - [`dsmc.ProjectedResampler`][];
    - [`dsmc.Marginal`][], in blocks of 8;
    - [`dsmc.Twisted`][], with stop-gradient resampling.

    **Arguments:**

    - `estimators`: the estimators to try instead, as a list or as a dict keyed by name. Each is a
        resampler, a likelihood such as `dsmc.KalmanLikelihood()`, or a pair of a model and one of
        those, such as `(dsmc.Marginal(model), dsmc.SystematicResampler())`.
    - `num_keys`: how many gradients to draw from each estimator. It must be at least 8.
    - `model`, `ys`, `settings`: as in [`dsmc.fit`][], so a fit's result stands for them all. If the
        `settings` name a resampler or a likelihood with no particles, and `estimators` is not
        given, then that is the only estimator reported.

    **Returns:** a [`dsmc.GradientReport`][]. Print it to see a table and advice.
    """
    problem = pose("diagnose_gradients", model, ys, settings, suits=lambda resampler: False)
    check_counts(8, num_keys=num_keys)
    model, base = problem.model, problem.likelihood
    has_particles = isinstance(base, AbstractParticleLikelihood)

    def trial(model: Model | Panel, how: Any) -> tuple[Objective, Free]:
        if isinstance(how, AbstractResampler):
            if not has_particles:
                raise TypeError("To compare resamplers, give `num_particles`, not a `likelihood`.")
            how = with_filter(base, resampler=how)
        objective, free = dataclasses.replace(problem, model=model, likelihood=how).objective(key)
        choice = choose_at(objective, free, first_choice(objective, free), gradient=True)
        return objective.using(choice), free

    if estimators is None and not by_default(base):
        estimators = [base]
    given = {} if estimators is None else _named(model, estimators)
    trials = {name: trial(*estimator) for name, estimator in given.items()}
    # Stop-gradient runs on any model, so it serves as a reference if no other can.
    objective, free = yardstick = trial(model, StopGradientResampler() if has_particles else base)
    usual = {} if given else candidates(objective.num_particles)
    trials |= {name: (objective.using(choice), free) for name, choice in usual.items()}
    shown, consistent = list(trials), [is_consistent(*one) for one in given.values()]
    if has_particles and given and not any(consistent):
        trials["stop_gradient (as a yardstick)"] = yardstick
    rows, not_applicable, failure = _measure_all(trials, free, int(num_keys), bool(given))
    if failure and all(math.isnan(row.log_likelihood) for row in rows.values()):
        raise failure
    found = compare(rows, int(num_keys), shown)
    # The measured models have been through their constraints and back, which rounds them.
    own = lambda x: Choice(x, sampler=trials[x][0].sampler).wrap(given[x][0] if given else model)
    rows = {x: row._replace(model=own(x)) for x, row in found.rows.items() if x in shown}
    left_out = [f"{name!r} does not apply. {why}" for name, why in not_applicable.items()]
    advice = "\n".join(found.advice + left_out)
    return GradientReport(rows, found.best, found.reference, not_applicable, advice)


def _measure_all(
    trials: Mapping[str, tuple[Objective, Free]],
    names: Collection[str],
    num_keys: int,
    strict: bool,
) -> tuple[Rows, dict[str, str], FilterError | None]:
    """The rows, why the other trials cannot run, and a filter's first failure.

    An error is raised if it is the first trial's, or if `strict`.
    """
    rows, not_applicable, failure = {}, {}, None
    with until_interrupted(rows):
        for name, trial in trials.items():
            try:
                with warnings.catch_warnings():
                    if trial[0].sampler == "twisted":  # The measurement will show a poor guess.
                        warnings.simplefilter("ignore", ConvergenceWarning)
                    rows[name], error = measure(*trial, names, num_keys)
                failure = failure or error
            except DOES_NOT_APPLY as error:
                if strict or not rows:
                    raise
                not_applicable[name] = str(error)
    return rows, not_applicable, failure


def _named(
    model: Model | Panel, given: Mapping[str, object] | Sequence[object]
) -> dict[str, _Estimator]:
    if not given or isinstance(given, str):
        raise ValueError("Set `estimators` to a list or a dict of resamplers, or leave it out.")
    if isinstance(given, Mapping):
        return {name: _as_estimator(model, item) for name, item in given.items()}
    named = {}
    for index, item in enumerate(given):
        own, how = estimator = _as_estimator(model, item)
        name = "Marginal" if supplies_gradient(own) else type(how).__name__
        named[f"{name} [{index}]" if name in named else name] = estimator
    return named


def _as_estimator(model: Model | Panel, item: object) -> _Estimator:
    match item:
        case AbstractResampler() | AbstractLikelihood():
            return model, item
        case Marginal():
            return item, SystematicResampler()
        case (own, AbstractResampler() | AbstractLikelihood() as how) if isinstance(
            own, Model | Panel
        ):
            return own, how
    raise TypeError(
        f"An estimator is a resampler, a likelihood, or a pair of a model and one, not {item!r}."
    )
