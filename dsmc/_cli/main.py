"""The `dsmc` command. Each subcommand imports its work when it runs, so `--help` is quick.

A config and its data are read before JAX is imported, so most mistakes are reported at once.
"""

import io
import os
import sys
from importlib import metadata
from pathlib import Path
from typing import Annotated

import typer

from . import options
from .errors import handle_signals
from .options import gather, split_names
from .output.terminal import Report, perform

app = typer.Typer(
    name="dsmc",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with `dsmc init data.csv`, then `dsmc train data.toml` and `dsmc forecast "
    "data.toml`.\n\nExit codes: 0 done, 1 the computation failed, 2 bad input, 130 interrupted.",
)


def _print_version(asked: bool) -> bool:
    if asked:
        print(f"dsmc {metadata.version('dsmc-jax')}")
        raise typer.Exit
    return asked


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit state-space models by differentiable sequential Monte Carlo."""


def _column(flag: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar="NAME", help=text, rich_help_panel="Columns")


@app.command()
def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV, TSV, xlsx or npy file.")],
    model: Annotated[
        str | None,
        typer.Option(
            "--model",
            "-m",
            metavar="KIND",
            help="local_level, linear_gaussian, stochastic_volatility, lotka_volterra, "
            "neural_state_space, or your own as file.py:ClassName. The default suits the data.",
        ),
    ] = None,
    columns: Annotated[
        list[str] | None, _column("--column", "To observe. Repeat for more. The default is all.")
    ] = None,
    time: Annotated[str | None, _column("--time", "Of dates or times.")] = None,
    series: Annotated[str | None, _column("--series", "That parts the rows into series.")] = None,
    inputs: Annotated[
        list[str] | None, _column("--input", "That drives the model. Repeat for more.")
    ] = None,
    settings: options.Settings = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="The default is DATA's name, .toml."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    as_json: options.Json = False,
) -> None:
    """Write a commented config for a data file, with starting values to suit it."""

    def work() -> Report:
        from .commands.init import init

        keys = {"data.columns": columns, "data.time": time, "data.series": series}
        keys |= {"data.inputs": inputs, "model.kind": model}
        return init(data, gather(settings, keys), output, overwrite)

    perform(work, as_json=as_json)


@app.command()
def train(
    source: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="A TOML file, or a run to repeat or resume.")
    ],
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the newest run's checkpoint.")
    ] = False,
    settings: options.Settings = None,
    data: options.Data = None,
    seed: options.Seed = None,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model, and print its parameters and log-likelihood.

    The run goes in a new folder under runs/, beside the config. Ctrl-C keeps a checkpoint.
    A config that names a Python file runs it.
    """

    def work() -> Report:
        from .runs.jobs import Request, resumed_job, training_job

        overrides = gather(settings, {"data.path": data, "seed": seed})
        request = Request(source, overrides, output, overwrite, quiet)
        job = resumed_job(request) if resume else training_job(request)
        from .commands.train import train

        return train(job)

    perform(work, as_json=as_json)


def _add_states_command(name: str, summary: str) -> None:
    @app.command(name, help=summary)
    def _(
        source: options.Source,
        untrained: options.Untrained = False,
        settings: options.Settings = None,
        data: options.Data = None,
        seed: options.Seed = None,
        output: options.Output = None,
        overwrite: options.Overwrite = False,
        as_json: options.Json = False,
        quiet: options.Quiet = False,
    ) -> None:
        def work() -> Report:
            from .runs.jobs import Request, model_job

            overrides = gather(settings, {"data.path": data, "seed": seed})
            job = model_job(name, Request(source, overrides, output, overwrite, quiet), untrained)
            from .commands.states import filter_states, smooth_states

            return filter_states(job) if name == "filter" else smooth_states(job)

        perform(work, as_json=as_json)


_add_states_command("filter", "Estimate the hidden state at each time, from the data up to then.")
_add_states_command("smooth", "Estimate the hidden state at each time, from all the data.")


@app.command()
def forecast(
    source: options.Source,
    steps: Annotated[
        int | None, typer.Option("--steps", "-n", metavar="N", help="How far ahead: 12 by default.")
    ] = None,
    inputs: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The model's inputs, with a row for each step ahead."),
    ] = None,
    untrained: options.Untrained = False,
    settings: options.Settings = None,
    data: options.Data = None,
    seed: options.Seed = None,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Predict the observations after the last, with intervals."""

    def work() -> Report:
        from .runs.jobs import Request, model_job

        keys = {"forecast.num_steps": steps, "forecast.inputs": inputs}
        overrides = gather(settings, keys | {"data.path": data, "seed": seed})
        job = model_job("forecast", Request(source, overrides, output, overwrite, quiet), untrained)
        from .commands.forecast import forecast

        return forecast(job)

    perform(work, as_json=as_json)


@app.command()
def compare(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="A config, for its starting values, or a run, for fitted ones."
        ),
    ],
    resamplers: Annotated[
        list[str] | None,
        typer.Option(
            "--resampler",
            metavar="KINDS",
            help="Such as diffusion,soft,marginal, or all. The default is the config's own, "
            "diffusion, stop_gradient and marginal.",
        ),
    ] = None,
    adjoints: Annotated[
        list[str] | None,
        typer.Option(
            "--adjoint", metavar="NAMES", help="Of diffusion, such as scan,backsolve, or all."
        ),
    ] = None,
    settings: options.Settings = None,
    data: options.Data = None,
    seed: options.Seed = None,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure the noise, bias, time and memory of resamplers' and adjoints' gradients."""

    def work() -> Report:
        from .runs.jobs import Request, model_job

        overrides = gather(settings, {"data.path": data, "seed": seed})
        request = Request(source, overrides, output, overwrite, quiet)
        job = model_job("compare", request, untrained=not source.is_dir())
        from .commands.compare import compare

        return compare(job, split_names(resamplers), split_names(adjoints))

    perform(work, as_json=as_json)


def main() -> None:
    # A filter makes many tiny LAPACK calls. On a busy machine, waking OpenBLAS's threads for each
    # made a guided filter 60 times slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    handle_signals()
    app()
