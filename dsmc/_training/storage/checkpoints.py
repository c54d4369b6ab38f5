"""Saves a fit's state, and resumes it only in the fit that it belongs to."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ..._core.errors import FilterError, filter_error
from ..._core.results import RESULTS
from ..._resampling.block import BlockResampler
from ..._resampling.diffusion.resampler import DiffusionResampler
from ..bhhh import Bhhh, loss_and_information
from ..choosing import by_default, first_choice, using
from ..devices import from_numpy, to_numpy
from ..estimators import DEFAULT, Choice, candidates, twisted
from ..likelihood import KalmanLikelihood, ParticleLikelihood
from ..objective import Objective
from ..parameters import Free
from ..result import FitWarning
from ..step import Optimiser, State, propose
from . import files as storage
from .description import Description, are_close, describe, digest, first_difference, sketch
from .replay import changed_figure, environment, is_implausible


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file, and the fit that it serves. `identity` has a description for each part of that."""

    path: Path
    identity: dict[str, Description]
    optimiser: Optimiser | None
    penalty: Callable[[Free], float]

    def save(self, state: State, model: PyTree) -> None:
        """`model` is there for `load_model`. Resuming does not read it."""
        arrays = {}
        for prefix, group in _groups(state).items():
            arrays |= {f"{prefix}/{name}": to_numpy(x) for name, x in group.items()}
        arrays["history"] = np.array(state.history[: state.step], float).reshape(-1, 2)
        arrays["validation_steps"] = np.array(state.validation_steps, np.int64)
        arrays["validation_losses"] = np.array(state.validation_losses, float)
        info = {
            "kind": "checkpoint",
            "identity": self.identity,
            "probe": self._probe(state),
            "failures_in_a_row": state.failures_in_a_row,
            "failure": state.failure,
            "error": state.error and _error_as_json(state.error),
            "converged": state.converged,
            "environment": state.environment,
            "penalty": sketch(self.penalty(state.free)),
            "choice": state.choice and {"name": state.choice.name, "reason": state.choice.reason},
        }
        storage.write_file(self.path, model, arrays, info)

    def load(self, fresh: State) -> State:
        """The saved state, laid out like `fresh`."""
        arrays, info = storage.read_file(self.path)
        if info["kind"] != "checkpoint":
            held = f"the progress of `{info['caller']}`" if "caller" in info else "a saved model"
            self._refuse(f"holds {held}, not a checkpoint of `fit`")
        if problem := other_identity(info["identity"], self.identity):
            self._refuse(f"is from a fit with {problem}")
        state = self._state(arrays, info, fresh)
        if not are_close(info["probe"], self._probe(state)):
            self._refuse("is from a fit with another optimiser, learning rate or schedule")
        # The identity has the penalty only at the start, where a prior may well be 0.
        if info["penalty"] and not are_close(info["penalty"], sketch(self.penalty(state.free))):
            self._refuse("is from a fit with other settings: `penalty` has changed")
        return state

    def check_code(self, state: State, objective: Objective) -> FitWarning | None:
        """Takes the last finite step again. A doubt that is short of proof is only a warning."""
        step = state.step - 1 - state.failures_in_a_row
        if step < 0:
            return None
        stored, objective = state.history[step], objective.carrying(state.last_carried)
        differentiate = objective.value_and_grad
        if isinstance(self.optimiser, Bhhh):  # forward mode rounds differently
            differentiate = functools.partial(loss_and_information, objective)
        if problem := changed_figure(differentiate, state.last_good, step, stored):
            if state.environment is not None and state.environment == environment(objective):
                self._refuse(f"is from a fit with other code in the model or penalty: {problem}")
            if is_implausible(objective, state.last_good, stored[0]):
                return FitWarning(
                    f"The model, the penalty or a library has changed since {self.path} was "
                    f"written: {problem}.",
                    "The fit goes on from there. To start afresh, remove the file or name another.",
                )
        return None

    def _state(self, arrays: storage.Arrays, info: storage.Info, fresh: State) -> State:
        if storage.section(arrays, "best"):
            fresh = dataclasses.replace(fresh, best=fresh.free)
        groups = {}
        for prefix, expected in _groups(fresh).items():
            saved = storage.section(arrays, prefix)
            if problem := storage.mismatch(saved, expected):
                other = "another optimiser" if prefix == "optimiser" else "other parameters"
                self._refuse(f"is from a fit with {other}: in its state, {problem}")
            groups[prefix] = {name: from_numpy(saved[name], x) for name, x in expected.items()}
        layout = jax.tree.structure(fresh.carried)
        return State(
            free=groups["free"],
            optimiser=jax.tree.structure(fresh.optimiser).unflatten(groups["optimiser"].values()),
            last_good=groups["last_good"],
            best=groups["best"] or None,
            carried=layout.unflatten(groups["carried"].values()),
            last_carried=layout.unflatten(groups["last_carried"].values()),
            step=len(arrays["history"]),
            failures_in_a_row=info["failures_in_a_row"],
            failure=info["failure"],
            error=info["error"] and _error_from_json(info["failure"], *info["error"]),
            converged=info["converged"],
            choice=fresh.choice,
            environment=info["environment"],
            without_gradient={} if len(arrays["history"]) else fresh.without_gradient,
            validation_steps=tuple(arrays["validation_steps"].tolist()),
            validation_losses=tuple(arrays["validation_losses"].tolist()),
            history=[(loss, norm) for loss, norm in arrays["history"].tolist()],
        )

    def _probe(self, state: State) -> list[float]:
        """An optimiser is a pair of closures, so it is known by what it would do next."""
        if self.optimiser is None:
            return []
        update = functools.partial(_quadratic_update, self.optimiser, state.free, state.optimiser)
        return [number for slope in (1e-3, 1e3) for number in sketch(update(np.float32(slope)))]

    def _refuse(self, problem: str) -> NoReturn:
        raise storage.belongs_elsewhere(self.path, problem)


