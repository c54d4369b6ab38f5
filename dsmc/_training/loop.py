"""What a fit does between its steps: it validates, chooses its filter, calls back and checks."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .._core.checks import Count
from .._core.warnings import ConvergenceWarning, warn
from . import checks
from .bhhh import Bhhh
from .choosing import SECOND_LOOK, drawing, may_move, sample_runs, std
from .devices import localise, replicate
from .estimators import DOES_NOT_APPLY, STRONGER
from .job import Job
from .likelihood import AbstractParticleLikelihood, by_default
from .objective import Objective
from .parameters import Free
from .problem import Problem
from .result import FitResult, FitStep, FitWarning, StopReason
from .step import Optimiser, State, first_state, lead_in, next_moves, take_back, take_step, validate
from .storage.description import sketch

Callback = Callable[[FitStep], object]

# A gradient may rightly be 0 for a few steps: behind a layer that starts at 0, or in a minibatch.
_STEPS_WITHOUT_GRADIENT = 20


@dataclasses.dataclass
class Loop:
    """A step's row in the job's history has its loss, its gradient's norm and any validation."""

    problem: Problem
    job: Job
    given: Objective
    scoring: Objective | None
    optimiser: Optimiser | None
    num_steps: int
    validate_every: int
    patience: Count | None
    max_skipped: int
    callbacks: Sequence[Callback]
    check_bias: bool

    def run(self, free: Free, save_every: int) -> FitResult:
        self.validation_rows = len(self.scoring.data.contexts.index) if self.scoring else 1
        # Noise biases the gradient, but a longer batch has more curvature to hold the fit in place.
        self.most_noise = 2 * max(self.given.batching.scored(self.given.data) / 100, 1) ** 0.25
        # BHHH has a program of its own, and needs the value's anyway.
        self.by_gradient = not isinstance(self.optimiser, Bhhh)
        batching, data = self.given.batching, self.given.data
        is_whole = not batching.window and batching.size(data) == len(data.lengths)
        self.has_one_objective = is_whole and not self.given.schedule
        self.told_to_stop, self.validated = False, ""
        self.may_explode = not self.given.likelihood.is_exact
        # Which elements of which parameters have had a gradient of exactly 0 at each good step.
        self.unmoved, self.good_steps = dict.fromkeys(free, np.asarray(True)), 0
        stages = self._advance, self._report, self._reason_to_stop, save_every
        state = self.job.run("Fitting", self.num_steps, self._start(free), *stages)
        result = self._result(state, self._reason_to_stop(state) or "interrupted")
        if result.stop_reason not in ("failed", "interrupted"):
            with self.job.interruptible():
                self._check_the_end(state, result)
        return result

    def _start(self, free: Free) -> State:
        job, objective = self.job, self.given.using(self.job.choice)
        audit = lambda state: {
            "optimiser": next_moves(self.optimiser, state.free, state.optimiser),
            "penalty": sketch(self.given.penalty_of(state.free)),
        }
        fresh = first_state(objective, free, self.optimiser, self.scoring is not None)
        state, self.rows = job.begin("history", fresh, audit, lambda x: self._model(x.fitted))
        if state.step > self.num_steps:
            raise ValueError(
                f"The checkpoint is at step {state.step}, past `num_steps` = {self.num_steps}. "
                "Raise `num_steps`, or name another file."
            )
        state = replicate(state, job.mesh)
        self._use_choice(state.free)
        if not state.step:
            state = lead_in(state, self.objective, self.by_gradient)
            self._reconsider(state)
        if self.validation is not None and state.best_validation == math.inf:
            state, loss = validate(state, self.validation)
            if not math.isfinite(loss):
                failure = self.validation.value(state.free, np.int32(0))[1].first_failure()
                cause = self.validation.error(failure)
                raise ValueError(f"The starting model cannot score the validation data. {cause}")
            state = state._replace(first_validation=loss)
        return state

    def _use_choice(self, free: Free) -> None:
        pair = self.given.using(self.job.choice), self.scoring
        self.objective, self.validation = replicate(pair, self.job.mesh)
        scoring = self.validation
        if scoring and self.objective.sampler in STRONGER and by_default(scoring.likelihood):
            stronger = dataclasses.replace(scoring, sampler=self.objective.sampler)
            # A whole series may be too long to twist, where a window is not.
            with contextlib.suppress(*DOES_NOT_APPLY):
                eqx.filter_eval_shape(stronger.value, free, np.int32(0))
                self.validation = stronger

    def _reconsider(self, state: State) -> None:
        if self._is_steady(self.most_noise):
            return
        look = {"most_noise": self.most_noise, "step": state.step}
        objective = self.objective.carrying(state.carried)
        self.job.reconsider(objective, state.free, self.by_gradient, **look)
        if self.job.choice and self.job.choice.sampler != objective.sampler:
            self._use_choice(state.free)

    def _is_steady(self, most_noise: float) -> bool:
        """Whether the last losses show, at no cost, that the filter's noise is well below this."""
        if len(self.rows) < SECOND_LOOK or self.given.fixed_key:
            return False
        # A second difference takes out the trend, and has six times the variance.
        bends = np.diff([row[0] for row in self.rows[-SECOND_LOOK:]], 2)
        return bool(self.given.num_keys * np.mean(bends**2) / 6 < most_noise**2 / 2)

    def _advance(self, state: State, step: int) -> tuple[State, np.ndarray]:
        if step.bit_count() == 1:
            self._reconsider(state)
        before = state
        state, loss, norm, grad = take_step(state, self.objective, self.optimiser, self.job.notes)
        if self.has_one_objective and (cause := checks.stranded(self.rows, loss, norm)):
            self.job.notes.update(failure=cause, error=None)
            state, loss, norm = take_back(before), math.nan, math.nan
        if not state.failures_in_a_row and self.unmoved:
            masks = {k: old & (np.asarray(grad[k]) == 0) for k, old in self.unmoved.items()}
            self.unmoved = {name: np.asarray(x) for name, x in masks.items() if x.any()}
            self.good_steps += 1
        score = math.nan
        if self.validation is not None and state.step % self.validate_every == 0:
            state, score = validate(state, self.validation)
        return state, np.array([loss, norm, score])

    def _report(self, state: State) -> str:
        (loss, norm, score), skipped = self.rows[-1].tolist(), state.failures_in_a_row > 0
        if self.validation is None or state.step % self.validate_every:
            score = None
        if self.good_steps == _STEPS_WITHOUT_GRADIENT:
            self._check_zero_gradient(state)
        if self.may_explode and (state.step % 5 == 0 or state.step == self.num_steps):
            self._warn(warning := checks.check_explosion(self.rows))
            self.may_explode = warning is None
        model, each = lambda: self._model(state.free), score and score / self.validation_rows
        report = FitStep(state.step, loss, norm, skipped, score, model, each)
        # Not any true value: `lambda step: file.write(...)` returns a count.
        is_true = lambda x: x is True or (eqx.is_array(x) and x.dtype == bool and x.all())
        self.told_to_stop = any(map(is_true, [callback(report) for callback in self.callbacks]))
        if score is not None:
            self.validated = f"  validation {score:.6g} ({each:.4g} a time step)"
        return ("skipped" if skipped else f"loss {loss:.6g}") + self.validated

    def _reason_to_stop(self, state: State) -> StopReason | None:
        if state.failures_in_a_row >= self.max_skipped:
            return "failed"
        if state.converged:
            return "converged"
        if self.patience is not None and state.validations_since_best >= self.patience:
            return "early_stopping"
        if state.step == self.num_steps:
            return "finished"
        return "callback" if self.told_to_stop else None

    def _result(self, state: State, reason: StopReason) -> FitResult:
        (losses, norms, scores), job = np.array(self.rows).T, self.job
        steps = np.arange(0, state.step + 1, self.validate_every)[: None if self.scoring else 0]
        scores = np.append(state.first_validation, scores)[steps]
        if self.validation is not None and steps[-1] != state.step:
            # The state is not saved, so that a fit resumed from here matches an unbroken one.
            state, score = validate(state, self.validation)
            steps, scores = np.append(steps, state.step), np.append(scores, score)
            job.model = lambda _: self._model(state.fitted)
            job.save()
        failure, error = job.notes.get("failure"), self.given.error(job.notes.get("error"))
        if state.failures_in_a_row and error is not None:
            source = self.objective.locate_nan(state.free, np.int32(state.step - 1))
            failure = f"{failure} {source.strip()}".strip()
        final, resampler = self.given.using(job.choice), None
        if isinstance(final.likelihood, AbstractParticleLikelihood):
            model = final.model(localise(state.fitted, job.mesh))
            resampler = final.likelihood.as_filter(model).resampler
        records = losses, norms, steps, scores, reason, failure, error, resampler, job.choice
        model, problem = self._model(state.fitted), self.problem.ending_with(job.choice)
        return FitResult(model, *records, scores / self.validation_rows, problem=problem)

    def _check_zero_gradient(self, state: State) -> None:
        masks, self.unmoved = self.unmoved if self.good_steps else {}, {}
        self._warn(checks.check_zero_gradient(self.objective, state.last_good, masks))

    def _check_the_end(self, state: State, result: FitResult) -> None:
        self._check_zero_gradient(state)
        if result.stop_reason == "finished" and self.optimiser is None:
            cause = f"Newton's method has not converged after {state.step} steps."
            self._warn(FitWarning(cause, "Raise `num_steps`, or start nearer the maximum."))
        # A few skipped steps do no harm, unless the fit never recovered from them.
        if (last := state.failures_in_a_row) or result.num_skipped > state.step / 5:
            among = f", the last {last} among them" if last else ""
            cause = f"{result.num_skipped} of {state.step} steps failed and were skipped{among}"
            self._warn(FitWarning(f"{cause}, so the model may be poor. {result.failure}"))
        # Under a schedule, or from one window to the next, the loss may rightly rise.
        if not (self.scoring or self.given.schedule or self.given.batching.carry_state):
            self._warn(checks.check_runaway(result.losses))
        if not self.check_bias:
            return
        objective, free, limit = self.objective, state.fitted, 3 * self.most_noise
        if cause := checks.biased_gradient(objective, free):
            self._warn(ConvergenceWarning(cause))
        self._warn(checks.check_likelihood(objective, free))
        choice = self.job.choice
        if choice and not self._is_steady(limit) and may_move(result.model, self.given.likelihood):
            draw = drawing(objective.carrying(state.carried), free, self.by_gradient, state.step)
            self._warn(checks.noise_warning(std(sample_runs(choice, draw, limit)), limit))

    def _warn(self, warning: Warning | None) -> None:
        if warning is not None and self.job.is_first:
            warn(warning)

    def _model(self, free: Free) -> PyTree:
        return self.given.rebuild(localise(free, self.job.mesh))
