"""Tries gradient estimators on a model and its data."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Mapping, Sequence

from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.errors import FilterError
from .._feynman_kac.base import AbstractFeynmanKac, Model, supplies_gradient
from .._feynman_kac.marginal import Marginal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._feynman_kac.twisting.twisted import FELL_BACK
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .._resampling.stop_gradient import StopGradientResampler
from .._training.choosing import by_default, choose_at, first_choice, using
from .._training.comparison import Rows, compare, is_consistent
from .._training.estimators import candidates, with_sampler
from .._training.likelihood import AbstractLikelihood, ParticleLikelihood, as_likelihood
from .._training.measurement import measure
from .._training.objective import Objective, make_objective
from .._training.parameters import Free
from .gradient_report import GradientReport as GradientReport

_Estimator = tuple[Model, AbstractResampler | AbstractLikelihood]


@typechecked
def diagnose_gradients(
    model: Model,
    ys: PyTree,
    *,
    num_particles: Count | None = None,
    likelihood: AbstractLikelihood | None = None,
    key: PRNGKeyArray,
    estimators: Mapping[str, object] | Sequence[object] | None = None,
    num_keys: Count = 64,
    ess_threshold: float = 1.0,
    inputs: PyTree = None,
    times: PyTree = None,
    initial_time: ArrayLike | None = None,
    checkpoint_steps: bool = False,
    constraints: Mapping | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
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
    - `likelihood`: a [`dsmc.ParticleLikelihood`][] supplies the filter's settings, such as the
        number of particles. If it names a resampler, or is another kind of likelihood, and
        `estimators` is not given, then this likelihood is the only estimator reported.
    - `num_keys`: how many gradients to draw from each estimator. It must be at least 8.
    - The other arguments are as in [`dsmc.fit`][].

    **Returns:** a [`dsmc.GradientReport`][]. Print it to see a table and advice.
    """
    check_count("num_keys", num_keys, minimum=8)
    filtering = {"ess_threshold": ess_threshold, "checkpoint_steps": checkpoint_steps}
    base = as_likelihood("diagnose_gradients", likelihood, num_particles=num_particles, **filtering)
    options = {"inputs": inputs, "times": times, "initial_time": initial_time}
    options |= {"constraints": constraints, "frozen": frozen, "unfrozen": unfrozen}
    has_particles = isinstance(base, ParticleLikelihood)

    def trial(model: Model, how: AbstractResampler | AbstractLikelihood) -> tuple[Objective, Free]:
        if isinstance(how, AbstractResampler):
            if not has_particles:
                raise TypeError("To compare resamplers, give `num_particles`, not a `likelihood`.")
            how = dataclasses.replace(base, resampler=how)
        objective, free = make_objective(model, ys, how, key, **options)
        choice = first_choice(objective, free)
        return using(objective, choice and choose_at(objective, free, choice, True)), free

    if estimators is None and not by_default(base):
        estimators = [base]
    given = {} if estimators is None else _named(model, estimators)
    trials = {name: trial(*estimator) for name, estimator in given.items()}
    # Stop-gradient runs on any model, so it serves as a reference if no other can.
    objective, free = yardstick = trial(model, StopGradientResampler() if has_particles else base)
    usual = {} if given else candidates(objective.num_particles)
    trials |= {name: (using(objective, choice), free) for name, choice in usual.items()}
    shown = list(trials)
    if has_particles and given and not any(is_consistent(*one) for one in given.values()):
        trials["stop_gradient (as a yardstick)"] = yardstick
    rows, not_applicable, failure = _measure_all(trials, free, int(num_keys), bool(given))
    if failure and all(math.isnan(row.log_likelihood) for row in rows.values()):
        raise failure
    found = compare(rows, int(num_keys), shown)
    # The measured models have been through their constraints and back, which rounds them.
    own = lambda name: with_sampler(given[name][0] if given else model, trials[name][0].sampler)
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
    for name, trial in trials.items():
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
    return rows, not_applicable, failure


def _named(model: Model, given: Mapping[str, object] | Sequence[object]) -> dict[str, _Estimator]:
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


def _as_estimator(model: Model, item: object) -> _Estimator:
    match item:
        case AbstractResampler() | AbstractLikelihood():
            return model, item
        case Marginal():
            return item, SystematicResampler()
        case (
            AbstractFeynmanKac() | AbstractStateSpaceModel() as own,
            AbstractResampler() | AbstractLikelihood() as how,
        ):
            return own, how
    raise TypeError(
        f"An estimator is a resampler, a likelihood, or a pair of a model and one, not {item!r}."
    )
