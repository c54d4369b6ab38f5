"""Reads TOML of limited size and depth, and writes it with comments."""

import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit
from tomlkit.items import Item, Table

Keys = dict[str, Any]  # a table of TOML, or an object of JSON

MOST_BYTES, MOST_DEPTH = 2**24, 32
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MOST_DEPTH}}}"""
)


class Noted(NamedTuple):
    """A value with a comment, for `write_toml`."""

    value: object
    comment: str


def read_toml(path: Path) -> Keys:
    from ..._tables.text import decode, read_bytes  # which `dsmc --help` need not wait for

    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is over {MOST_BYTES >> 20} MB, too large to be a config.")
    try:
        return parse_toml(decode(path, read_bytes(path), "cp1252"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not valid TOML: {error}. Write each setting as `key = "text"`, `key = 0.5` '
            "or `key = true`, with straight quotes, and with / in paths."
        ) from None


def parse_toml(text: str) -> Keys:
    # The parser's memory grows with the square of a key's depth, so that is looked at first.
    with contextlib.suppress(RecursionError):
        if not _DEEP_KEY.search(text) and _depth(document := tomllib.loads(text)) <= MOST_DEPTH:
            return document
    raise ValueError(f"The config is nested too deeply. Keep it to {MOST_DEPTH} levels.")


def _depth(value: object) -> int:
    inner = list(value.values()) if isinstance(value, dict) else value
    return 1 + max(map(_depth, inner), default=0) if isinstance(inner, list) else 0


def write_toml(document: Keys, heading: str) -> str:
    """Keys whose value is `None` are left out."""
    comments = "".join(f"# {one_line(line)}".rstrip() + "\n" for line in heading.splitlines())
    return f"{comments}\n{_fill(tomlkit.document(), document).as_string()}"


def toml_value(value: object) -> str:
    return _inline(value).as_string()


def one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _fill(table: tomlkit.TOMLDocument | Table, keys: Keys) -> tomlkit.TOMLDocument | Table:
    for key, entry in keys.items():
        value, comment = entry if isinstance(entry, Noted) else (entry, "")
        if isinstance(value, dict) and not isinstance(table, Table):
            table[key] = _fill(tomlkit.table(), value)
        elif value is not None:
            # A line break in a user's text would end the comment, and start a setting.
            table[key] = _inline(value).comment(one_line(comment)) if comment else _inline(value)
    return table


def _inline(value: object) -> Item:
    array = tomlkit.array()
    array.append(value)  # which writes a dict as an inline table
    return array.item(0)
