"""Takes steps until there is a reason to stop."""

import dataclasses
import inspect
import traceback
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .devices import is_first_process, localise, processes_agree, replicate
from .explosion import RECENT, keeps_spiking
from .objective import Objective
from .parameters import Free
from .progress import show_progress
from .result import ExplodingGradientWarning, FitResult, FitStep, StopReason
from .step import Optimiser, State, take_step, validate
from .storage.checkpoints import Checkpoint

Callback = Callable[[FitStep], object]


@dataclasses.dataclass
class Loop:
    """The settings of `fit` that lie outside the compiled step."""

    objective: Objective
    validation: Objective | None
    optimiser: Optimiser
    num_steps: int
    validate_every: int
    patience: int | None
    max_skipped: int
    callbacks: Sequence[Callback]
    checkpoint: Checkpoint | None
    save_every: int
    mesh: Mesh | None
    progress: bool

    def __post_init__(self):
        self.rebuild = self.objective.rebuild
        self.objective, self.validation = replicate((self.objective, self.validation), self.mesh)
        self.is_first = is_first_process(self.mesh)
        self.warned = False

    def run(self, fresh: State) -> FitResult:
        state = self._start(fresh)
        reason = self._reason_to_stop(state)
        shown = self.progress and self.is_first and reason is None
        try:
            with show_progress(shown, "Fitting", self.num_steps, state.step) as show:
                while reason is None:
                    state = self._advance(state)
                    show(state.step, _status(state))
                    self._warn_if_exploding(state)
                    told_to_stop = self._call_back(state)
                    reason = self._reason_to_stop(state) or ("callback" if told_to_stop else None)
                    if reason is None and state.step % self.save_every == 0:
                        self._save(state)
        except BaseException:
            # Ctrl-C, or an error in a callback.
            self._save(state)
            raise
        result = self._result(state, reason)
        self._save(state, result.model)
        # No process may go on to read the checkpoint before the first has written it.
        processes_agree(state.step, self.mesh)
        return result

    def _start(self, state: State) -> State:
        if self.checkpoint is not None and self.checkpoint.path.exists():
            state = self.checkpoint.load(state)
            if state.step > self.num_steps:
                raise ValueError(
                    f"{self.checkpoint.path} is at step {state.step}, past `num_steps` = "
                    f"{self.num_steps}. Raise `num_steps`, or name another file."
                )
        if self.checkpoint is not None and not processes_agree(state.step, self.mesh):
            raise ValueError(
                f"The processes read different checkpoints from {self.checkpoint.path}. Keep the "
                "checkpoint on a file system that they all share."
            )
        state = state.map_arrays(lambda tree: replicate(tree, self.mesh))
        if self.validation is not None and not state.validation_steps:
            state = validate(state, self.validation)
            if state.best is None:
                failure = self.validation.value(state.free, np.int32(0))[1]
                cause = failure.error(len(self.validation.data.lengths))
                raise ValueError(f"The starting model cannot score the validation data. {cause}")
        # A path that cannot be written is better found now than after an hour.
        self._save(state)
        return state

    def _advance(self, state: State) -> State:
        state = take_step(state, self.objective, self.optimiser)
        if self.validation is not None and state.step % self.validate_every == 0:
            state = validate(state, self.validation)
        return state

    def _reason_to_stop(self, state: State) -> StopReason | None:
        if state.failures_in_a_row >= min(self.max_skipped, self.num_steps):
            return "failed"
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
        )
        answers: list = [callback(report) for callback in self.callbacks]
        # Not any true value: `lambda step: file.write(...)` returns a count.
        return any(getattr(a, "dtype", type(a)) == bool and np.all(a) for a in answers)  # noqa: E721

    def _warn_if_exploding(self, state: State) -> None:
        if self.warned or not self.is_first or (state.step % 5 and state.step < self.num_steps):
            return
        losses, norms = np.array(state.history[-RECENT:]).T
        if keeps_spiking(losses, norms):
            self.warned = True
            warning = ExplodingGradientWarning(
                f"The gradients are exploding: by step {state.step} their norm has a median of "
                f"{np.nanmedian(norms):.3g} and a maximum of {np.nanmax(norms):.3g}, so the fit "
                "may not converge.",
                "`dsmc.diagnose_gradients` compares the remedies: `dsmc.Marginal(model)` if the "
                "transition has a density, or else a `gradient_discount` below 1.",
            )
            warnings.warn(warning, stacklevel=_level_of_caller())

    def _save(self, state: State, model: PyTree = None) -> None:
        if self.checkpoint is not None and self.is_first:
            local = state.map_arrays(lambda tree: localise(tree, self.mesh))
            self.checkpoint.save(local, self.rebuild(local.fitted) if model is None else model)

    def _model(self, free: Free) -> PyTree:
        return self.rebuild(localise(free, self.mesh))

    def _result(self, state: State, reason: StopReason) -> FitResult:
        if self.validation is not None and state.validation_steps[-1] != state.step:
            # Not saved, so that a fit resumed from here matches one that never stopped.
            state = validate(state, self.validation)
        losses, norms = np.array(state.history[: state.step]).T
        return FitResult(
            model=self._model(state.fitted),
            losses=losses,
            gradient_norms=norms,
            validation_steps=np.array(state.validation_steps, int),
            validation_losses=np.array(state.validation_losses, float),
            stop_reason=reason,
            failure=state.failure,
            error=state.error,
        )


def _status(state: State) -> str:
    parts = ["skipped" if state.failures_in_a_row else f"loss {state.history[-1][0]:.6g}"]
    if state.validation_losses:
        parts.append(f"validation {state.validation_losses[-1]:.6g}")
    return "  ".join(parts)


def _level_of_caller() -> int:
    """How far up the user's own code is, past the type checker's wrappers."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    ours = ("dsmc.", "jaxtyping.", "beartype.")
    return next((level for level, name in enumerate(modules) if not name.startswith(ours)), 1)
