"""The work of `dsmc init`. It needs no JAX."""

import textwrap
import tomllib
from pathlib import Path

import numpy as np

from ..._numerics.structure import are_counts
from ..._tables import Table, describe
from ..._tables.config import listed
from ..._training.storage.atomic import write_atomically
from ..config import starting_values
from ..config.overrides import Overrides, apply_overrides
from ..config.schema import Config, ready_made_kind, relative, split_kind, validate
from ..config.starting_values import STARTS, STRUCTURE_KEYS, Sample, Start
from ..config.toml import Keys, Noted, write_toml
from ..errors import Advice
from ..output.terminal import Report, command, count
from ..runs.times import initial_time

# About this many rows in a training step keep a fit to a minute or so.
_ROWS_PER_STEP = 500
_WINDOW = 125
_PARTS = "trend", "periods", "autoregressive"
_HEADING = """\
A config for dsmc. Paths are relative to this file. To fit the model and forecast:

    {train}
    {forecast}

Any key can also be changed for one run, as in --set training.num_steps=500."""
_EXACT_NOTE = "the Kalman filter; the settings for particles below apply if this is false"
_TWISTABLE = "structural", "stochastic_volatility"
_TWISTED_NOTE = "steer them by later data too: far steadier, but slower to start"
_DATA_NOTES = {
    "columns": "what the model observes",
    "time_unit": "what the model counts as one unit of time",
    "inputs": "known at every step, the forecast's too",
    "initial_time": "when the state has its initial distribution",
    "series": "splits the rows into independent series",
}


def init(path: Path, overrides: Overrides, output: Path | None, overwrite: bool) -> Report:
    output = output or Path(f"{path.stem}.toml")
    if output.resolve() == path.resolve():
        raise ValueError(f"The config would replace the data, {path}. Name another with --output.")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists. Pass --overwrite, or name another file with --output.")
    given = apply_overrides({"data": {}, "model": {}}, overrides)
    check = lambda document: validate(Config, document, output.parent, "the command's settings")
    check(given | {"data": {"path": "data", "columns": "y"} | given["data"]})
    try:
        keys, tables = describe(path, **{k: x for k, x in given["data"].items() if k != "path"})
    except ValueError as error:
        error.add_note(Advice("This command takes a key of [data] as --set data.KEY=VALUE."))
        raise
    with np.errstate(over="ignore", invalid="ignore"):
        if (empty := np.isnan(np.concatenate([x.ys for x in tables])).all(axis=0)).any():
            raise ValueError(f"The column {keys['columns'][empty.argmax()]!r} is empty. Drop it.")
        kind, structure = _choose_kind(given["model"], tables)
        _check_kind(kind, keys, sample := Sample(tables, structure))
        is_free = kind == "lotka_volterra" and "columns" not in given["data"]
        if is_free and starting_values.predators_come_first(sample):
            keys["columns"] = keys["columns"][::-1]
            sample = Sample([x._replace(ys=x.ys[:, ::-1]) for x in tables], structure)
        if kind in ("sir", "seir"):
            keys = _epidemic_keys(given["model"], tables) | keys
        if code := split_kind(kind):
            kind, start = f"{_path_from(output, code[0])}:{code[1]}", Start({}, guided=False)
        else:
            start = STARTS[kind][0](sample)
    document = _document({"path": _path_from(output, path)} | keys, kind, start, sample)
    rest = {k: x for k, x in overrides.items() if not k.startswith(("data.", "model.kind"))}
    heading = _HEADING.format(**{x: command(x, Path(output.name)) for x in ("train", "forecast")})
    text = write_toml(apply_overrides(document, rest), heading)
    config = check(settings := tomllib.loads(text))
    for table in tables:
        initial_time(config, table)
    write_atomically(output, text.encode())
    return _report(output, settings, tables)


def _path_from(config: Path, path: Path) -> str:
    written = relative(path, config.parent)
    return path.as_posix() if path.is_absolute() and written.startswith("../") else written


def _has_unit_steps(tables: list[Table]) -> bool:
    return all(x.times is None or np.allclose(np.diff(x.times), 1, atol=1e-4) for x in tables)


def _choose_kind(given: Keys, tables: list[Table]) -> tuple[str, Keys]:
    """The kind of model, and its arguments if it is structural."""
    kind, single = given.get("kind"), tables[0].ys.ndim == 1
    asked = kind == "structural" or (not kind and given.keys() & STRUCTURE_KEYS)
    if single and (asked or not given):
        found = starting_values.find_sample_structure(tables, given)
        if asked or found["noise"] != "gaussian" or any(map(found.get, _PARTS)):
            return "structural", found
    if kind or asked:
        return kind or "structural", {}
    if single and tables[0].inputs is None:
        return "local_level", {}
    return "linear_gaussian" if _has_unit_steps(tables) else "neural_state_space", {}


def _check_kind(kind: object, keys: Keys, sample: Sample) -> None:
    if code := split_kind(kind):
        return code[0].open("rb").close()
    kind = ready_made_kind(kind, STARTS, keys.get("inputs"))
    if (size := STARTS[kind][1]) not in (None, len(keys["columns"])):
        raise ValueError(
            f"A {kind!r} model observes {count(size or 0, 'column')}, but the data have "
            f"{', '.join(map(repr, keys['columns'][:20]))}. Choose with --column NAME."
        )
    if kind == "linear_gaussian" and not _has_unit_steps(sample.tables):
        raise ValueError(
            "A 'linear_gaussian' model needs times one unit apart. Choose another, or take each "
            "row as one step with --set data.gaps=ignore."
        )


