"""Measures the memory of a training step's gradient."""

import jax
import jax.random as jr

import dsmc

from ..config import build
from ..config.schema import Config
from ..errors import within
from . import memory
from .prepare import Setup


def check_gradient(setup: Setup, config: Config, task: str, *, measure: bool) -> int | None:
    """Refuses if it is over the limit. Returns the bytes, if it is large or is to `measure`."""
    training, size, longest = config.training, config.filter.num_particles, len(setup.longest.ys)
    model = build.build_filter(config, setup.model, training=True)
    with within("training"):
        free, rebuild = dsmc.split_parameters(model, None, training.frozen, training.unfrozen)
    rows = min(longest, training.burn_in + (training.window or longest))
    batch = training.batch_size or (1 if training.window else len(setup.tables))
    ways = {
        f"Lower `filter.num_particles` from {size:,}": True,
        "lower `training.num_keys`": training.num_keys > 1,
        f"set `training.batch_size` below {batch:,}": batch > 1 and task == "Training",
        f"set `training.window` below {rows:,} rows": rows > 200 and task == "Training",
        "lower `resampler.num_steps`": "num_steps" in config.resampler,
        "set `filter.checkpoint_steps = true`": not config.filter.checkpoint_steps,
    }
    remedy, filters = ", or ".join(filter(ways.get, ways)) + ".", batch * training.num_keys
    # Even a trace holds an array of the solver's steps, and counts particles in 32 bits.
    steps = config.resampler.get("num_steps") or 1
    memory.check_memory(config, task, 32 * (size * filters + steps), remedy)
    if not measure and memory.is_small(config, model, size * rows * filters, size + 32 * steps):
        return None
    likelihood, data = build.build_likelihood(config), setup.rows(setup.longest, slice(rows))
    total = lambda free, key: likelihood(rebuild(free), **data, key=key, throw=False)
    gradient = (jax.jacfwd if likelihood.needs_forward_mode else jax.grad)(total)
    needed = filters * memory.compiled_bytes(gradient, free, jr.key(0))
    memory.check_memory(config, task, needed, remedy)
    return needed
