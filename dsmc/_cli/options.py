"""The arguments and options that several commands share."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Self

from typer import Argument, Option

from .config.overrides import Overrides, parse_overrides
from .config.toml import Keys, toml_value
from .output.terminal import Report, perform

_SOURCE = "A run's folder, or a config, which stands for its newest finished run."
_SET = "Change a key of the config, as in resampler.adjoint=backsolve. Repeat for more."

Source = Annotated[Path, Argument(metavar="SOURCE", help=_SOURCE)]
Settings = Annotated[list[str] | None, Option("--set", "-s", metavar="KEY=VALUE", help=_SET)]
Untrained = Annotated[bool, Option("--untrained", help="Use the config's values, not fitted ones.")]
Json = Annotated[bool, Option("--json", help="Print the outcome as JSON.")]


@dataclasses.dataclass(frozen=True)
class Request:
    """The values of the shared options."""

    source: Path
    overrides: Overrides
    output: Path | None = None
    overwrite: bool = False
    quiet: bool = False

    def setting(self, shortcuts: Keys) -> Self:
        return dataclasses.replace(self, overrides=self.overrides | gather(None, shortcuts))


def with_shared_options(work: Callable[..., Report]) -> Callable[..., None]:
    """`work` takes a `Request`, then its `source` and its own options."""

    def command(
        settings: Settings = None,
        data: Annotated[Path | None, Option(metavar="FILE", help="Use this data file.")] = None,
        seed: Annotated[int | None, Option(metavar="N", help="Use this seed.")] = None,
        output: Annotated[
            Path | None,
            Option("--output", "-o", metavar="FOLDER", help="Write here, not in a new folder."),
        ] = None,
        overwrite: Annotated[
            bool, Option("--overwrite", help="Let --output replace an earlier run.")
        ] = False,
        as_json: Json = False,
        quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False,
        **own,
    ) -> None:
        overrides = lambda: gather(settings, {"data.path": data, "seed": seed})
        request = lambda: Request(own["source"], overrides(), output, overwrite, quiet)
        perform(lambda: work(request(), **own), as_json=as_json)

    own, shared = ([*inspect.signature(x).parameters.values()] for x in (work, command))
    command.__signature__ = inspect.Signature(own[1:] + shared[:-1])  # pyright: ignore[reportFunctionMemberAccess]
    command.__name__, command.__doc__ = work.__name__, work.__doc__
    return command


def gather(settings: list[str] | None, shortcuts: Keys) -> Overrides:
    """`shortcuts` are the options that stand for a key. Their paths are the shell's."""
    plain = lambda x: str(x.absolute()) if isinstance(x, Path) else x
    given = {key: toml_value(plain(x)) for key, x in shortcuts.items() if x not in (None, [])}
    return parse_overrides(settings or ()) | given
