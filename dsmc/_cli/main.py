"""The `dsmc` command. Each subcommand imports its work when it runs, so `--help` is quick.

A config and its data are read before JAX is imported, so most mistakes are reported at once.
"""

import gc
import importlib
import platform
from pathlib import Path
from types import ModuleType
from typing import Annotated

import typer
from typer import Argument, Option
from typer.core import TyperCommand, TyperGroup

import dsmc

from .._native import library
from . import process
from .errors import handle_signals
from .options import Json, Request, Settings, Source, Untrained, gather, with_shared_options
from .output.terminal import Report, perform

_MODELS = """local_level, structural, linear_gaussian, stochastic_volatility, lotka_volterra,
sir, seir, neural_state_space, or your own as file.py:ClassName. The default suits the data."""
_RESAMPLERS = """Such as diffusion,soft,marginal, or all. The default is the config's own,
diffusion, stop_gradient, projected, marginal and marginal_blocks."""


def _plain_flags(base: type) -> type:
    """Typer would show the type `<bool>` beside a flag, which takes no value."""

    def get_params(self: object, ctx: object) -> list:
        for parameter in (parameters := base.get_params(self, ctx)):
            parameter.metavar = "" if getattr(parameter, "is_flag", False) else parameter.metavar
        return parameters

    return type(base.__name__, (base,), {"get_params": get_params})


app = typer.Typer(
    cls=_plain_flags(TyperGroup),
    name="dsmc",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with `dsmc init data.csv`, then `dsmc train data.toml` and `dsmc forecast "
    "data.toml`.\n\nExit codes: 0 done, 1 the computation failed, 2 bad input, 130 interrupted.",
)
_command = app.command(cls=_plain_flags(TyperCommand))


def _print_version(asked: bool) -> bool:
    if asked:
        jax, jaxlib = map(importlib.import_module, ("jax", "jaxlib"))
        print(f"dsmc {dsmc.__version__}, on Python {platform.python_version()}")
        print(f"jax {jax.__version__}, jaxlib {jaxlib.__version__}, on {jax.default_backend()}")
        try:
            print(library.status().description)
        except ValueError as error:
            raise typer.BadParameter(str(error), param_hint="DSMC_NATIVE") from None
        raise typer.Exit
    return asked


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit state-space models by differentiable sequential Monte Carlo."""


def _column(flag: str, text: str) -> typer.models.OptionInfo:
    return Option(flag, metavar="NAME", help=text, rich_help_panel="Columns")


@_command
def init(
    data: Annotated[Path, Argument(metavar="DATA", help="A CSV, TSV, xlsx or npy file.")],
    model: Annotated[str | None, Option("--model", "-m", metavar="KIND", help=_MODELS)] = None,
    columns: Annotated[
        list[str] | None, _column("--column", "To observe. Repeat for more. The default is all.")
    ] = None,
    time: Annotated[str | None, _column("--time", "Of dates or times.")] = None,
    series: Annotated[str | None, _column("--series", "That splits the rows into series.")] = None,
    inputs: Annotated[
        list[str] | None, _column("--input", "That drives the model. Repeat for more.")
    ] = None,
    settings: Settings = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="By default, DATA.toml.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file.")] = False,
    as_json: Json = False,
) -> None:
    """Write a commented config for a data file, with starting values to suit it."""
    keys = {"data.columns": columns, "data.time": time, "data.series": series}
    keys |= {"data.inputs": inputs, "model.kind": model}
    work = lambda: _load("commands.init").init(data, gather(settings, keys), output, overwrite)
    perform(work, as_json=as_json)


@_command
@with_shared_options
def train(
    request: Request,
    source: Annotated[
        Path, Argument(metavar="CONFIG", help="A TOML file, or a run to repeat or resume.")
    ],
    resume: Annotated[bool, Option("--resume", help="Go on from the newest checkpoint.")] = False,
) -> Report:
    """Fit a model, and print its parameters and log-likelihood.

    The run goes in a new folder under runs/, beside the config. Ctrl-C keeps a checkpoint.
    A config that names a Python file runs it.
    """
    job = _load("runs.jobs").training_job(request, resume)
    return _load("commands.train").train(job)


@_command
@with_shared_options
def filter(request: Request, source: Source, untrained: Untrained = False) -> Report:
    """Estimate the hidden state at each time, from the data up to then."""
    job = _load("runs.jobs").model_job("filter", request, untrained)
    return _load("commands.states").filter_states(job)


@_command
@with_shared_options
def smooth(request: Request, source: Source, untrained: Untrained = False) -> Report:
    """Estimate the hidden state at each time, from all the data."""
    job = _load("runs.jobs").model_job("smooth", request, untrained)
    return _load("commands.states").smooth_states(job)


@_command
@with_shared_options
def forecast(
    request: Request,
    source: Source,
    steps: Annotated[
        int | None, Option("--steps", "-n", metavar="N", help="How far ahead: 12 by default.")
    ] = None,
    inputs: Annotated[
        Path | None, Option(metavar="FILE", help="The model's inputs, a row for each step ahead.")
    ] = None,
    untrained: Untrained = False,
) -> Report:
    """Predict the observations after the last, with intervals."""
    request = request.setting({"forecast.num_steps": steps, "forecast.inputs": inputs})
    job = _load("runs.jobs").model_job("forecast", request, untrained)
    return _load("commands.forecast").forecast(job)


@_command
@with_shared_options
def compare(
    request: Request,
    source: Annotated[
        Path, Argument(metavar="SOURCE", help="A config for starting values, or a run for fitted.")
    ],
    resamplers: Annotated[
        list[str] | None, Option("--resampler", metavar="KINDS", help=_RESAMPLERS)
    ] = None,
    adjoints: Annotated[
        list[str] | None,
        Option("--adjoint", metavar="NAMES", help="Of diffusion, such as scan,backsolve, or all."),
    ] = None,
) -> Report:
    """Measure the noise, bias, time and memory of resamplers' and adjoints' gradients."""
    job = _load("runs.jobs").model_job("compare", request, untrained=not source.is_dir())
    return _load("commands.compare").compare(job, resamplers or [], adjoints or [])


def _load(module: str) -> ModuleType:
    return importlib.import_module(f".{module}", __package__)


def main() -> None:
    process.configure()
    handle_signals()
    try:
        app()
    finally:
        gc.freeze()  # or Python would collect all of JAX's objects on its way out
