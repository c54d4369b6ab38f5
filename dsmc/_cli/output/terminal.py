"""What a command shows. Results go to standard output, and all else to standard error."""

import contextlib
import dataclasses
import json
import math
import os
import shlex
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from ..config.toml import Keys
from ..errors import explain
from ..process import is_cache_warning


@dataclasses.dataclass
class Report:
    """A command's outcome: `facts` for programs, and `parts` for people."""

    facts: Keys = dataclasses.field(default_factory=dict)
    parts: list[str | Table] = dataclasses.field(default_factory=list)

    def add(self, *parts: str | Table, **facts: object) -> None:
        self.parts += parts
        self.facts |= facts


def perform(work: Callable[[], Report], *, as_json: bool) -> None:
    """Runs a command, and shows its report or its error."""
    try:
        # What a user's own model prints must not land among the results.
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.showwarning = lambda message, *_, **__: (
                is_cache_warning(message) or warn(message)
            )
            report = work()
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("DSMC_TRACEBACK"):
            raise
        message, code = explain(error)
        say(message)
        if as_json:
            print(to_json({"error": message.removeprefix("Error: "), "exit_code": code}))
        raise typer.Exit(code) from None
    if as_json:
        print(to_json(report.facts))
        return
    # A table in a log keeps each row on one line.
    width = None if sys.stdout.isatty() else 1000
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    for part in report.parts:
        console.print(part) if isinstance(part, Table) else print(_printable(part))


def say(message: str) -> None:
    print(_printable(message), file=sys.stderr)


def warn(message: Warning | str) -> None:
    say(f"Warning: {message}")


@contextlib.contextmanager
def working(task: str, quiet: bool) -> Iterator[None]:
    """Shows a spinner in a terminal, and one line in a log."""
    console = Console(stderr=True)
    if console.is_interactive and not quiet:
        with console.status(task):
            yield
        return
    if not quiet:
        say(f"{task}...")
    yield


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """The first column holds names, and the others numbers."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        made.add_column(_printable(heading), justify="right" if index else "left", overflow="fold")
    for row in rows:
        made.add_row(*map(_printable, row))
    return made


def command(*words: object) -> str:
    """A `dsmc` command that is safe to paste into a shell."""
    texts = [f"./{x}" if isinstance(x, os.PathLike) and str(x)[0] == "-" else str(x) for x in words]
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["dsmc", *texts])


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def to_json(facts: object) -> str:
    return json.dumps(_plain(facts), indent=2, allow_nan=False, default=str)


def _plain(value: object) -> object:
    value = getattr(value, "tolist", lambda: value)()
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    # JSON has no NaN and no infinity.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _printable(text: str) -> str:
    """Messages quote users' files, whose control characters must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
