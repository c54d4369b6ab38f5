"""With no resampler given, moves to a stronger filter where the plain one is too noisy.

Every decision is made from runs at fixed keys, so one key gives one result.
"""

import itertools
import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._core.warnings import ConvergenceWarning
from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import AbstractStateSpaceFilter, as_feynman_kac
from .._inference.settings import has_discrete_state
from .devices import gather_numbers
from .estimators import DEFAULT, DOES_NOT_APPLY, ENSEMBLE, STRONGER, TWISTED, Choice, candidates
from .likelihood import AbstractLikelihood, by_default
from .objective import Objective, repeats
from .panel import Panel
from .parameters import Free

# The largest standard deviation of a log-likelihood at which a few dozen runs pool well.
MOST_NOISE = 1.5
# Above this, the particles have lost the state.
_LOST = 10.0
_FIRST_LOOK, _NUM_PLAIN, _NUM_STRONGER = 4, 8, 12
# In rows of this many numbers, each adds roughly 1 / N or more to the log-likelihood's variance.
_WIDE = 10
# The filter is chosen at the start, at this step, and each time that the steps have doubled.
SECOND_LOOK = 16

# The log-likelihood of a filter's run with this number.
Draw = Callable[[Choice, int], float]
_Pooled = Float[np.ndarray, "*batch"]


def first_choice(objective: Objective, free: Free) -> Choice | None:
    """The filter before anything is measured, or `None` if the user has named it."""
    if not by_default(objective.likelihood):
        return None
    model, data = objective.model(free), objective.data
    if objective.fixed_key and not as_feynman_kac(model).needs_ancestry:
        rows = jax.tree.map(lambda x: np.asarray(x)[: data.shortest], (data.ys, data.contexts))
        if not has_discrete_state(model, *jax.device_put(rows)):
            resampler = candidates(objective.num_particles)["diffusion"].resampler
            reason = "Use diffusion: `fixed_key` calls for a loss that is smooth at a fixed key."
            return DEFAULT._replace(resampler=resampler, reason=reason)
    return DEFAULT


def may_move(model: Model | Panel, likelihood: AbstractLikelihood) -> bool:
    """Only a likelihood can judge a filter, and one that is named by a wrapper stays as it is."""
    named = lambda node: isinstance(node, AbstractStateSpaceFilter)
    is_named = any(map(named, jax.tree.leaves(model, is_leaf=named)))
    return by_default(likelihood) and bool(likelihood.has_unbiased_likelihood) and not is_named


