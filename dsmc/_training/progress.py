"""Shows how a fit is going, on standard error: a bar in a terminal, and a few lines in a log."""

import contextlib
import math
from collections.abc import Callable, Iterator

from rich import progress as columns
from rich.console import Console

from .step import State

_LOG_LINES = 10


@contextlib.contextmanager
def show_progress(shown: bool, start: int, total: int) -> Iterator[Callable[[State], None]]:
    """Gives a function to call after each step."""
    if not shown or start == total:
        yield lambda state: None
        return
    console = Console(stderr=True, markup=False, highlight=False)
    if start:
        console.print(f"Resuming after step {start}.")
    if not (console.is_interactive or console.is_jupyter):
        yield lambda state: _log(console, state, total)
        return
    bar = columns.Progress(
        columns.TextColumn("Fitting"),
        columns.BarColumn(),
        columns.MofNCompleteColumn(),
        columns.TimeRemainingColumn(elapsed_when_finished=True),
        columns.TextColumn("{task.description}", markup=False),
        console=console,
        refresh_per_second=4,
        # Otherwise what a callback prints to a piped standard output would land in the terminal.
        redirect_stdout=Console().is_terminal,
    )
    task = bar.add_task("compiling", total=total, completed=start)
    with bar:
        yield lambda state: bar.update(task, completed=state.step, description=_status(state))


def _log(console: Console, state: State, total: int) -> None:
    if state.step in (1, total) or state.step % math.ceil(total / _LOG_LINES) == 0:
        console.print(f"step {state.step}/{total}  {_status(state)}", soft_wrap=True)


def _status(state: State) -> str:
    parts = ["skipped" if state.failures_in_a_row else f"loss {state.history[-1][0]:.6g}"]
    if state.validation_losses:
        parts.append(f"validation {state.validation_losses[-1]:.6g}")
    return "  ".join(parts)