def _epidemic_keys(model: Keys, tables: list[Table]) -> Keys:
    """Of [data]. The first infection comes one step before the first row."""
    if "population" not in model:
        raise ValueError("An epidemic needs the population's size. Add --set model.population=N.")
    clock, first = tables[0].clock, min(tables, key=lambda x: x.stamps[0]).stamps[:1]
    start = clock.stamps(clock.ticks(first) - clock.spacing).tolist()[0]
    return {"initial_time": start if isinstance(start, int | float) else start.isoformat()}


def _document(data: Keys, kind: str, start: Start, sample: Sample) -> Keys:
    notes = _DATA_NOTES | ({"columns": "prey, then predators"} if kind == "lotka_volterra" else {})
    about = "the rest are starting values" if start.model else "add the arguments below"
    return {
        "seed": 0,
        "data": {key: Noted(value, notes.get(key, "")) for key, value in data.items()},
        "model": {"kind": Noted(kind, about), **start.model},
        "filter": {
            "exact": Noted(start.exact or None, _EXACT_NOTE),
            "num_particles": Noted(64 if start.guided else 128, "more is steadier, and slower"),
            "guided": Noted(start.guided, "steer particles towards the data"),
            "twisted": Noted(False if kind in _TWISTABLE else None, _TWISTED_NOTE),
            "marginal": Noted(start.marginal, "a gradient that passes through no resampler"),
        },
        "optimiser": {
            "kind": "adam",
            "learning_rate": start.learning_rate,
            "b2": Noted(0.9, "forget the steep first gradients"),
            "schedule": Noted("cosine", "lower the rate as the fit ends"),
        },
        "training": {key: getattr(start, key) for key in ("num_steps", "frozen", "unfrozen")}
        | _batches(sample),
        **_fewer_particles(len(sample.ys)),
        **_floor(kind, sample),
    }


def _batches(sample: Sample) -> dict[str, Noted]:
    longest = max(len(table.ys) for table in sample.tables)
    # Windows would cut the gradient off before a season comes round again.
    if longest > _ROWS_PER_STEP and not sample.structure:
        return {
            "window": Noted(_WINDOW, "the series is long, so a step sees stretches of it"),
            "batch_size": Noted(_ROWS_PER_STEP // _WINDOW, "stretches in each step"),
        }
    size = max(_ROWS_PER_STEP // longest, 1)
    return {"batch_size": Noted(size, "series in each step")} if size < len(sample.tables) else {}


def _floor(kind: str, sample: Sample) -> Keys:
    """For counts that are modelled as real values."""
    real = kind in ("local_level", "linear_gaussian", "neural_state_space")
    real |= sample.structure.get("noise") in ("gaussian", "student_t")
    if not (real and all(map(are_counts, sample.ys.T))):
        return {}
    return {"forecast": {"minimum": Noted(0, "the data are counts, so lower values become this")}}


def _fewer_particles(rows: int) -> Keys:
    """The defaults would take minutes over this many rows."""
    if rows <= 2000:
        return {}
    particles, paths = (1024, 256) if rows <= 20_000 else (256, 64)
    return {
        "evaluation": {"num_particles": Noted(particles, "after the fit"), "num_repeats": 4},
        "smooth": {"num_particles": particles // 4, "num_paths": paths},
    }


def _describe_structure(model: Keys, unit: object) -> str:
    if model["kind"] != "structural":
        return ""
    unit = f"{unit}s" if isinstance(unit, str) and unit[0].isalpha() else "units of time"
    parts = ["a trend"] * model["trend"]
    parts += [f"a season of {period:g} {unit}" for period in np.ravel(model["periods"])]
    parts += ["bursts that die away"] * model.get("autoregressive", False)
    parts += ["counts"] * (model["noise"] in ("poisson", "negative_binomial"))
    parts += ["a variance that grows with the level"] * (model["noise"] == "lognormal")
    return ", ".join(parts) or "no trend and no season"


def _report(output: Path, plain: Keys, tables: list[Table]) -> Report:
    report = Report()
    rows, missing = sum(len(x.ys) for x in tables), sum(int(np.isnan(x.ys).sum()) for x in tables)
    first, last = min(x.stamps[0] for x in tables), max(x.stamps[-1] for x in tables)
    ends = type(tables[0].stamps)([first, last]).astype(str)
    lines = {
        "observed": textwrap.shorten(", ".join(map(repr, plain["data"]["columns"])), 500),
        "inputs": ", ".join(map(repr, listed(plain["data"].get("inputs", [])))),
        "series": f"{len(tables):,}, by {plain['data']['series']!r}" if tables[0].label else "",
        "time": f"{tables[0].stamps.name!r}, from {ends[0]} to {ends[1]}",
        "size": f"{count(rows, 'step')}, with {count(missing, 'missing value')}",
        "found": _describe_structure(plain["model"], plain["data"].get("time_unit")),
        "model": plain["model"]["kind"]
        + ", by the Kalman filter" * plain["filter"].get("exact", False),
    }
    report.add(*(f"{name:9} {text}" for name, text in lines.items() if text), "")
    report.add(f"Wrote {output}", f"Next: {command('train', output)}", config=output)
    report.add(settings=plain, num_rows=rows, num_series=len(tables), num_missing=missing)
    return report
