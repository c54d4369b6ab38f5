"""Builds a resampler from a plain dict, such as a table of a TOML file."""

from collections.abc import Callable, Mapping
from typing import Any

from .._core.bijections import Interval, Positive
from .._core.checks import check_keys, split_kind
from . import classical
from .base import AbstractResampler
from .block import BlockResampler
from .diffusion.references.base import AbstractReference
from .diffusion.references.gaussian import GaussianReference, ShrinkageReference
from .diffusion.references.mixture import MixtureReference
from .diffusion.references.transformed import TransformedReference
from .diffusion.resampler import DiffusionResampler
from .diffusion.settings import find_reference
from .gumbel import GumbelResampler
from .kernel import KernelResampler
from .projected import ProjectedResampler
from .soft import SoftResampler
from .stop_gradient import StopGradientResampler
from .transport import OptimalTransportResampler

RESAMPLERS: dict[str, Callable[..., AbstractResampler]] = {
    "diffusion": DiffusionResampler,
    "multinomial": classical.MultinomialResampler,
    "stratified": classical.StratifiedResampler,
    "systematic": classical.SystematicResampler,
    "residual": classical.ResidualResampler,
    "stop_gradient": StopGradientResampler,
    "soft": SoftResampler,
    "gumbel": GumbelResampler,
    "optimal_transport": OptimalTransportResampler,
    "kernel": KernelResampler,
    "projected": ProjectedResampler,
    "block": lambda resampler="diffusion", block_size=64: BlockResampler(
        resampler_from_config({"kind": resampler} if isinstance(resampler, str) else resampler),
        block_size,
    ),
}


def resampler_from_config(config: Mapping[str, Any]) -> AbstractResampler:
    """Builds a resampler from a dict, such as a table of a TOML file.

    ```python
    dsmc.resampler_from_config({"kind": "diffusion", "num_steps": 16})
    ```

    `config["kind"]` names the resampler, and the other keys are its constructor's arguments. The
    kinds are `diffusion`, `multinomial`, `stratified`, `systematic`, `residual`, `stop_gradient`,
    `soft`, `gumbel`, `optimal_transport`, `kernel`, `projected` and `block`.

    For `diffusion`, `reference` may itself be a dict, such as
    `{"kind": "mixture", "num_components": 3}`. For `block`, `resampler` is the name of a kind or
    another config dict, and defaults to `"diffusion"`.

    An unknown key or value raises a `ValueError` that lists the valid ones.
    """
    kind, arguments = split_kind("resampler", config, RESAMPLERS)
    if kind == "diffusion" and isinstance(arguments.get("reference"), Mapping):
        arguments["reference"] = _reference(arguments["reference"])
    check_keys(f"the resampler {kind!r}", arguments, RESAMPLERS[kind])
    return RESAMPLERS[kind](**arguments)


def _reference(config: object) -> AbstractReference:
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
    kind, arguments = split_kind("reference", config, kinds)
    check_keys(f"the reference {kind!r}", arguments, kinds[kind])
    return kinds[kind](**arguments)
