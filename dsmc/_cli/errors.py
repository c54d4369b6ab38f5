"""Turns errors, warnings and signals into a line on standard error, and an exit code."""

import _thread
import contextlib
import signal
import sys
import threading
import traceback
from collections.abc import Iterator

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
TERMINATED = 143

# The name that a user's model file is imported under.
USER_MODULE = "dsmc_user_model"


class Terminated(KeyboardInterrupt):
    """SIGTERM, as a job scheduler sends. It keeps a checkpoint just as Ctrl-C does."""


class Advice(str):
    """A note for `add_note` that the user should see, unlike those that JAX adds."""


def handle_signals() -> None:
    def terminate(*_: object) -> None:
        raise Terminated

    def raise_again(lost) -> None:
        # JAX runs a callback at each garbage collection, where Python drops any exception.
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            return sys.__unraisablehook__(lost)
        number = signal.SIGTERM if isinstance(lost.exc_value, Terminated) else signal.SIGINT
        threading.Timer(0.05, _thread.interrupt_main, [number]).start()

    signal.signal(signal.SIGTERM, terminate)
    sys.unraisablehook = raise_again


def explain(error: BaseException) -> tuple[str, int]:
    """The message and the exit code."""
    notes = "".join(f"\n{x}" for x in getattr(error, "__notes__", ()) if isinstance(x, Advice))
    if isinstance(error, KeyboardInterrupt):
        return f"Interrupted.{notes}", TERMINATED if isinstance(error, Terminated) else INTERRUPTED
    message, code = _cause(error)
    return f"Error: {message}{notes}", code


def _cause(error: BaseException) -> tuple[str, int]:
    if place := place_in_user_code(error):
        return f"{place}: {type(error).__name__}: {getattr(error, 'msg', error)}", BAD_INPUT
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error), BAD_INPUT
    # XLA's error has nothing but its text to say so.
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Out of memory. Use fewer particles, or close other programs.", FAILED
    # A filter's failure is a `ValueError` too, so this comes first.
    if isinstance(error, RuntimeError):
        return str(error), FAILED
    if isinstance(error, ValueError | TypeError | OverflowError):
        return str(error), BAD_INPUT
    return f"{type(error).__name__}: {error}. Set DSMC_TRACEBACK=1 to see where.", FAILED


def place_in_user_code(error: BaseException) -> str | None:
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}"
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == USER_MODULE
    ]
    return places[-1] if places else None


@contextlib.contextmanager
def within(table: str) -> Iterator[None]:
    """Says which table of the config a refused value came from."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if place_in_user_code(error):
            raise
        raise ValueError(f"In [{table}]: {error}") from error