def other_identity(saved: dict[str, Description], given: dict[str, Description]) -> str | None:
    for part, description in given.items():
        if problem := first_difference(saved.get(part, {}), description):
            return f"{'another model' if part == 'model' else f'other {part}'}: {problem}"
    return None


def as_begun(
    objective: Objective, free: Free, path: Path | None
) -> tuple[Objective, Choice | None]:
    """The objective with its plain filter, and the filter in use. Resumed work keeps its own."""
    info, n = _stored_info(path), objective.num_particles
    if "identity" not in info or not by_default(objective.likelihood):
        choice = first_choice(objective, free)
        return using(objective, choice), choice
    # Each of these has been put in for a user who named none, by one release or another.
    diffusion = DiffusionResampler()
    known = diffusion, BlockResampler(diffusion), *(x.resampler for x in candidates(n).values())
    settings = info["identity"]["settings"]
    field = "resampler" if "resampler" in settings else "likelihood.resampler"
    resampler = next((x for x in known if not first_difference(settings, describe(x, field))), None)
    objective = objective.with_filter(resampler=resampler)
    if info["choice"] is None:
        return objective, None
    plain, name = DEFAULT._replace(resampler=resampler), info["choice"]["name"]
    choice = twisted(plain) if name == "Twisted" else plain._replace(marginal=name == "Marginal")
    return objective, choice._replace(**info["choice"])


def stored_carry_state(path: Path | None) -> bool | None:
    """Whether the windows of the fit that wrote this file carry their state, if it has any."""
    settings = _stored_info(path).get("identity", {}).get("settings", {})
    return None if settings.get("window", "None") == "None" else settings["carry_state"] == "True"


def _stored_info(path: Path | None) -> storage.Info:
    return storage.read_file(path)[1] if path is not None and path.exists() else {}


def identify(
    model: PyTree,
    free: Free,
    objective: Objective,
    validation: Objective | None,
    **settings: object,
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
    likelihood = objective.likelihood
    settings |= {"num_keys": objective.num_keys, "fixed_key": objective.fixed_key}
    # Under the names of `fit`'s keywords, which older files have.
    settings["exact"] = isinstance(likelihood, KalmanLikelihood)
    if type(likelihood) is ParticleLikelihood:
        names = "num_particles", "resampler", "ess_threshold"
        settings |= {name: getattr(likelihood, name) for name in names}
        settings["likelihood"] = None
    else:
        settings["likelihood"] = likelihood
    settings["constraints"] = objective.rebuild.constraints
    settings["penalty"] = objective.penalty and jnp.asarray(objective.penalty(model))
    settings["scheduled"] = objective.schedule is not None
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


def _error_as_json(error: FilterError) -> list[int | None]:
    return [int(jax.tree.leaves(error.result)[0]), error.step, error.series]


def _error_from_json(message: str, code: int, step: int, series: int | None) -> FilterError:
    result = jax.tree.map(lambda x: np.asarray(code, x.dtype), RESULTS.successful)
    error = filter_error(result, step)
    error.args, error.series = (message,), series
    return error


def _groups(state: State) -> dict[str, dict[str, PyTree]]:
    # By position, since the names of an optimiser's fields are Optax's to change.
    names = "optimiser", "carried", "last_carried"
    numbered = lambda tree: {str(index): x for index, x in enumerate(jax.tree.leaves(tree))}
    groups = {"free": state.free, "last_good": state.last_good, "best": state.best or {}}
    return groups | {name: numbered(getattr(state, name)) for name in names}


@eqx.filter_jit
def _quadratic_update(optimiser: Optimiser, free: Free, moments: PyTree, slope: PyTree) -> PyTree:
    def loss(point: Free) -> jax.Array:
        offset = jax.tree.map(lambda x, centre: x - centre + 1, point, free)
        squares = optax.tree.norm(offset, squared=True)
        return slope.astype(squares.dtype) * squares / 2

    # Any curvature but 1 tells a Newton step from a plain one.
    information = (
        jnp.diag(jnp.full_like(ravel_pytree(free)[0], 2)) if isinstance(optimiser, Bhhh) else None
    )
    return propose(optimiser, free, moments, *jax.value_and_grad(loss)(free), loss, information)[0]
