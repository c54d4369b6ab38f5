"""Estimates the memory and the time of a training step's gradient."""

import numpy as np

from ..._training.data import Batching, Dataset
from ..._training.objective import Objective
from ..._training.parameters import Free, split_parameters
from ..config import build
from ..config.schema import Config
from ..errors import within
from .memory import Cost, check_memory, trace_cost
from .prepare import Setup


def _training_objective(setup: Setup, config: Config) -> tuple[Objective, Free]:
    """As `fit` makes it, so that the two share a trace."""
    training, likelihood = config.training, build.build_likelihood(config)
    model, series = (
        build.build_filter(config, setup.model),
        build.build_series(config, setup.tables),
    )
    data = Dataset(series, model)
    batching = Batching(training.batch_size, training.window, training.burn_in)
    with within("training"):
        free, rebuild = split_parameters(model, None, training.frozen, training.unfrozen)
        batching.check(data)
    objective = Objective(
        rebuild, data, setup.key(0), likelihood, batching, training.num_keys, training=True
    )
    return objective.with_filter(resampler=objective.resampler), free


def gradient_cost(setup: Setup, config: Config, task: str, *, batches: bool = True) -> Cost:
    """Refuses if it is over the memory limit, or if the model cannot run with these settings.

    `batches` is whether the caller heeds the keys for windows and batches.
    """
    objective, free = _training_objective(setup, config)
    n, batching, data = objective.num_particles, objective.batching, objective.data
    filters = batching.size(data) * objective.num_keys
    remedy = _remedy(config, batching.rows(data), filters, batches)
    # Even a trace holds an array of the solver's steps, and counts particles in 32 bits.
    inner = getattr(objective.resampler, "resampler", objective.resampler)
    check_memory(config, task, 32 * (n * filters + getattr(inner, "num_steps", 0)), remedy)
    cost = trace_cost(Objective.value_and_grad, objective, free, np.int32(0))
    check_memory(config, task, cost.bytes, remedy)
    return cost


def _remedy(config: Config, rows: int, filters: int, batches: bool) -> str:
    ways = [f"Lower `filter.num_particles` from {config.filter.num_particles:,}"]
    if config.training.num_keys > 1:
        ways.append("lower `training.num_keys`")
    if batches and filters > config.training.num_keys:
        ways.append(f"set `training.batch_size` below {filters // config.training.num_keys:,}")
    if isinstance(steps := config.resampler.get("num_steps"), int) and steps > 8:
        ways.append(f"lower `resampler.num_steps` from {steps:,}")
    if batches and rows > 200:
        ways.append(f"set `training.window` below {rows:,} rows")
    if not config.filter.checkpoint_steps:
        ways.append("set `filter.checkpoint_steps = true`")
    return ", or ".join(ways) + "."
