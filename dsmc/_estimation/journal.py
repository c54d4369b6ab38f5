"""Keeps what each batch of filters returned, so that interrupted work resumes to the same result.

A search, a profile and a posterior are all determined by their batches' results. To resume, they
start again, and read those results in place of computing them.
"""

import collections
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Self

import jax
import numpy as np
from jaxtyping import PyTree

from .._training.devices import gather_numbers, is_first_process
from .._training.estimators import Choice
from .._training.storage import files
from .._training.storage.checkpoints import other_identity
from .._training.storage.description import Description, are_close, sketch

# The most that a kill loses, unless saving would then take more than a fiftieth of the time.
_SECONDS_BETWEEN_SAVES = 2.0

# Three sums of a batch's arguments, and then the leaves of its result.
_Entry = list[np.ndarray]


class Journal:
    """Use it in a `with` block, which saves it however the block ends."""

    def __init__(
        self,
        path: Path,
        caller: str,
        identity: dict[str, Description],
        choice: Choice | None,
        environment: str | None,
        mesh: jax.sharding.Mesh | None,
    ):
        self.path, self.mesh, self.environment = path, mesh, environment
        self.info = {"kind": "journal", "caller": caller, "identity": identity}
        self.info["choice"] = choice and {"name": choice.name, "reason": choice.reason}
        self.info["environment"] = environment
        self.entries: dict[str, list[_Entry]] = collections.defaultdict(list)
        self.calls, self.structures = collections.Counter(), {}
        self.due, self.is_saved = 0.0, False

    def __enter__(self) -> Self:
        if self.path.exists():
            self._load()
        if len(set(gather_numbers(sum(map(len, self.entries.values())), self.mesh))) > 1:
            raise ValueError(
                f"The processes read different checkpoints from {self.path}. Keep the checkpoint "
                "on a file system that they all share."
            )
        # A path that cannot be written is better found now than after an hour.
        self._save()
        return self

    def __exit__(self, *_: object) -> None:
        self._save()

    def recall(self, name: str, arguments: PyTree, compute: Callable[[], PyTree]) -> PyTree:
        """The next result under this name, from the file if it is there."""
        index, sums = self.calls[name], np.array(sketch(arguments))
        self.calls[name] += 1
        if index == len(self.entries[name]):
            leaves, self.structures[name] = jax.tree.flatten(jax.device_get(compute()))
            self.entries[name].append([sums, *leaves])
            self.is_saved = False
            if time.monotonic() >= self.due:
                self._save()
        stored_sums, *stored = self.entries[name][index]
        if not are_close(stored_sums.tolist(), sums.tolist()):
            self._refuse("other starting values or another optimiser")
        if name not in self.structures:
            # The first batch is computed again, to notice changed code. Another machine would
            # round differently, and resampling magnifies that.
            leaves, self.structures[name] = jax.tree.flatten(compute())
            repeats = self.environment is not None and self.environment == self.info["environment"]
            if repeats and not are_close(sketch(stored), sketch(leaves)):
                self._refuse("other code in the model or the prior")
        return self.structures[name].unflatten(stored)

    def _load(self) -> None:
        arrays, info = files.read_file(self.path)
        if info.get("caller") != self.info["caller"]:
            raise files.belongs_elsewhere(self.path, f"was not written by `{self.info['caller']}`")
        if problem := other_identity(info["identity"], self.info["identity"]):
            self._refuse(problem)
        for name in {name.split("/")[0] for name in arrays}:
            columns = files.section(arrays, name)
            rows = zip(*(columns[str(i)] for i in range(len(columns))), strict=True)
            self.entries[name] = [*map(list, rows)]
        self.is_saved = True
        if arrays:
            self.info["environment"] = info["environment"]

    def _save(self) -> None:
        if self.is_saved or not is_first_process(self.mesh):
            return
        start = time.monotonic()
        arrays = {
            f"{name}/{i}": np.stack(column)
            for name, entries in self.entries.items()
            for i, column in enumerate(zip(*entries, strict=True))
        }
        files.write_file(self.path, None, arrays, self.info)
        end, self.is_saved = time.monotonic(), True
        self.due = end + max(_SECONDS_BETWEEN_SAVES, 50 * (end - start))

    def _refuse(self, problem: str) -> NoReturn:
        raise files.belongs_elsewhere(self.path, f"is from a run with {problem}")
