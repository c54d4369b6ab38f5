"""Changes the keys of a config as `--set KEY=VALUE` asks."""

import copy
import tomllib
from collections.abc import Collection, Iterable

from .toml import MOST_DEPTH, Keys, parse_toml

Overrides = dict[str, str]

# The kind that each table has if it names none, and the keys that suit any other kind as well.
_RATES = "learning_rate", "clip_norm", "schedule", "decay_steps", "final_learning_rate"
_KINDS = {"model": (None, ()), "resampler": ("diffusion", ()), "optimiser": ("adam", _RATES)}
# The keys of [training] with which every step sees all the data, through one filter.
WHOLE_DATA = {"window": None, "burn_in": 0, "carry_state": None, "batch_size": None, "num_keys": 1}
# To set one of these is to ask for a particle filter, in training or after it.
_PARTICLE_KEYS = {
    "filter": ("filter", "resampler", "optimiser", *(f"training.{key}" for key in WHOLE_DATA)),
    "evaluation": ("evaluation", "smooth", "forecast.num_paths"),
}


def is_within(key: str, names: Collection[str]) -> bool:
    return any(f"{key}.".startswith(f"{name}.") for name in names)


def parse_overrides(settings: Iterable[str]) -> Overrides:
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        parts = [part.strip() for part in key.split(".")]
        if not (equals and all(parts)) or len(parts) > MOST_DEPTH:
            raise ValueError(
                f"Write --set KEY=VALUE, as in --set filter.power=0.5, not {setting[:80]!r}."
            )
        overrides[".".join(parts)] = text.strip()
    return overrides


def apply_overrides(document: Keys, overrides: Overrides) -> Keys:
    """An empty value removes its key. A new `kind` drops the keys that went with the old one."""
    changed = copy.deepcopy(document)
    for name, (default, shared) in _KINDS.items():
        table, kind = changed.get(name), overrides.get(f"{name}.kind")
        if kind and isinstance(table, dict) and _value(kind) != table.get("kind", default):
            changed[name] = {key: table[key] for key in shared if key in table}
    _leave_exact(changed, [key for key, text in overrides.items() if text])
    for key, text in overrides.items():
        *parents, last = key.split(".")
        table = changed
        for depth, parent in enumerate(parents):
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                outer = ".".join(parents[: depth + 1])
                raise ValueError(f"Cannot set `{key}`: `{outer}` is {table!r}, not a table.")
        if text:
            table[last] = _value(text)
        elif table.pop(last, None) is None:
            raise ValueError(
                f"--set {key}= has no value, and the config has no such key to remove."
            )
    return changed


def _leave_exact(document: Keys, keys: list[str]) -> None:
    tables = {name: x for name in _PARTICLE_KEYS if isinstance(x := document.get(name, {}), dict)}
    for name in tables if any(table.get("exact") for table in tables.values()) else ():
        asking = "model.kind", *_PARTICLE_KEYS[name]
        if any(is_within(key, asking) and not key.endswith(".exact") for key in keys):
            document[name] = tables[name] | {"exact": False}


def _value(text: str) -> object:
    """A TOML value, or else plain text, since a shell takes the quotes off."""
    try:
        parsed = parse_toml(f"value = {text}")
    except tomllib.TOMLDecodeError:
        if text.startswith("[") and text.endswith("]"):
            return [_value(item.strip()) for item in text[1:-1].split(",")]
        return text
    return parsed["value"] if len(parsed) == 1 else text
