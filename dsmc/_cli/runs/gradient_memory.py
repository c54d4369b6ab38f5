"""Estimates the memory of a training step's gradient."""

import numpy as np

from ..._training.data import Batching, Dataset
from ..._training.objective import Objective
from ..._training.parameters import split_parameters
from ..config import build
from ..config.schema import Config
from ..errors import within
from .memory import check_memory, peak_bytes
from .prepare import Setup


def gradient_bytes(setup: Setup, config: Config, task: str, *, batches: bool = True) -> int:
    """Refuses if it is over the limit, or if the model cannot run with these settings.

    `batches` is whether the caller heeds the keys for windows and batches.
    """
    settings, training = config.filter, config.training
    model, resampler = build.build_filter(config, setup.model), build.build_resampler(config)
    data = Dataset(build.build_series(setup.tables), model)
    batching = Batching(training.batch_size, training.window, training.burn_in)
    with within("training"):
        free, rebuild = split_parameters(model, None, training.frozen, training.unfrozen)
        batching.check(data)
    filters = batching.size(data) * training.num_keys
    remedy = _remedy(config, batching.rows(data), filters, batches)
    # Even a trace holds an array of the solver's steps, and counts particles in 32 bits.
    floor = 32 * (settings.num_particles * filters + getattr(resampler, "num_steps", 0))
    check_memory(config, task, floor, remedy)
    objective = Objective(
        rebuild,
        data,
        setup.key(0),
        settings.num_particles,
        resampler,
        settings.ess_threshold,
        settings.checkpoint_steps,
        batching,
        training.num_keys,
    )
    size = peak_bytes(Objective.value_and_grad, objective, free, np.int32(0))
    check_memory(config, task, size, remedy)
    return size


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
