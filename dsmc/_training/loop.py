"""Takes steps until there is a reason to stop."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._core.warnings import ConvergenceWarning, warn
from .._resampling.base import AbstractResampler
from .bhhh import Bhhh
from .burn_in import check_burn_in
from .checks import biased_gradient, check_likelihood, explain_zero_gradient
from .choosing import CANNOT_TWIST, by_default, choose_at, noise_warning, using
from .devices import gather_numbers, is_first_process, localise, replicate
from .estimators import DEFAULT, Choice
from .explosion import RECENT, keeps_spiking
from .likelihood import ParticleLikelihood
from .objective import Objective
from .parameters import Free
from .progress import say, show_progress
from .result import ExplodingGradientWarning, FitResult, FitStep, FitWarning, StopReason
from .step import Optimiser, State, lead_in, take_step, validate
from .storage.checkpoints import Checkpoint

Callback = Callable[[FitStep], object]

# A gradient may rightly be 0 for a few steps: behind a layer that starts at 0, or in a minibatch.
_STEPS_WITHOUT_GRADIENT = 20
# The filter is chosen at the start, at this step, and each time that the steps have doubled.
_SECOND_LOOK = 16


@dataclasses.dataclass
class Loop:
    """The settings of `fit` that lie outside the compiled step."""

    objective: Objective
    validation: Objective | None
    optimiser: Optimiser | None
    num_steps: int
    validate_every: int
    patience: int | None
    max_skipped: int
    callbacks: Sequence[Callback]
    checkpoint: Checkpoint | None
    save_every: int
    mesh: Mesh | None
    progress: bool
    check_bias: bool

    def __post_init__(self):
        self.rebuild = self.objective.rebuild
        self.validation_rows = len(self.validation.data.contexts.index) if self.validation else 1
        self.objective, self.validation = replicate((self.objective, self.validation), self.mesh)
        self.plain, self.plain_validation = self.objective, self.validation
        self.is_first = is_first_process(self.mesh)
        self.warned = self.checked_gradient = False
        self.trusts_burn_in = self.check_bias
        # Noise biases the gradient, but a longer batch has more curvature to hold the fit in place.
        self.most_noise = 2 * max(self.plain.batching.scored(self.plain.data) / 100, 1) ** 0.25
        # BHHH has a program of its own, so the value's is the cheapest to add.
        self.by_gradient = not isinstance(self.optimiser, Bhhh)

    def run(self, fresh: State) -> FitResult:
        state = self._start(fresh)
        reason = self._reason_to_stop(state)
        shown = self.progress and self.is_first and reason is None
        try:
            with show_progress(shown, "Fitting", self.num_steps, state.step) as show:
                while reason is None:
                    state = self._advance(state)
                    show(state.step, _status(state, self.validation_rows))
                    self._warn_if_exploding(state)
                    self._check_burn_in(state)
                    told_to_stop = self._call_back(state)
                    reason = self._reason_to_stop(state) or ("callback" if told_to_stop else None)
                    if reason or state.step >= _STEPS_WITHOUT_GRADIENT:
                        state = self._check_gradient(state)
                    if reason is None and state.step % self.save_every == 0:
                        self._save(state)
        except BaseException:
            # Ctrl-C, or an error in a callback.
            self._save(state)
            raise
        result = self._result(state, reason)
        self._save(state, result.model)
        # No process may go on to read the checkpoint before the first has written it.
        gather_numbers(state.step, self.mesh)
        if reason == "finished" and self.optimiser is None:
            cause = f"Newton's method has not converged after {state.step} steps."
            self._warn(FitWarning(cause, "Raise `num_steps`, or start nearer the maximum."))
        if reason != "failed":
            self._warn(_skipped_steps(result))
        if self.check_bias and reason != "failed":
            self._warn(check_likelihood(self.objective, state.fitted))
            self._check_noise(state)
        return result

    def _start(self, state: State) -> State:
        resumed = self.checkpoint is not None and self.checkpoint.path.exists()
        if self.checkpoint is not None and resumed:
            state = self.checkpoint.load(state)
            if state.step > self.num_steps:
                raise ValueError(
                    f"{self.checkpoint.path} is at step {state.step}, past `num_steps` = "
                    f"{self.num_steps}. Raise `num_steps`, or name another file."
                )
        if self.checkpoint is not None and len(set(gather_numbers(state.step, self.mesh))) > 1:
            raise ValueError(
                f"The processes read different checkpoints from {self.checkpoint.path}. Keep the "
                "checkpoint on a file system that they all share."
            )
        state = state.map_arrays(lambda tree: replicate(tree, self.mesh))
        self._use(state.choice, state.free)
        if not resumed:
            state = self._choose(lead_in(state, self.objective, self.by_gradient))
        if self.checkpoint is not None:
            self._warn(self.checkpoint.check_code(state, self.objective))
        if self.validation is not None and not state.validation_steps:
            state = validate(state, self.validation)
            if state.best is None:
                failure = self.validation.value(state.free, np.int32(0))[1]
                cause = failure.error(len(self.validation.data.lengths))
                raise ValueError(f"The starting model cannot score the validation data. {cause}")
        # A path that cannot be written is better found now than after an hour.
        self._save(state)
        return state

    def _choose(self, state: State) -> State:
        """Moves to the filter that suits the parameters as they are."""
        if state.choice is None or self._is_steady(state, self.most_noise):
            return state
        # A loss at a fixed key must stay one function, and an older release's filter stays too.
        if state.step and (self.plain.resampler or CANNOT_TWIST in state.choice.reason):
            return state
        plain = state.choice if self.plain.resampler else DEFAULT
        objective = self.plain.carrying(state.carried)
        choice = choose_at(
            objective, state.free, plain, self.by_gradient, self.most_noise, state.step
        )
        if choice.name != state.choice.name:
            self._use(choice, state.free)
            # The last step was another filter's, so it cannot be taken again to check the code.
            state = dataclasses.replace(state, environment=None)
            if self.progress and self.is_first:
                say(choice.reason)
        return dataclasses.replace(state, choice=choice)

    def _is_steady(self, state: State, most_noise: float) -> bool:
        """Whether the last losses show, at no cost, that the filter's noise is well below this."""
        if state.step < _SECOND_LOOK or self.plain.fixed_key:
            return False
        # A second difference takes out the trend, and has six times the variance.
        bends = np.diff([loss for loss, _ in state.history[: state.step][-_SECOND_LOOK:]], 2)
        return bool(self.plain.num_keys * np.mean(bends**2) / 6 < most_noise**2 / 2)

    def _check_noise(self, state: State) -> None:
        limit, objective = 3 * self.most_noise, self.objective.carrying(state.carried)
        if state.choice is not None and not self._is_steady(state, limit):
            settings = state.choice, self.by_gradient, limit, state.step
            self._warn(noise_warning(objective, state.fitted, *settings))

    def _use(self, choice: Choice | None, free: Free) -> None:
        self.objective, self.validation = using(self.plain, choice), self.plain_validation
        scoring = self.validation
        if scoring and self.objective.sampler == "twisted" and by_default(scoring.likelihood):
            twisted = dataclasses.replace(scoring, sampler="twisted")
            # A whole series may be too long to twist, where a window is not.
            with contextlib.suppress(TypeError):
                eqx.filter_eval_shape(twisted.value, free, np.int32(0))
                self.validation = twisted

    def _advance(self, state: State) -> State:
        if state.step >= _SECOND_LOOK and state.step.bit_count() == 1:
            state = self._choose(state)
        state = take_step(state, self.objective, self.optimiser)
        if self.validation is not None and state.step % self.validate_every == 0:
            state = validate(state, self.validation)
        return state

    def _reason_to_stop(self, state: State) -> StopReason | None:
        if state.failures_in_a_row >= min(self.max_skipped, self.num_steps):
            return "failed"
        if state.converged:
            return "converged"
        if self.patience is not None and state.validations_since_best >= self.patience:
            return "early_stopping"
        return "finished" if state.step == self.num_steps else None

    def _call_back(self, state: State) -> bool:
        validated = state.validation_steps[-1:] == (state.step,)
        report = FitStep(
            state.step,
            *state.history[-1],
            state.failures_in_a_row > 0,
            state.validation_losses[-1] if validated else None,
            lambda: self._model(state.free),
            state.validation_losses[-1] / self.validation_rows if validated else None,
        )
        answers: list = [callback(report) for callback in self.callbacks]
        # Not any true value: `lambda step: file.write(...)` returns a count.
        return any(getattr(a, "dtype", type(a)) == bool and np.all(a) for a in answers)  # noqa: E721

    def _warn_if_exploding(self, state: State) -> None:
        due = state.step % 5 == 0 or state.step == self.num_steps
        if self.warned or self.objective.likelihood.is_exact or not due:
            return
        losses, norms = np.array(state.history[-RECENT:]).T
        if keeps_spiking(losses, norms):
            self.warned = True
            warning = ExplodingGradientWarning(
                f"The gradients are exploding: by step {state.step} their norm has a median of "
                f"{np.nanmedian(norms):.3g} and a maximum of {np.nanmax(norms):.3g}, so the fit "
                "may not converge.",
                "`dsmc.diagnose_gradients` can find a steadier estimator, such as `dsmc.Marginal`.",
            )
            self._warn(warning)

    def _check_burn_in(self, state: State) -> None:
        """From the start, since a fit soon learns a model that is wrong, but does forget."""
        due = math.log2(state.step) % 2 == 0 or state.step == self.num_steps
        if self.trusts_burn_in and due and not state.failures_in_a_row:
            warning = check_burn_in(self.objective, state.last_good)
            self.trusts_burn_in = warning is None
            self._warn(warning)

    def _check_gradient(self, state: State) -> State:
        """Gives one warning at most: of a gradient that is 0, or else of one that is biased."""
        if self.checked_gradient or state.failures_in_a_row == state.step:
            return state
        self.checked_gradient, masks, free = True, state.without_gradient, state.last_good
        if masks and (warning := explain_zero_gradient(self.objective, free, masks)):
            self._warn(warning)
        elif self.check_bias and (cause := biased_gradient(self.objective, free)):
            self._warn(ConvergenceWarning(cause))
        return dataclasses.replace(state, without_gradient={})

    def _warn(self, warning: Warning | None) -> None:
        if warning is not None and self.is_first:
            warn(warning)

    def _save(self, state: State, model: PyTree = None) -> None:
        if self.checkpoint is not None and self.is_first:
            local = state.map_arrays(lambda tree: localise(tree, self.mesh))
            self.checkpoint.save(local, self.rebuild(local.fitted) if model is None else model)

    def _model(self, free: Free) -> PyTree:
        return self.rebuild(localise(free, self.mesh))

    def _resampler(self, free: Free) -> AbstractResampler | None:
        if not isinstance(likelihood := self.objective.likelihood, ParticleLikelihood):
            return None
        model = localise(self.objective, self.mesh).model(localise(free, self.mesh))
        return localise(likelihood, self.mesh)._filter(model, None).resampler

    def _result(self, state: State, reason: StopReason) -> FitResult:
        if self.validation is not None and state.validation_steps[-1] != state.step:
            # Not saved, so that a fit resumed from here matches one that never stopped.
            state = validate(state, self.validation)
        losses, norms = np.array(state.history[: state.step]).T
        failure = state.failure
        if state.failures_in_a_row and state.error is not None:
            source = self.objective.locate_nan(state.free, np.int32(state.step - 1))
            failure = f"{failure} {source.strip()}".strip()
        return FitResult(
            model=self._model(state.fitted),
            losses=losses,
            gradient_norms=norms,
            validation_steps=np.array(state.validation_steps, int),
            validation_losses=np.array(state.validation_losses, float),
            stop_reason=reason,
            failure=failure,
            error=state.error,
            resampler=self._resampler(state.fitted),
            choice=state.choice,
            validation_losses_per_time_step=np.array(state.validation_losses)
            / self.validation_rows,
        )


def _skipped_steps(result: FitResult) -> FitWarning | None:
    """A few skipped steps do no harm, unless the fit never recovered from them."""
    last = int(np.cumprod(np.isnan(result.losses)[::-1]).sum())
    if not last and result.num_skipped <= result.num_steps / 5:
        return None
    at_the_end = f", the last {last} among them" if last else ""
    return FitWarning(
        f"{result.num_skipped} of {result.num_steps} steps failed and were skipped{at_the_end}, so "
        f"the model may be far from its best. {result.failure}"
    )


def _status(state: State, validation_rows: int) -> str:
    parts = ["skipped" if state.failures_in_a_row else f"loss {state.history[-1][0]:.6g}"]
    if state.validation_losses:
        loss = state.validation_losses[-1]
        parts.append(f"validation {loss:.6g} ({loss / validation_rows:.4g} a time step)")
    return "  ".join(parts)
