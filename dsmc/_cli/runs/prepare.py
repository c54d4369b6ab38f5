"""Builds a job's model, checks it against the data, and spells out the config's defaults."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

import dsmc

from ..._distributions import trees
from ..._feynman_kac.base import Model
from ..._resampling.config import RESAMPLERS
from ..._tables import Table
from ..._training.storage.files import read_file
from ...models._config import KINDS
from ..config import build
from ..config.schema import Config, ready_made_kind
from ..config.toml import Keys
from ..config.user_code import build_model, config_parameters, imported
from ..errors import within
from . import folders
from .jobs import Job
from .memory import check_memory, tree_bytes
from .times import initial_time


@dataclasses.dataclass(frozen=True)
class Setup:
    """`model` is the run's if the job uses one, and otherwise the config's own."""

    config: Config
    tables: list[Table]
    model: Model
    state_size: int
    draws_observations: bool
    code_files: Callable[[], list[Path]]

    @property
    def longest(self) -> Table:
        return max(self.tables, key=lambda table: len(table.ys))

    def rows(self, table: Table, at: slice | np.ndarray = slice(None)) -> Keys:
        """As the keywords of the library's functions."""
        arrays = {"ys": table.ys, "inputs": table.inputs, "times": table.times}
        rows = {name: None if x is None else x[at] for name, x in arrays.items()}
        return rows | {"initial_time": initial_time(self.config, table)}

    def series(self, tables: list[Table]) -> list[dsmc.Series]:
        return [dsmc.Series(**self.rows(table)) for table in tables]

    def key(self, use: int) -> PRNGKeyArray:
        """0 is for gradients, and 1 for the filters that follow."""
        return jr.split(jr.key(np.uint32(self.config.seed)), 2)[use]


@contextlib.contextmanager
def prepared(job: Job) -> Iterator[Setup]:
    config, run = job.config, job.run
    if config.evaluates_exactly or config.model.get("kind") == "linear_gaussian":
        # Even to build such a model takes a time that grows as the cube of the columns.
        size = 2**12 * len(config.data.columns) ** 2
        check_memory(config, "The covariance", size, "Name fewer `data.columns`.")
    with jax.enable_x64(config.precision == "float64"), contextlib.ExitStack() as stack:
        if run is not None:
            stack.enter_context(folders.using(run.folder, training=job.command == "train"))
        code = config.code and stack.enter_context(imported(*config.code))
        with within("model"):
            kind, inputs = config.model.get("kind"), config.data.inputs
            make, files = code or (KINDS[ready_made_kind(kind, KINDS, inputs)], list)
            keys = config.model | _from_data(make, config, job.tables)
            if not code:
                size = tree_bytes(eqx.filter_eval_shape(dsmc.models.model_from_config, keys))
                check_memory(config, "The model", size, "Lower its sizes.")
            model = build_model(make, keys) if code else dsmc.models.model_from_config(keys)
        if run is not None and job.command != "train":
            file = run.folder / (folders.MODEL if run.finished else folders.CHECKPOINT)
            model, chosen = dsmc.load_model(file, model), run.record.get("results", {})
            name = chosen.get("estimator") if run.finished else _chosen_so_far(file)
            config = config if job.command == "compare" else as_trained(config, job, name)
        tables = {"model": _with_defaults(keys, make)}
        if job.command == "compare" or (job.command == "train" and not config.filter.exact):
            # With every default written out, a later release's defaults cannot change a run.
            build.build_optimiser(config)
            resampler = build.resampler_keys(config)
            if build.build_resampler(config) != "auto":
                resampler = _with_defaults(resampler, RESAMPLERS[resampler["kind"]])
            tables |= {"resampler": resampler, "optimiser": build.optimiser_keys(config)}
        shapes = _check_shapes(model, config.data.columns, job.tables[0])
        yield Setup(config.model_copy(update=tables), job.tables, model, *shapes, files)


def as_trained(config: Config, job: Job, chosen: str | None) -> Config:
    """With the filter that the fit moved to, unless the command line asks for another."""
    asked = {f"filter.{key}" for key in ("guided", "twisted", "ensemble", "rao_blackwellised")}
    key = {"Twisted": "twisted", "EnsembleKalman": "ensemble"}.get(chosen or "")
    keeps = asked & job.record["overrides"].keys()
    return config if key is None or keeps else config.changed("filter", **{key: True})


def _chosen_so_far(checkpoint: Path) -> str | None:
    return (read_file(checkpoint)[1]["choice"] or {}).get("name")


def _from_data(make: Callable, config: Config, tables: list[Table]) -> Keys:
    """The arguments that follow from the data, where the config leaves them out."""
    given, columns, inputs = config.model, len(config.data.columns), len(config.data.inputs)
    found: Keys = {"observation_size": columns, "input_size": inputs}
    if make is dsmc.models.NeuralStateSpace:
        ys = np.ma.masked_invalid(np.concatenate([x.ys for x in tables]).reshape(-1, columns))
        found["data_mean"] = ys.mean(axis=0).filled(0).tolist()
        found["data_scale"] = [scale or 1.0 for scale in ys.std(axis=0).filled(0).tolist()]
        if given.get("observation_size", columns) != columns:
            raise ValueError(f"`data.columns` has {columns} names. Remove `observation_size`.")
    if make is dsmc.models.Structural and inputs:
        found["coefficients"] = [0.0] * inputs
    if make is dsmc.models.LinearGaussian:
        arrays = {key for key, value in given.items() if isinstance(value, list)}
        if arrays & {"observation_matrix", "observation_covariance"}:
            del found["observation_size"]
        if not arrays - {"observation_covariance"}:
            found["state_size"] = columns
        if inputs and "input_matrix" not in given:
            raise ValueError("Set `input_matrix`, with a column for each of `data.inputs`.")
    return {k: x for k, x in found.items() if k in config_parameters(make) and k not in given}


def _with_defaults(keys: Keys, make: Callable) -> Keys:
    defaults = {name: x.default for name, x in config_parameters(make).items()}
    plain = {name: x for name, x in defaults.items() if isinstance(x, int | float | str)}
    return {"kind": keys["kind"]} | plain | keys


def _check_shapes(model: Model, names: list[str], table: Table) -> tuple[int, bool]:
    """The size of the state, and whether observations can be drawn.

    The library would let one distribution stand for several columns. Here that is a mistake.
    """
    if (inner := model.state_space_model) is None:
        return 0, False

    def draw(observe: bool) -> PyTree:
        inputs = None if table.inputs is None else jnp.asarray(table.inputs[0])
        ctx = dsmc.Context(jnp.zeros((), "int32"), jnp.zeros(()), jnp.ones(()), inputs)
        x = trees.sample(inner.initial(ctx), jr.key(0), "initial")
        parts = jax.tree.leaves(seen := inner.observation(x, ctx), is_leaf=trees.is_distribution)
        observe &= all(hasattr(part, "sample") for part in parts)
        return x, trees.sample(seen, jr.key(0), "observation") if observe else None

    try:
        x, y = eqx.filter_eval_shape(draw, True)
    except NotImplementedError:  # the observation is known by its density alone
        x, y = eqx.filter_eval_shape(draw, False)
    shape = jax.tree.map(lambda leaf: leaf.shape, y)
    if shape not in (None, (len(names),)) and (shape, len(names)) != ((), 1):
        raise ValueError(
            f"`{type(inner).__name__}` observes values of shape {shape}, but `data.columns` has "
            f"{len(names)}: {', '.join(map(repr, names[:20]))}. Change one or the other."
        )
    return sum(leaf.size for leaf in jax.tree.leaves(x)), y is not None
