"""Writes TOML with comments."""

from typing import NamedTuple

import tomlkit
from tomlkit import TOMLDocument
from tomlkit.items import Item, Table

from ..output.terminal import one_line
from .overrides import Keys


class Noted(NamedTuple):
    """A value with a comment, for `write_toml`."""

    value: object
    comment: str


def write_toml(document: Keys, heading: str) -> str:
    """Keys whose value is `None` are left out."""
    comments = "".join(f"# {one_line(line)}".rstrip() + "\n" for line in heading.splitlines())
    return f"{comments}\n{_fill(tomlkit.document(), document).as_string()}"


def toml_value(value: object) -> str:
    return _inline(value).as_string()


def _fill(table: TOMLDocument | Table, keys: Keys) -> TOMLDocument | Table:
    for key, entry in keys.items():
        value, comment = entry if isinstance(entry, Noted) else (entry, "")
        if isinstance(value, dict) and isinstance(table, TOMLDocument):
            table[key] = _fill(tomlkit.table(), value)
        elif value is not None:
            # A line break in a user's text would end the comment, and start a setting.
            table[key] = _inline(value).comment(one_line(comment)) if comment else _inline(value)
    return table


def _inline(value: object) -> Item:
    array = tomlkit.array()
    array.append(value)  # which writes a dict as an inline table
    return array.item(0)