def choose(plain: Choice, draw: Draw, most_noise: float = MOST_NOISE) -> Choice:
    """`plain`, unless its log-likelihood is too noisy and a stronger filter's is clearly better."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The chosen filter will give its own.
        runs = sample_runs(plain, draw, most_noise)
        if not (noise := std(runs)) > most_noise:
            return plain
        reason = f"The plain filter's log-likelihood has a standard deviation of {noise:.3g}"
        runs, finals = np.array(runs)[np.isfinite(runs)], []
        # The log of an unbiased estimate is low by more, the worse the filter. An approximate one
        # may be too high, so it must win by far.
        trials = [(_instead_of(plain, TWISTED), np.median(runs))]
        trials += [(ENSEMBLE, runs.max() + noise)] if noise > _LOST else []
        for stronger, bar in trials:
            try:
                others = _runs_above(bar, stronger, draw)
            except DOES_NOT_APPLY as error:
                reason += f". '{stronger.name}' does not apply. {str(error).removesuffix('.')}"
                finals.append(True)
                continue
            finals.append(False)
            if others is None:
                reason += f". '{stronger.name}' does no better"
            elif pool(others)[0] < pool(runs)[0] - 2 * math.hypot(pool(runs)[1], pool(others)[1]):
                reason += f". '{stronger.name}' has a lower likelihood, as if it missed a mode"
            else:
                gain = f"With '{stronger.name}' it is {std(others.tolist()):.3g}"
                return stronger._replace(reason=f"Use '{stronger.name}'. {reason}. {gain}.")
    return plain._replace(reason=f"{reason}.", final=all(finals))


def _runs_above(bar: float, choice: Choice, draw: Draw) -> Float[np.ndarray, " keys"] | None:
    """`None` as soon as one is not."""
    runs = (draw(choice, index) for index in range(_NUM_STRONGER))
    found = list(itertools.takewhile(lambda run: run > bar, runs))
    return np.array(found) if len(found) == _NUM_STRONGER else None


def choose_at(
    objective: Objective,
    free: Free,
    current: Choice | None,
    gradient: bool,
    most_noise: float = MOST_NOISE,
    step: int = 0,
) -> Choice | None:
    """For the batch of `step`, if a look is due. `gradient` is whether the caller compiles that."""
    due = step == 0 or (step >= SECOND_LOOK and step.bit_count() == 1)
    if current is None or current.final or not due:
        return current
    given, plain = objective.using(DEFAULT), current if objective.fixed_key else DEFAULT
    if not may_move(given.model(free), given.likelihood):
        return current
    # The plain filter's gradient is the larger part of its program, and a move would waste it.
    of_plain = gradient and not (step == 0 and _will_likely_move(objective, free))
    draws = [drawing(objective, free, x, step) for x in (of_plain, gradient)]
    choice = choose(plain, lambda one, index: draws[bool(one.sampler)](one, index), most_noise)
    # Processes may round differently, so the first decides for all.
    mesh = objective.batch_mesh or objective.particle_mesh
    samplers = [None, *STRONGER]
    sampler = samplers[gather_numbers(samplers.index(choice.sampler), mesh)[0]]
    # A loss at a fixed key must stay one function.
    notes = {"reason": choice.reason, "final": choice.final or objective.fixed_key}
    return (_instead_of(plain, STRONGER[sampler]) if sampler else plain)._replace(**notes)


def _will_likely_move(objective: Objective, free: Free) -> bool:
    """A guess from shapes alone. It decides only which program is compiled first."""
    width = sum(math.prod(y.shape[1:]) for y in jax.tree.leaves(objective.data.ys))
    numbers = width * objective.batching.scored(objective.data)
    if width < _WIDE or numbers < MOST_NOISE**2 * objective.num_particles:
        return False
    try:
        eqx.filter_eval_shape(objective.using(TWISTED).value, free, np.int32(0))
    except DOES_NOT_APPLY:
        return False
    return True


def drawing(objective: Objective, free: Free, gradient: bool, step: int) -> Draw:
    # A loss is scaled up to stand for all the data. Undone, it has one run's variance.
    share = objective.batching.scored(objective.data) / len(objective.data.contexts.index)
    scale, steps = -share * math.sqrt(objective.num_keys), repeats(step)

    def draw(choice: Choice, index: int) -> float:
        trial = objective.using(choice)
        if choice.sampler and not (gradient or index):
            # A filter whose gradient is refused is no use to a search.
            eqx.filter_eval_shape(trial.value_and_grad, free, steps[0])
        return scale * trial.attempt(free, steps[index], gradient)[0]

    return draw


def sample_runs(choice: Choice, draw: Draw, most_noise: float) -> list[float]:
    """Few, if those are far steadier than they need be."""
    runs = [draw(choice, index) for index in range(_FIRST_LOOK)]
    if std(runs) > most_noise / 3:
        runs += [draw(choice, index) for index in range(_FIRST_LOOK, _NUM_PLAIN)]
    return runs


def std(runs: list[float]) -> float:
    """Of the runs that did not fail, or NaN if there are too few."""
    finite = [run for run in runs if math.isfinite(run)]
    return float(np.std(finite, ddof=1)) if len(finite) > 1 else math.nan


def pool(runs: Float[np.ndarray, "*batch keys"]) -> tuple[_Pooled, _Pooled]:
    """The logarithm of the runs' mean likelihood, and its jackknife standard error."""
    count, none = runs.shape[-1], np.full_like(runs[..., :1], -np.inf)
    with np.errstate(invalid="ignore"):
        ahead, behind = (np.logaddexp.accumulate(x, axis=-1) for x in (runs, runs[..., ::-1]))
        before, after = (np.concatenate([none, x[..., :-1]], axis=-1) for x in (ahead, behind))
        error = np.logaddexp(before, after[..., ::-1]).std(axis=-1) * math.sqrt(count - 1)
    return np.asarray(ahead[..., -1] - math.log(count)), np.asarray(error)


def _instead_of(plain: Choice, stronger: Choice) -> Choice:
    resampler = stronger.resampler and (plain.resampler or stronger.resampler)
    return stronger._replace(resampler=resampler)
