"""The one kind of checkpoint. It resumes only the job that it belongs to."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._resampling.block import BlockResampler
from ..devices import to_numpy
from ..estimators import Choice, candidates
from ..likelihood import by_default
from ..objective import Objective
from ..parameters import Free
from . import files
from .description import Description, are_close, describe, digest, first_difference
from .migrations import Journal
from .witness import testify, was_edited

# By the name of one of the user's functions, what it gives at points that the job has stored.
Audit = Mapping[str, Any]


class Checkpoint:
    """A file's contents, once they are known to be this job's. `settings` are the caller's own."""

    def __init__(
        self, path: Path, caller: str, model: PyTree, objective: Objective, free: Free, **settings
    ):
        self.path, self.arrays = path, {}
        identity = _identify(model, free, objective, settings)
        self.info: files.Info = {"kind": "checkpoint", "caller": caller, "identity": identity}
        self.notes: files.Info = {}
        if path.exists():
            self.arrays, self.notes = files.read_file(path)
            if (writer := self.notes.get("caller")) != caller:
                held = f"the progress of `{writer}`" if writer else "a saved model"
                raise files.belongs_elsewhere(path, f"holds {held}, not a checkpoint of `{caller}`")
            for part, description in identity.items():
                if problem := first_difference(self.notes["identity"][part], description):
                    other = "another model" if part == "model" else f"other {part}"
                    raise self.refusal(f"{other}: {problem}")
        stored = files.section(self.arrays, "witness")
        found = testify(objective, free, stored)
        if was_edited(stored, found):
            raise self.refusal("other code in the model or the likelihood")
        self.arrays |= {f"witness/{name}": x for name, x in (found | stored).items()}
        self.journal = Journal(self.arrays, self.refusal)
        self.arrays = {k: x for k, x in self.arrays.items() if not k.startswith("journal/")}

    def choice(self, num_particles: int) -> Choice | None:
        """The filter that the job had moved to, or that an earlier release began it with."""
        if not (stored := self.notes.get("choice")):
            return None
        from ..._resampling.diffusion.resampler import DiffusionResampler  # slow to import

        listed = (choice.resampler for choice in candidates(num_particles).values())
        for resampler in None, DiffusionResampler(), BlockResampler(DiffusionResampler()), *listed:
            if not first_difference(stored["resampler"], describe(resampler, "resampler")):
                return Choice(**stored | {"resampler": resampler})
        raise self.refusal(f"other settings: its `resampler` is {stored['resampler']['resampler']}")

    def restore(self, fresh: Any) -> Any:
        """The stored state, laid out like the named tuple `fresh`."""
        fields = {}
        for name, like in fresh._asdict().items():
            fields[name] = files.unpack(self.arrays, name, like)
            if fields[name] is None and like is not None:
                raise self.refusal(f"another {name}, whose state has other shapes")
        return fresh._replace(**fields)

    def check(self, audit: Audit) -> None:
        for name, found in audit.items():
            if not are_close(self.arrays.get(f"audit/{name}", found), found):
                rate = "another optimiser, learning rate or schedule"
                changed = f"other settings: `{name}` has changed"
                raise self.refusal(rate if name == "optimiser" else changed)

    def save(
        self, state: Any, history: Mapping[str, list], audit: Audit, model: PyTree, **notes: Any
    ) -> None:
        """`model` is there for `load_model`. Resuming does not read it."""
        if self.journal:  # The file still has more work than this job.
            return
        for name, tree in ({} if state is None else state._asdict()).items():
            self.arrays |= files.pack(name, tree)
        self.arrays |= {phase: np.array(rows) for phase, rows in history.items()}
        self.arrays |= {f"audit/{name}": np.asarray(x) for name, x in audit.items()}
        if (choice := notes["choice"]) is not None:
            notes["choice"] = choice._asdict() | {"resampler": describe(choice[1], "resampler")}
        files.write_file(self.path, model, self.arrays, self.info | notes)

    def refusal(self, problem: str) -> files.StorageError:
        return files.belongs_elsewhere(self.path, f"is from a run with {problem}")


def stored_carry_state(path: files.FilePath | None) -> bool | None:
    """Whether the windows of the fit that wrote this file carry their state, if it has any."""
    info = files.read_file(path)[1] if path is not None and Path(path).exists() else {}
    settings = info.get("identity", {}).get("settings", {})
    return None if settings.get("window", "None") == "None" else settings["carry_state"] == "True"


def _identify(
    model: PyTree, free: Free, objective: Objective, settings: dict[str, Any]
) -> dict[str, Description]:
    """All that decides the course of a job, but for the user's functions. The devices do not."""
    data: Description = {"validation": "None"}
    for name, one in {"data": objective.data, "validation": settings.pop("held_out", None)}.items():
        if one is not None:
            ctx = one.contexts
            data[name] = f"{len(one.lengths)} series of {len(ctx.time)} rows in all"
            arrays = one.ys, ctx.inputs, ctx.time, ctx.dt, one.lengths
            data[f"checksum of {name}"] = digest((arrays, one.states))
    settings |= dataclasses.asdict(objective.batching)
    settings |= {name: getattr(objective, name) for name in ("num_keys", "fixed_key", "likelihood")}
    settings["default filter"] = by_default(objective.likelihood)
    settings["constraints"] = objective.rebuild.constraints
    settings["penalty"] = objective.penalty and jnp.asarray(objective.penalty(model))
    settings["scheduled"] = objective.schedule is not None
    for step in (0, 1, 10, 100, 1000) if objective.schedule else ():
        settings[f"model at step {step}"] = objective.model(free, 0, np.int32(step))
    described: Description = {"trained": ", ".join(sorted(free))}
    described["key"] = str(to_numpy(objective.key).tolist())
    for name, value in settings.items():
        described |= describe(value, name)
    described.pop("likelihood.checkpoint_steps", None)
    if settings["default filter"]:
        del described["likelihood.resampler"]
    # The filter's settings go under the names of `fit`'s keywords.
    prefix = r"^likelihood\.(?=num_particles|resampler|ess_threshold)"
    precision = ", ".join(sorted({x.dtype.name for x in free.values()}))
    return {
        "model": describe(model, "model") | {"precision": precision},
        "data": data,
        "settings": {re.sub(prefix, "", name): value for name, value in described.items()},
    }
