"""Keeps two commands from changing one run. The system frees a lock when its process ends."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def using(run: Path, *, training: bool = False) -> Iterator[None]:
    """Many commands may use a run at once, and one may train it. A lock follows a rename."""
    with contextlib.ExitStack() as locks:
        if not locks.enter_context(_lock(run, exclusive=False)):
            raise ValueError(f"{run} is being replaced by another command. Try again.")
        if training and not locks.enter_context(_lock(run / "inputs", exclusive=True)):
            raise ValueError(f"{run} is being trained by another command. Wait for it, or stop it.")
        yield


@contextlib.contextmanager
def replacing(run: Path) -> Iterator[None]:
    with _lock(run, exclusive=True) as held:
        if not held:
            raise ValueError(
                f"{run} is in use by another command. Wait for it, or name another folder."
            )
        yield


@contextlib.contextmanager
def _lock(folder: Path, exclusive: bool) -> Iterator[bool]:
    """False if another process has it. Where the file system has no locks, the work goes on."""
    with contextlib.ExitStack() as opened:
        held = True
        if sys.platform != "win32":
            import fcntl

            try:
                opened.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(
                    descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB
                )
            except OSError as error:
                held = not isinstance(error, BlockingIOError)
        yield held
