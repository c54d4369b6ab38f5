"""Turns errors and warnings into a line on standard error, and an exit code."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import NoReturn

import typer

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            yield
    except KeyboardInterrupt:
        _exit("Interrupted.", INTERRUPTED)
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}." if error.filename else error
        _exit(f"Error: {cause}", BAD_INPUT)
    except (ValueError, OverflowError) as error:
        _exit(f"Error: {error}", BAD_INPUT)
    except (RuntimeError, MemoryError) as error:
        _exit(f"Error: {str(error) or 'Out of memory. Use fewer particles.'}", FAILED)


@contextlib.contextmanager
def within(table: str) -> Iterator[None]:
    """Says which table of the config a refused value came from."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"In [{table}]: {error}") from None


def _say(message: str) -> None:
    # Messages quote users' files, whose control characters must not reach the terminal.
    shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)
    print(shown, file=sys.stderr)


def _exit(message: str, code: int) -> NoReturn:
    _say(message)
    raise typer.Exit(code)
