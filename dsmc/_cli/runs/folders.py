"""The folders that commands leave. Each has a record, `run.json`, and a resolved config.

The format is described in docs/stored-files.md. Every later release must open what this one writes.
"""

import contextlib
import dataclasses
import datetime
import json
import os
import platform
import re
import secrets
import shutil
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Self

import filelock

from ..._training.storage.atomic import write_atomically
from ..config.schema import Config, as_document
from ..config.toml import Keys, write_toml
from ..output.terminal import to_json

FORMAT_VERSION = 1

RECORD = "run.json"
CONFIG = "config.toml"
MODEL = "model.safetensors"
CHECKPOINT = "checkpoint.safetensors"

_PACKAGES = ("dsmc-jax", "jax", "jaxlib", "equinox", "diffrax", "optax", "numpy")
_FIELDS = {"command": str, "status": str, "name": str, "overrides": dict, "checksums": dict}


@dataclasses.dataclass
class Run:
    folder: Path
    record: Keys

    @classmethod
    def open(cls, folder: Path) -> Self:
        path = folder / RECORD
        if not path.is_file():
            raise ValueError(
                f"{folder} is not a run: it has no {RECORD}. Give a config file, or a folder that "
                "`dsmc train` made."
            )
        try:
            record = json.loads(path.read_bytes())
        except ValueError:
            record = {}
        version = record.get("dsmc_run_format") if isinstance(record, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"{folder} has format version {version}, which is newer than this release's "
                f"{FORMAT_VERSION}. Upgrade dsmc-jax."
            )
        if not version or not all(isinstance(record.get(k), t) for k, t in _FIELDS.items()):
            raise ValueError(f"{path} is damaged, or is not dsmc's. Restore it from a copy.")
        return cls(folder, record)

    @property
    def finished(self) -> bool:
        return self.record["status"] == "finished"

    def update(self, **fields: object) -> None:
        self.record |= fields
        write_atomically(self.folder / RECORD, (to_json(self.record) + "\n").encode())

    def write_config(self, config: Config) -> None:
        heading = f"The settings of this run of `dsmc {self.record['command']}`, defaults included."
        text = write_toml(as_document(config, self.folder), heading)
        write_atomically(self.folder / CONFIG, text.encode())
        versions = {name: metadata.version(name) for name in _PACKAGES}
        self.update(seed=config.seed, versions={"python": platform.python_version()} | versions)


@dataclasses.dataclass(frozen=True)
class Destination:
    """Where a new folder goes: at `path`, or if it is `numbered`, at the first free `path`-N."""

    path: Path
    numbered: bool
    overwrite: bool = False

    def check(self) -> None:
        """Finds out before the work, and not after it, that its result cannot be kept."""
        if self.numbered and self.overwrite:
            raise ValueError("--overwrite replaces the run that --output names. Give that too.")
        if self.numbered or not self.path.exists():
            return
        if Path.cwd().is_relative_to(self.path.resolve()):
            raise ValueError(f"You are working inside {self.path}. Name a new folder for the run.")
        if not self.path.is_dir() or (any(self.path.iterdir()) and not is_run(self.path)):
            raise ValueError(f"{self.path} already exists, and is not a run. Name a new folder.")
        if is_run(self.path) and not self.overwrite:
            raise ValueError(f"{self.path} holds an earlier run. Pass --overwrite to replace it.")
        for path in self.path.glob("*.lock"):
            with _acquired(path, f"{self.path} is in use by another command. Wait for it to end."):
                pass

    @contextlib.contextmanager
    def drafting(self, command: str, **fields: object) -> Iterator[Run]:
        """A hidden folder to fill. It takes its name if the block ends well, and else is gone."""
        draft = self._hidden("partial")
        try:
            draft.mkdir(parents=True)
        except OSError as error:
            raise ValueError(
                f"Cannot write in {draft.parent}: {error.strerror}. Name a folder with --output."
            ) from None
        now = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        record = {"dsmc_run_format": FORMAT_VERSION, "command": command, "started": now}
        try:
            yield (run := Run(draft, record | fields))
            run.folder = self._take_number(draft) if self.numbered else self._replace(draft)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _take_number(self, draft: Path) -> Path:
        while True:
            number = max(numbered(self.path), default=0) + 1
            target = self.path.with_name(f"{self.path.name}-{number}")
            try:
                return draft.rename(target)
            except OSError:
                if not target.exists():  # otherwise another command has just taken the number
                    raise

    def _replace(self, draft: Path) -> Path:
        self.check()
        target, old = self.path.resolve(), self._hidden("replaced")
        if target.exists():
            target.rename(old)
        draft.rename(target)
        shutil.rmtree(old, ignore_errors=True)
        return self.path

    def _hidden(self, ending: str) -> Path:
        path = self.path if self.numbered else self.path.resolve()
        return path.with_name(f".{secrets.token_hex(4)}.{ending}")


@contextlib.contextmanager
def using(run: Path, *, training: bool = False) -> Iterator[None]:
    """Keeps the run from being replaced. Many commands may use it at once, and one may train it."""
    path = run / f"{'train' if training else secrets.token_hex(4)}.lock"
    busy = f"{run} is being trained by another command. Wait for it, or stop it."
    with contextlib.ExitStack() as stack:
        if os.access(run, os.W_OK):  # or else it cannot be changed anyway
            if not training:
                stack.callback(path.unlink, missing_ok=True)
            stack.enter_context(_acquired(path, busy))
        yield


def _acquired(path: Path, refusal: str) -> filelock.AcquireReturnProxy:
    """The system frees a lock when its process ends."""
    try:
        return filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(refusal) from None


def numbered(stem: Path) -> dict[int, Path]:
    """The paths `stem`-N that exist, newest first."""
    pattern = re.compile(rf"{re.escape(stem.name)}-([0-9]+)")
    siblings = stem.parent.iterdir() if stem.parent.is_dir() else ()
    found = {int(match[1]): path for path in siblings if (match := pattern.fullmatch(path.name))}
    return dict(sorted(found.items(), reverse=True))


def is_run(folder: Path) -> bool:
    """Other programs write a file of that name too."""
    path = folder / RECORD
    return path.is_file() and b'"dsmc_run_format"' in path.read_bytes()
