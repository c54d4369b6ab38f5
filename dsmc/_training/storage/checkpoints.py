"""Saves a fit's state, and takes it up again only in the fit that it belongs to."""

import dataclasses
from pathlib import Path
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from ..devices import to_numpy
from ..objective import Objective
from ..parameters import Free
from ..step import Optimiser, State, propose
from . import files as storage
from .description import (
    Description,
    are_close,
    describe,
    describe_model,
    digest,
    first_difference,
    sketch,
)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file, and the fit that it serves. `identity` has a description for each part of that."""

    path: Path
    identity: dict[str, Description]
    optimiser: Optimiser

    def save(self, state: State, model: PyTree) -> None:
        """`model` is there for `load_model`. Resuming does not read it."""
        arrays = storage.model_arrays(model)
        for prefix, group in _groups(state).items():
            arrays |= {f"{prefix}/{name}": to_numpy(x) for name, x in group.items()}
        arrays["history"] = np.array(state.history[: state.step], float).reshape(-1, 2)
        arrays["validation_steps"] = np.array(state.validation_steps, np.int64)
        arrays["validation_losses"] = np.array(state.validation_losses, float)
        info = {
            "kind": "checkpoint",
            "model": describe_model(model),
            "identity": self.identity,
            "probe": self._probe(state),
            "failures_in_a_row": state.failures_in_a_row,
            "failure": state.failure,
        }
        storage.write_file(self.path, arrays, info)

    def load(self, fresh: State) -> State:
        """The saved state, laid out like `fresh`."""
        arrays, info = storage.read_file(self.path)
        if info["kind"] != "checkpoint":
            self._refuse("holds a saved model, not a checkpoint")
        for part, description in self.identity.items():
            if problem := first_difference(info["identity"].get(part, {}), description):
                self._refuse(f"is from a fit with {_OTHER[part]}: {problem}")
        state = self._state(arrays, info, fresh)
        if not are_close(info["probe"], self._probe(state)):
            self._refuse("is from a fit with another optimiser, learning rate or schedule")
        return state

    def _state(self, arrays: storage.Arrays, info: dict[str, Any], fresh: State) -> State:
        if storage.section(arrays, "best"):
            fresh = dataclasses.replace(fresh, best=fresh.free)
        groups = {}
        for prefix, due in _groups(fresh).items():
            saved = storage.section(arrays, prefix)
            if problem := storage.misfit(saved, due):
                if prefix == "optimiser":
                    self._refuse(
                        "is from a fit with another optimiser: its state is not this one's"
                    )
                self._refuse(f"is from a fit of other parameters: {problem}")
            groups[prefix] = storage.restore(saved, due)
        return State(
            free=groups["free"],
            optimiser=jax.tree.structure(fresh.optimiser).unflatten(groups["optimiser"].values()),
            last_good=groups["last_good"],
            best=groups["best"] or None,
            step=len(arrays["history"]),
            failures_in_a_row=info["failures_in_a_row"],
            failure=info["failure"],
            validation_steps=tuple(arrays["validation_steps"].tolist()),
            validation_losses=tuple(arrays["validation_losses"].tolist()),
            history=[(loss, norm) for loss, norm in arrays["history"].tolist()],
        )

    def _probe(self, state: State) -> list[float]:
        """An optimiser is a pair of closures, so it is known by what it would do next."""
        slopes = [np.asarray(slope, np.float32) for slope in (1e-3, 1e3)]
        updates = [
            _update_on_a_bowl(self.optimiser, state.free, state.optimiser, s) for s in slopes
        ]
        return [number for update in updates for number in sketch(update)]

    def _refuse(self, problem: str) -> NoReturn:
        raise storage.StorageError(
            f"{self.path} {problem}. To start afresh, remove the file or name another."
        )


_OTHER = {"model": "another model", "data": "other data", "settings": "other settings"}


def identify(
    model: PyTree, free: Free, objective: Objective, validation: Objective | None, **settings: Any
) -> dict[str, Description]:
    """All that decides the course of a fit, but for its optimiser. The devices do not."""
    data: Description = {"validation": "None"}
    for name, one in {"data": objective, "validation": validation}.items():
        if one is not None:
            contexts = one.data.contexts
            data[name] = f"{len(one.data.lengths)} series of {len(contexts.time)} rows in all"
            data[f"checksum of {name}"] = digest(
                (one.data.ys, contexts.inputs, contexts.time, contexts.dt, one.data.lengths)
            )
    settings |= dataclasses.asdict(objective.batching)
    for name in ("num_particles", "resampler", "ess_threshold", "num_keys", "fixed_key"):
        settings[name] = getattr(objective, name)
    settings["constraints"] = objective.rebuild.constraints
    settings["penalty"] = objective.penalty and jnp.asarray(objective.penalty(model))
    precision = ", ".join(sorted({x.dtype.name for x in free.values()}))
    key = to_numpy(objective.key).tolist()
    described: Description = {"trained": ", ".join(sorted(free)), "key": str(key)}
    for name, value in settings.items():
        described |= describe(value, name)
    return {
        "model": describe(model, "model") | {"precision": precision},
        "data": data,
        "settings": described,
    }


def _groups(state: State) -> dict[str, dict[str, Any]]:
    # By position, since the names of an optimiser's fields are Optax's to change.
    moments = {str(index): x for index, x in enumerate(jax.tree.leaves(state.optimiser))}
    best = state.best or {}
    return {"free": state.free, "last_good": state.last_good, "best": best, "optimiser": moments}


@eqx.filter_jit
def _update_on_a_bowl(optimiser: Optimiser, free: Free, moments: PyTree, slope: Any) -> PyTree:
    def bowl(point: Free) -> jax.Array:
        offset = jax.tree.map(lambda x, centre: x - centre + 1, point, free)
        return slope * optax.tree.norm(offset, squared=True) / 2

    return propose(optimiser, free, moments, *jax.value_and_grad(bowl)(free), bowl)[0]
