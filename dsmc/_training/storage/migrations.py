"""Brings the files of earlier releases to today's formats, which docs/stored-files.md describes."""

import collections
import copy
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .description import Description, are_close, sketch

Arrays = dict[str, np.ndarray]
Info = dict[str, Any]  # JSON


def as_stored(like: PyTree, description: Description) -> PyTree:
    """`like`, as it was stored. A `Structural` model from before `time_step` had one of 1."""
    is_structural = lambda node: "Structural" in (base.__name__ for base in type(node).__mro__)

    def one(node: PyTree) -> PyTree:
        is_old = "model.time_step" not in description
        if is_structural(node) and is_old and description.get("model") == type(node).__name__:
            object.__setattr__(node := copy.copy(node), "time_step", 1.0)
        return node

    return jax.tree.map(one, like, is_leaf=is_structural)


def migrate_config(table: Info, in_resampler: bool = False) -> Info:
    """A run folder's config loses a resampler's `sharpening`, as the bandwidth narrows itself."""
    return {
        key: migrate_config(x, key == "resampler") if isinstance(x, dict) else x
        for key, x in table.items()
        if not (in_resampler and key == "sharpening")
    }


def migrate(version: int, arrays: Arrays, info: Info) -> tuple[Arrays, Info]:
    """A checkpoint of `fit` had formats 1 to 3. The other jobs wrote a journal, of format 1."""
    if info["kind"] == "model" or version == 4:
        return arrays, info
    settings: Description = {"carry_state": "False", "scheduled": "False"}
    settings["validation_likelihood"] = "None"
    stored = info["identity"]["settings"].items()
    prefix = r"^likelihood\.(?=num_particles|resampler|ess_threshold)"
    settings |= {re.sub(prefix, "", name): value for name, value in stored}
    if settings.get("likelihood", "None") == "None":
        exact = settings.get("exact") == "True"
        settings["likelihood"] = "KalmanLikelihood" if exact else "ParticleLikelihood"
    info["identity"]["settings"] = settings
    info["choice"] = _choice(settings, info.get("choice"))
    if info["kind"] == "journal":
        return {f"journal/{name}": x for name, x in arrays.items()}, info | {"kind": "checkpoint"}
    return _fit_arrays(arrays, info), {"error": None} | info | {"caller": "fit"}


def _choice(settings: Description, stored: Info | None) -> Info | None:
    """The resampler was put in for a user who named none, who then keeps it."""
    resampler = {name: x for name, x in settings.items() if name.startswith("resampler")}
    choice = stored or {"name": "default", "reason": "Use the filter that the file began with."}
    samplers = {"default": None, "Marginal": "marginal", "Twisted": "twisted"}
    choice |= {"resampler": resampler, "sampler": samplers.get(choice["name"], "own")}
    return choice | {"final": True} if resampler else None


def _fit_arrays(old: Arrays, info: Info) -> Arrays:
    arrays = {name: x for name, x in old.items() if re.match("(model|optimiser|carried)/", name)}
    for field in "free", "last_good", "best":
        names = sorted(name for name in old if name.startswith(f"{field}/"))
        arrays |= {f"{field}/{index}": old[name] for index, name in enumerate(names)}
    steps, losses = old["validation_steps"], old["validation_losses"]
    arrays["history"] = np.column_stack([old["history"], np.full(len(old["history"]), np.nan)])
    arrays["history"][steps[1:] - 1, 2] = losses[1:]
    ranked = np.where(np.isfinite(losses), losses, np.inf) if len(losses) else np.array([np.inf])
    numbers = {
        "step": len(old["history"]),
        "failures_in_a_row": info["failures_in_a_row"],
        "converged": info.get("converged", False),
        "first_validation": ranked[0],
        "best_validation": ranked.min(),
        "validations_since_best": len(ranked) - 1 - ranked.argmin(),
    }
    arrays |= {f"{name}/0": np.asarray(value) for name, value in numbers.items()}
    figures = {"optimiser": info["probe"], "penalty": info.get("penalty")}
    return arrays | {f"audit/{name}": np.array(x) for name, x in figures.items() if x}


class Journal:
    """What each batch of filters returned. A job starts again, and reads these while they last."""

    def __init__(self, arrays: Arrays, refuse: Callable[[str], Exception]):
        self.refuse, self.queues = refuse, {}
        for name in "value_and_grad", "run_block":
            count = sum(key.startswith(f"journal/{name}/") for key in arrays)
            columns = [arrays[f"journal/{name}/{index}"] for index in range(count)]
            if columns and name == "run_block":
                columns.append(columns[4])  # The positions stand in for the proposals.
            self.queues[name] = collections.deque(zip(*columns, strict=True))

    def __bool__(self) -> bool:
        return any(self.queues.values())

    def recall(self, name: str, batch: PyTree, compute: Callable[[], PyTree]) -> PyTree:
        if not self.queues.get(name):
            return compute()
        sums, *leaves = self.queues[name].popleft()
        like, structure = jax.tree.flatten(jax.eval_shape(compute))
        # A chain is valid wherever it started, and chains once started together.
        same = name == "run_block" or are_close(sums, sketch(batch))
        if not same or like[0].shape != leaves[0].shape:
            raise self.refuse("other starting values, another optimiser or other devices")
        return structure.unflatten(leaves)
