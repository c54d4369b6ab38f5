"""Shows progress on standard error: a bar in a terminal, and a few lines in a log."""

import contextlib
import math
from collections.abc import Callable, Iterator

from rich import progress as columns
from rich.console import Console

_LOG_LINES = 10


def say(text: str) -> None:
    Console(stderr=True, markup=False, highlight=False).print(text, soft_wrap=True)


@contextlib.contextmanager
def show_progress(
    shown: bool, label: str, total: int, start: int = 0
) -> Iterator[Callable[[int, str], None]]:
    """Gives a function to call after each step, with the step's number and a status."""
    if not shown or start == total:
        yield lambda step, status: None
        return
    if start:
        say(f"Resuming after step {start}.")
    console = Console(stderr=True, markup=False, highlight=False)

    def log(step: int, status: str) -> None:
        if step in (1, total) or step % math.ceil(total / _LOG_LINES) == 0:
            say(f"{label}: step {step}/{total}  {status}")

    if not (console.is_interactive or console.is_jupyter):
        yield log
        return
    bar = columns.Progress(
        columns.TextColumn(label),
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
        yield lambda step, status: bar.update(task, completed=step, description=status)
