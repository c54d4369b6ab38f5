"""The `dsmc` command. Each subcommand imports its work when it runs, so `--help` is quick."""

from importlib import metadata
from pathlib import Path
from typing import Annotated

import typer

from .errors import reporting_errors

app = typer.Typer(
    name="dsmc",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dsmc {metadata.version('dsmc-jax')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit state-space models by differentiable sequential Monte Carlo."""


@app.command()
def train(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file of settings.")],
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**32 - 1, help="Use this seed, not the config's.")
    ] = None,
    save: Annotated[Path | None, typer.Option(help="Write the fitted model to this file.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Let --save replace a file.")
    ] = False,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep the fit's state in this file, and resume from it.")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Fit a model to data, and print its parameters and log-likelihood."""
    with reporting_errors():
        from .config import read_config
        from .data import read_series

        # Most mistakes are in these two files, and are reported without the wait for JAX.
        settings = read_config(config)
        if seed is not None:
            settings = settings.model_copy(update={"seed": seed})
        data = read_series(settings.data)

        from .train import run

        run(settings, data, save=save, overwrite=overwrite, checkpoint=checkpoint, quiet=quiet)


def main() -> None:
    app()
