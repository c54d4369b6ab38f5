"""The one loop of a long job: its steps, its progress, its checkpoint, and Ctrl-C."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sized
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._core.warnings import ConvergenceWarning, warn
from .choosing import choose_at
from .devices import gather_numbers, is_first_process, localise
from .objective import Objective
from .parameters import Free
from .problem import Problem
from .progress import say, show_progress
from .storage.atomic import FilePath
from .storage.checkpoints import Audit, Checkpoint

# The most that a kill loses, unless saving would then take more than a fiftieth of the time.
_SECONDS_BETWEEN_SAVES = 2.0

_State = TypeVar("_State")


@contextlib.contextmanager
def until_interrupted(work: Sized, fewest: int = 1) -> Iterator[None]:
    """Ctrl-C ends the block with a warning, if there is enough `work` to hand back."""
    try:
        yield
    except KeyboardInterrupt:
        if len(work) < fewest:
            raise
        warn(ConvergenceWarning("Interrupted. The result holds only the work that was done."))


class Job:
    """Its work is in phases. Each step of one leaves a row, and one phase may carry a state."""

    def __init__(
        self,
        caller: str,
        problem: Problem,
        start: tuple[Objective, Free],
        path: FilePath | None,
        mesh: Mesh | None,
        progress: bool,
        **settings: object,
    ):
        """`settings` are those of the caller's own that a checkpoint must match."""
        self.mesh, self.is_first = mesh, is_first_process(mesh)
        self.progress = progress and self.is_first
        self.choice, self.checkpoint = problem.first_choice(*start), None
        self.history: dict[str, list[np.ndarray]] = {}
        self.notes: dict[str, Any] = {}
        self.state: Any = None
        if path is not None:
            self.checkpoint = Checkpoint(Path(path), caller, problem.model, *start, **settings)
            stored = self.choice and self.checkpoint.choice(start[0].num_particles)
            self.choice = stored or self.choice
            self.notes = {name: self.checkpoint.notes.get(name) for name in ("failure", "error")}

    def begin(
        self,
        phase: str,
        fresh: _State = None,
        audit: Callable[[Any], Audit] = lambda state: {},
        model: Callable[[Any], PyTree] = lambda state: None,
    ) -> tuple[_State, list[np.ndarray]]:
        """The phase's state and rows so far. `model(state)` is what `load_model` is to find."""
        stored = {} if self.checkpoint is None else self.checkpoint.arrays
        self.rows = self.history[phase] = list(stored.get(phase, ()))
        self.state, self.audit, self.model = fresh, audit, model
        if self.checkpoint is not None:
            if phase in stored:
                self.state = None if fresh is None else self.checkpoint.restore(fresh)
                self.checkpoint.check(audit(self.state))
            if len(set(gather_numbers(len(self.rows), self.mesh))) > 1:
                raise ValueError(
                    f"The processes read different checkpoints from {self.checkpoint.path}. Keep "
                    "the checkpoint on a file system that they all share."
                )
        return self.state, self.rows

    def run(
        self,
        label: str | None,
        total: int,
        state: _State,
        advance: Callable[[_State, int], tuple[_State, np.ndarray]],
        report: Callable[[_State], str] = lambda state: "",
        finished: Callable[[_State], object] = lambda state: False,
        save_every: int | None = None,
    ) -> _State:
        """Takes the phase's steps. Ctrl-C ends it early, unless a checkpoint keeps the work."""
        self.state, rows = state, self.rows
        if len(rows) >= total or finished(state):
            return state
        # A path that cannot be written is better found now than after an hour.
        due, shown = self.save(), self.progress and label is not None
        try:
            with self.interruptible(), show_progress(shown, label or "", total, len(rows)) as show:
                while (step := len(rows)) < total and not finished(self.state):
                    state, row = advance(self.state, step)
                    # With no call in it, Ctrl-C cannot part this state from its row.
                    self.state, rows[step:] = state, [row]
                    show(step + 1, report(state))
                    if (step + 1) % save_every == 0 if save_every else time.monotonic() >= due:
                        due = self.save()
        finally:
            self.save()
        # No process may go on to read the checkpoint before the first has written it.
        gather_numbers(len(rows), self.mesh)
        return self.state

    def interruptible(self) -> contextlib.AbstractContextManager:
        work = next(iter(self.history.values()))
        return contextlib.nullcontext() if self.checkpoint else until_interrupted(work)

    def save(self) -> float:
        """Returns the time at which the next save is due."""
        start = time.monotonic()
        if self.checkpoint is not None and self.is_first:
            state = localise(self.state, self.mesh)
            contents = state, self.history, self.audit(state), self.model(state)
            self.checkpoint.save(*contents, choice=self.choice, **self.notes)
        end = time.monotonic()
        return end + max(_SECONDS_BETWEEN_SAVES, 50 * (end - start))

    def reconsider(self, objective: Objective, free: Free, gradient: bool, **look: Any) -> None:
        """Moves to the filter that suits these parameters, if a look is due."""
        before, self.choice = self.choice, choose_at(objective, free, self.choice, gradient, **look)
        if self.progress and before and self.choice and before.name != self.choice.name:
            say(self.choice.reason)
