"""Builds a job's model, checks it against the data, and spells out the config's defaults."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._feynman_kac.base import Model
from ..._resampling.config import RESAMPLERS
from ..._tables import Table
from ..._training.storage.files import load_model, read_file
from ...models._config import KINDS, model_from_config
from ..config import build
from ..config.overrides import Keys
from ..config.schema import Config
from ..config.user_code import config_parameters, imported
from ..errors import within
from . import folders, locks, shapes
from .jobs import Job
from .memory import check_memory, tree_bytes


@dataclasses.dataclass(frozen=True)
class Setup:
    """`model` is the run's if the job uses one, and otherwise the config's own."""

    config: Config
    tables: list[Table]
    model: Model
    code_files: Callable[[], list[Path]]

    @functools.cached_property
    def observes_state(self) -> bool:
        return shapes.observes_state(self.model, self.tables[0])

    def key(self, use: int) -> PRNGKeyArray:
        """0 is for gradients, and 1 for the filters that follow."""
        return jr.split(jr.key(np.uint32(self.config.seed)), 2)[use]


@contextlib.contextmanager
def prepared(job: Job) -> Iterator[Setup]:
    config = job.config
    with jax.enable_x64(config.precision == "float64"), contextlib.ExitStack() as stack:
        if job.run is not None:
            stack.enter_context(locks.using(job.run.folder, training=job.command == "train"))
        code = config.code and stack.enter_context(imported(*config.code))
        with within("model"):
            make = code.make if code else _ready_made(config)
            keys = config.model | _from_data(make, config, job.tables)
            if not code:
                size = tree_bytes(eqx.filter_eval_shape(model_from_config, keys))
                check_memory(config, "The model", size, "Lower its sizes.")
            model = code.build(keys) if code else model_from_config(keys)
        if job.run is not None and job.command != "train":
            file = folders.MODEL if job.run.finished else folders.CHECKPOINT
            model = load_model(job.run.folder / file, model)
            if job.command != "compare":
                config = as_trained(config, job, _chosen_filter(job.run))
        shapes.check_against_data(model, config, job.tables)
        config = config.model_copy(update={"model": _with_defaults(keys, make)})
        if job.command == "compare" or (job.command == "train" and not config.filter.exact):
            config = _resolved(config)
        yield Setup(config, job.tables, model, code.files if code else list)


def as_trained(config: Config, job: Job, chosen: str | None) -> Config:
    """With the filter that the fit moved to, unless the command line asks for another."""
    asked = {f"filter.{key}" for key in ("guided", "twisted", "rao_blackwellised")}
    if chosen != "Twisted" or asked & job.record["overrides"].keys():
        return config
    return config.changed("filter", twisted=True)


def _chosen_filter(run: folders.Run) -> str | None:
    if run.finished:
        return run.record.get("results", {}).get("estimator")
    return (read_file(run.folder / folders.CHECKPOINT)[1]["choice"] or {}).get("name")


def _ready_made(config: Config) -> Callable:
    kind = config.model.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        problem = "`kind` is missing" if kind is None else f"Unknown `kind` {kind!r}"
        raise ValueError(
            f'{problem}. Choose one of {", ".join(KINDS)}, or your own as "file.py:ClassName".'
        )
    takes_inputs = {"input_size", "input_matrix", "coefficients"} & {
        *config_parameters(KINDS[kind])
    }
    if config.data.inputs and not takes_inputs:
        raise ValueError(
            f"A {kind!r} model would ignore `data.inputs`. Remove them, or choose "
            "'structural', 'linear_gaussian' or 'neural_state_space'."
        )
    return KINDS[kind]


def _from_data(make: Callable, config: Config, tables: list[Table]) -> Keys:
    """The arguments that follow from the data, where the config leaves them out."""
    given, columns, inputs = config.model, len(config.data.columns), len(config.data.inputs)
    found: Keys = {"observation_size": columns, "input_size": inputs}
    if make is KINDS["neural_state_space"]:
        ys = np.concatenate([table.ys for table in tables]).reshape(-1, columns)
        ys = np.ma.masked_invalid(ys)
        found["data_mean"] = ys.mean(axis=0).filled(0).tolist()
        found["data_scale"] = [scale or 1.0 for scale in ys.std(axis=0).filled(0).tolist()]
        if given.get("observation_size", columns) != columns:
            raise ValueError(f"`data.columns` has {columns} names. Remove `observation_size`.")
    if make is KINDS["structural"] and inputs:
        found["coefficients"] = [0.0] * inputs
    if make is KINDS["linear_gaussian"]:
        arrays = {key for key, value in given.items() if isinstance(value, list)}
        if arrays & {"observation_matrix", "observation_covariance"}:
            del found["observation_size"]
        if not arrays - {"observation_covariance"}:
            found["state_size"] = columns
        if inputs and "input_matrix" not in given:
            raise ValueError(
                "Set `input_matrix`, with a row for each element of the state and a column for "
                "each of `data.inputs`."
            )
    return {k: x for k, x in found.items() if k in config_parameters(make) and k not in given}


def _resolved(config: Config) -> Config:
    """With every default written out, so that a later release's defaults cannot change a run."""
    build.build_optimiser(config)
    resampler = build.resampler_keys(config)
    if build.build_resampler(config) != "auto":
        resampler = _with_defaults(resampler, RESAMPLERS[resampler["kind"]])
    tables = {"resampler": resampler, "optimiser": build.optimiser_keys(config)}
    return config.model_copy(update=tables)


def _with_defaults(keys: Keys, make: Callable) -> Keys:
    defaults = {name: x.default for name, x in config_parameters(make).items()}
    plain = {name: x for name, x in defaults.items() if isinstance(x, int | float | str)}
    return {"kind": keys["kind"]} | plain | keys
