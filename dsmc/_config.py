"""Builds resamplers and optimisers from plain dicts, such as the tables of a TOML file."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import diffrax as dfx
import jax
import jax.numpy as jnp
import optax

from ._core.bijections import Interval, Positive
from ._core.checks import check_choice, check_count, check_flag, check_number
from ._diffusion.references.base import AbstractReference
from ._diffusion.references.gaussian import GaussianReference, ShrinkageReference
from ._diffusion.references.mixture import MixtureReference
from ._diffusion.references.transformed import TransformedReference
from ._diffusion.resampler import DiffusionResampler
from ._diffusion.settings import SOLVERS, find_reference
from ._resampling import discrete
from ._resampling.base import AbstractResampler
from ._resampling.gumbel import GumbelResampler
from ._resampling.kernel import KernelResampler
from ._resampling.soft import SoftResampler
from ._resampling.stop_gradient import StopGradientResampler
from ._resampling.transport import OptimalTransportResampler

RESAMPLERS: dict[str, Callable[..., AbstractResampler]] = {
    "diffusion": DiffusionResampler,
    "multinomial": discrete.MultinomialResampler,
    "stratified": discrete.StratifiedResampler,
    "systematic": discrete.SystematicResampler,
    "residual": discrete.ResidualResampler,
    "stop_gradient": StopGradientResampler,
    "soft": SoftResampler,
    "gumbel": GumbelResampler,
    "optimal_transport": OptimalTransportResampler,
    "kernel": KernelResampler,
}
_DIFFRAX_SOLVERS = {
    "heun": dfx.Heun,
    "midpoint": dfx.Midpoint,
    "ralston": dfx.Ralston,
    "bosh3": dfx.Bosh3,
    "tsit5": dfx.Tsit5,
    "dopri5": dfx.Dopri5,
    "shark": dfx.ShARK,
}
# Those that need only gradients, and a learning rate.
_OPTIMISERS = (
    *("adabelief", "adadelta", "adafactor", "adagrad", "adam", "adamax", "adamaxw", "adamw"),
    *("adan", "amsgrad", "fromage", "lamb", "lars", "lion", "nadam", "nadamw", "novograd"),
    *("radam", "rmsprop", "rprop", "sgd", "sign_sgd", "sm3", "yogi"),
)
_SCHEDULE_KEYS = ("schedule", "decay_steps", "final_learning_rate")


def resampler_from_config(config: Mapping[str, Any]) -> AbstractResampler:
    """Builds the resampler that `config["kind"]` names, with the other keys as its arguments.

    The kinds are `diffusion`, `multinomial`, `stratified`, `systematic`, `residual`,
    `stop_gradient`, `soft`, `gumbel`, `optimal_transport` and `kernel`.

    For `diffusion`, `solver` may also name a Diffrax solver, such as `"heun"`, and `reference` may
    be a dict, such as `{"kind": "mixture", "num_components": 3}`.

    An unknown key or value raises a `ValueError` that lists the valid ones.
    """
    kind, arguments = _split("resampler", config, RESAMPLERS)
    if kind == "diffusion":
        if "solver" in arguments:
            arguments["solver"] = _solver(arguments["solver"])
        if isinstance(arguments.get("reference"), Mapping):
            arguments["reference"] = _reference(arguments["reference"])
    check_keys(f"the resampler {kind!r}", arguments, _parameters(RESAMPLERS[kind]))
    return RESAMPLERS[kind](**arguments)


def optimiser_from_config(config: Mapping[str, Any]) -> optax.GradientTransformation:
    """Builds the Optax optimiser that `config["kind"]` names, such as `"adam"`.

    **Keys:**

    - `learning_rate`, and any other keyword argument of that optimiser.
    - `clip_norm`: scale down any gradient whose norm is above this.
    - `schedule`: `"constant"`, the default, or a `"cosine"`, `"linear"` or `"exponential"` decay.
    - `decay_steps`: how many steps the decay takes.
    - `final_learning_rate`: where it ends. The default is a hundredth of `learning_rate`.

    An unknown key or value raises a `ValueError` that lists the valid ones.
    """
    kind, arguments = _split("optimiser", config, _OPTIMISERS)
    build = getattr(optax, kind)
    extra = ("clip_norm", *_SCHEDULE_KEYS)
    check_keys(f"the optimiser {kind!r}", arguments, _parameters(build), extra)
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


def _split(what: str, config: Any, kinds: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The kind, and a copy of the other keys."""
    if not isinstance(config, Mapping) or "kind" not in config:
        raise ValueError(
            f"The {what}'s config must be a table with a `kind`, not {config!r}. "
            f"Set `kind` to one of {', '.join(map(repr, kinds))}."
        )
    arguments = dict(config)
    kind = arguments.pop("kind")
    check_choice("kind", kind, kinds)
    return kind, arguments


def _parameters(build: Callable) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(build).parameters


def check_keys(
    what: str,
    arguments: Mapping[str, Any],
    parameters: Mapping[str, inspect.Parameter],
    extra: Collection[str] = (),
) -> None:
    valid = ["kind", *parameters, *extra]
    for name in arguments:
        if name not in valid:
            raise ValueError(
                f"Unknown key {name!r} for {what}. Its keys are {', '.join(map(repr, valid))}."
            )
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"Set `{name}` for {what}: it has no default.")


def _solver(solver: Any) -> Any:
    if isinstance(solver, dfx.AbstractSolver):
        return solver
    check_choice("solver", solver, [*SOLVERS, *_DIFFRAX_SOLVERS])
    return solver if solver in SOLVERS else _DIFFRAX_SOLVERS[solver]()


def _reference(config: Any) -> AbstractReference:
    if not isinstance(config, Mapping):
        return find_reference(config)
    kinds: dict[str, Callable[..., AbstractReference]] = {
        "gaussian": GaussianReference,
        "shrinkage": ShrinkageReference,
        "mixture": MixtureReference,
        "positive": lambda base="auto": TransformedReference(Positive(), _reference(base)),
        "interval": lambda lower, upper, base="auto": TransformedReference(
            Interval(lower, upper), _reference(base)
        ),
    }
    kind, arguments = _split("reference", config, kinds)
    check_keys(f"the reference {kind!r}", arguments, _parameters(kinds[kind]))
    return kinds[kind](**arguments)


def _learning_rate(
    rate: Any, schedule: Any = "constant", decay_steps: Any = None, final_learning_rate: Any = None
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


def _check_like_defaults(arguments: Mapping[str, Any], build: Callable) -> None:
    """Optax checks nothing itself, and would take the text "false" for true."""
    parameters = _parameters(build)
    for name, value in arguments.items():
        if isinstance(parameters[name].default, bool):
            check_flag(name, value)
        elif name in ("b1", "b2", "b3"):
            check_number(name, value, 0, 1, "[)")
        elif isinstance(parameters[name].default, int | float) or isinstance(value, float):
            check_number(name, value, 0, math.inf, "[)")
