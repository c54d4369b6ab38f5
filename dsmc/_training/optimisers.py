"""Builds an Optax optimiser from a plain dict, such as a table of a TOML file."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from .._core.checks import (
    check_choice,
    check_count,
    check_flag,
    check_keys,
    check_number,
    split_kind,
)

# Those that need only gradients, and a learning rate.
_OPTIMISERS = (
    *("adabelief", "adadelta", "adafactor", "adagrad", "adam", "adamax", "adamaxw", "adamw"),
    *("adan", "amsgrad", "fromage", "lamb", "lars", "lion", "nadam", "nadamw", "novograd"),
    *("radam", "rmsprop", "rprop", "sgd", "sign_sgd", "sm3", "yogi"),
)
_SCHEDULE_KEYS = ("schedule", "decay_steps", "final_learning_rate")


def optimiser_from_config(config: Mapping[str, object]) -> optax.GradientTransformation:
    """Builds an Optax optimiser from a dict, such as a table of a TOML file.

    ```python
    dsmc.optimiser_from_config({"kind": "adam", "learning_rate": 0.05, "clip_norm": 10.0})
    ```

    **Keys:**

    - `kind`: the name of an Optax optimiser that needs only gradients, such as `"adam"` or `"sgd"`.
    - `learning_rate`: the initial learning rate. It is required.
    - `clip_norm`: if given, a gradient with a larger norm is scaled down to this norm.
    - `schedule`: how the learning rate changes. It is `"constant"` by default, or decays as
        `"cosine"`, `"linear"` or `"exponential"`.
    - `decay_steps`: how many steps the decay takes.
    - `final_learning_rate`: the rate at the end of the decay. The default is a hundredth of
        `learning_rate`.
    - Any other key is passed to the optimiser as a keyword argument.

    An unknown key or value raises a `ValueError` that lists the valid ones.
    """
    kind, arguments = split_kind("optimiser", config, _OPTIMISERS)
    build = getattr(optax, kind)
    extra = ("clip_norm", *_SCHEDULE_KEYS)
    check_keys(f"the optimiser {kind!r}", arguments, build, extra)
    clip_norm = arguments.pop("clip_norm", None)
    decay = {name: arguments.pop(name) for name in _SCHEDULE_KEYS if name in arguments}
    rate = _learning_rate(arguments.pop("learning_rate", None), **decay)
    _check_like_defaults(arguments, build)
    try:
        optimiser = build(learning_rate=rate, **arguments)
        # Optax looks at most of its arguments only when it takes a step.
        jax.eval_shape(lambda x: optimiser.update(x, optimiser.init(x), x), jnp.ones(1))
    except (TypeError, ValueError) as error:
        raise ValueError(f"The optimiser {kind!r} cannot run as {dict(config)}: {error}") from None
    if clip_norm is None:
        return optimiser
    check_number("clip_norm", clip_norm, 0, ends="()")
    return optax.chain(optax.clip_by_global_norm(clip_norm), optimiser)


def _learning_rate(
    rate: Any, schedule: str = "constant", decay_steps: Any = None, final_learning_rate: Any = None
) -> float | optax.Schedule:
    check_number("learning_rate", rate, 0, ends="()")
    check_choice("schedule", schedule, ("constant", "cosine", "linear", "exponential"))
    if schedule == "constant":
        if decay_steps is not None or final_learning_rate is not None:
            raise ValueError(
                "`decay_steps` and `final_learning_rate` need a `schedule`. Set it to 'cosine', "
                "'linear' or 'exponential'."
            )
        return rate
    check_count("decay_steps", decay_steps)
    final = rate / 100 if final_learning_rate is None else final_learning_rate
    check_number("final_learning_rate", final, 0, rate, "(]" if schedule == "exponential" else "[]")
    if schedule == "cosine":
        return optax.cosine_decay_schedule(rate, decay_steps, final / rate)
    if schedule == "linear":
        return optax.linear_schedule(rate, final, decay_steps)
    return optax.exponential_decay(rate, decay_steps, final / rate, end_value=final)


def _check_like_defaults(arguments: Mapping[str, object], build: Callable) -> None:
    """Optax checks nothing itself, and would take the string "false" as true."""
    parameters = inspect.signature(build).parameters
    for name, value in arguments.items():
        if isinstance(parameters[name].default, bool):
            check_flag(name, value)
        elif name in ("b1", "b2", "b3"):
            check_number(name, value, 0, 1, "[)")
        elif isinstance(parameters[name].default, int | float) or isinstance(value, float):
            check_number(name, value, 0, math.inf, "[)")
