"""Works out what a command is to act on, from a config or a run. Nothing here imports JAX."""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Iterator
from pathlib import Path

from ..._tables import Table, read_series
from ..config.overrides import Overrides, is_within
from ..config.schema import Config, as_document, read_config
from ..config.toml import Keys
from ..options import Request
from ..output.terminal import command, say, warn
from ..process import favour_compile_time
from . import folders
from .folders import Destination, Run

_FEW_PARTICLES = 256
_WHICH_FILTER = tuple(
    f"filter.{x}" for x in ("exact", "guided", "twisted", "ensemble", "rao_blackwellised")
)
# Beside these, each reads the data, the model and the keys at the top. A run keeps all for later.
_KEYS_READ = {
    "filter": (*_WHICH_FILTER, "evaluation"),
    "smooth": (*_WHICH_FILTER, "evaluation.exact", "smooth"),
    "forecast": (*_WHICH_FILTER, "evaluation.exact", "evaluation.num_particles", "forecast"),
    "compare": ("filter", "resampler", "training.frozen", "training.unfrozen", "compare"),
}


@dataclasses.dataclass(frozen=True)
class Job:
    """`run` holds the model or the checkpoint to go on from, if there is one."""

    command: str
    config: Config
    tables: list[Table]
    run: Run | None
    destination: Destination
    record: Keys
    quiet: bool


def training_job(request: Request, resume: bool = False) -> Job:
    """From a run, it repeats that run in a new folder, unless it is to `resume`."""
    run = _as_run(request.source)
    return _resumed_job(request, run) if resume else _job("train", request, run, None)


def _resumed_job(request: Request, run: Run | None) -> Job:
    if run is None:
        text = _checksum(request.source.read_bytes())
        run = _as_run(request.output) if request.output else next(_runs_of(request.source), None)
        if run is None:
            raise ValueError(
                f"{request.source} has no run in {_stem(request.source).parent} to resume. Leave "
                "out --resume to start one, or give a run's folder in place of the config."
            )
        if run.record["checksums"].get("config") != text:
            raise ValueError(
                f"{request.source} has changed since {run.folder} began. To go on with the run's "
                f"own settings: {command('train', run.folder, '--resume')}"
            )
    elif request.output and request.output.resolve() != run.folder.resolve():
        raise ValueError("--resume goes on in the run's own folder. Leave out --output.")
    # The first command, given again with --resume, changes nothing.
    earlier = run.record["overrides"]
    new = {key: text for key, text in request.overrides.items() if earlier.get(key) != text}
    _refuse(new, ("model", "data", "training.validation"), run)
    job = _job("train", Request(run.folder, new, quiet=request.quiet), run, run)
    return dataclasses.replace(job, record={"overrides": earlier | new})


def model_job(name: str, request: Request, untrained: bool) -> Job:
    """For a command that uses a model. A config stands for its newest fit, unless `untrained`."""
    read = ("seed", "precision", "max_memory_gb", "data", "model", *_KEYS_READ[name])
    for key in (key for key in request.overrides if not is_within(key, read)):
        raise ValueError(f"`dsmc {name}` would ignore `{key}`. It reads {', '.join(read)}.")
    run = _as_run(request.source)
    if untrained or run is None:
        return _job(name, request, run, None if untrained else _newest_fit(request))
    _refuse(request.overrides, ("model",), run)
    if not run.finished:
        warn(
            f"{run.folder} did not finish, so this is the model at its last checkpoint. To finish "
            f"it: {command('train', run.folder, '--resume')}"
        )
    return _job(name, request, run, run)


