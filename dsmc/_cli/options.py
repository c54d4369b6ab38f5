"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .config.overrides import Overrides, parse_overrides
from .config.toml_writer import toml_value

Source = Annotated[
    Path,
    typer.Argument(
        metavar="SOURCE",
        help="A run's folder, or a config, which stands for its newest finished run.",
        show_default=False,
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        "-s",
        metavar="KEY=VALUE",
        help="Change a key of the config, as in resampler.adjoint=backsolve. Repeat for more.",
    ),
]
Data = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use this data file, not the config's.")
]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Use this seed, not the config's.")]
Untrained = Annotated[
    bool, typer.Option("--untrained", help="Use the config's own values, not fitted ones.")
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FOLDER", help="Write here, not in a numbered folder."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Let --output replace an earlier run.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def gather(settings: list[str] | None, shortcuts: dict[str, Any]) -> Overrides:
    """`shortcuts` are the options that stand for a key. Their paths are the shell's."""
    plain = lambda x: str(x.absolute()) if isinstance(x, Path) else x
    given = {key: toml_value(plain(x)) for key, x in shortcuts.items() if x not in (None, [])}
    return parse_overrides(settings or ()) | given


def split_names(values: list[str] | None) -> list[str]:
    return [name.strip() for value in values or () for name in value.split(",")]