def _job(name: str, request: Request, source: Run | None, run: Run | None) -> Job:
    """The config is the `source` run's, or else the file that was named."""
    path = source.folder / folders.CONFIG if source else request.source
    title = source.record["name"] if source else path.stem
    stem = _stem(path) if name == "train" else _stem(path, f"-{name}")
    if home := run or source:
        beside = home.folder.resolve().parent / Path(title).name
        stem = beside if name == "train" else home.folder / name
    config = read_config(path, request.overrides, stored=source is not None)
    checksums = {"config": _checksum(path.read_bytes()), "model": _identity(config, path.parent)}
    if "data.path" in request.overrides and "data.skip_lines" not in request.overrides:
        config = config.model_copy(update={"data": config.other_data(config.data.path)})
    if run is not None:
        config = _as_fitted(config, run)
    destination = Destination(request.output or stem, request.output is None, request.overwrite)
    destination.check()
    if run and request.output and run.folder.resolve().is_relative_to(request.output.resolve()):
        raise ValueError(f"{request.output} holds the fitted model. Name another folder.")
    tables = read_series(config.data)
    if tables[0].times is not None and config.data.time_unit is None:
        # Other files, now or later, must be timed in this one's unit.
        config = config.changed("data", time_unit=tables[0].time_unit)
    few = config.filter.num_particles <= _FEW_PARTICLES
    if config.evaluates_exactly and (config.filter.exact or few) and name != "compare":
        favour_compile_time()
    record = {"name": title, "overrides": request.overrides, "checksums": checksums}
    return Job(name, config, tables, run, destination, record, request.quiet)


def _as_run(source: Path) -> Run | None:
    """The run that `source` is, or is the config or the record of. `None` for another file."""
    if source.name in (folders.CONFIG, folders.RECORD) and folders.is_run(source.parent):
        source = source.parent
    if not source.is_dir():
        if source.suffix.lower() in (".csv", ".tsv", ".xlsx", ".npy"):
            raise ValueError(
                f"{source} is data, not a config. Write a config for it: {command('init', source)}"
            )
        return None
    run = Run.open(source)
    if run.record["command"] != "train":
        raise ValueError(
            f"{source} holds the results of `dsmc {run.record['command']}`. Give a config file, "
            "or a folder that `dsmc train` made."
        )
    return run


def _stem(config: Path, ending: str = "") -> Path:
    return config.parent / "runs" / f"{config.stem}{ending}"


def _runs_of(config: Path) -> Iterator[Run]:
    found = folders.numbered(_stem(config)).values()
    runs = (Run.open(folder) for folder in found if (folder / folders.RECORD).exists())
    return (run for run in runs if run.record["command"] == "train")


def _newest_fit(request: Request) -> Run:
    # New data go to the model that was fitted to the config's own.
    overrides = {key: x for key, x in request.overrides.items() if key != "data.path"}
    identities = [
        _identity(read_config(request.source, changes), request.source.parent)
        for changes in (request.overrides, overrides)
    ]
    passed = None
    for run in _runs_of(request.source):
        if run.finished and run.record["checksums"].get("model") in identities:
            say(f"Using the fitted model in {run.folder}.")
            return run
        why = "has another [model] or [data]" if run.finished else "did not finish"
        passed = passed or f" ({run.folder} {why})"
    raise ValueError(
        f"{request.source} has no finished run{passed or ''}. Fit it first, with "
        f"{command('train', request.source)}, or pass --untrained to use the config's own values."
    )


def _identity(config: Config, folder: Path) -> str:
    """Changes with the model, its code, and the keys of [data]. New rows leave it as it is."""
    document = as_document(config, folder, defaults=False)
    text = json.dumps([document["model"], document["data"]], sort_keys=True, default=str)
    return _checksum(text.encode() + (config.code[0].read_bytes() if config.code else b""))


def _as_fitted(config: Config, run: Run) -> Config:
    """Keeps the data's meaning to what the run's parameters were fitted for."""
    fitted = read_config(run.folder / folders.CONFIG, stored=True).data
    for key in ("columns", "inputs"):
        if len(getattr(config.data, key)) != len(names := getattr(fitted, key)):
            raise ValueError(f"{run.folder} was fitted with `data.{key}` = {names}. Give as many.")
    return config.changed("data", time_unit=config.data.time_unit or fitted.time_unit)


def _refuse(overrides: Overrides, fixed: Collection[str], run: Run) -> None:
    for key in overrides:
        if is_within(key, fixed):
            raise ValueError(
                f"`{key}` was fixed when {run.folder} began. To change it, train a new run."
            )


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
