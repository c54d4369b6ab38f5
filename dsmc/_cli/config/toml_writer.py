"""Writes TOML with comments."""

import datetime
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_COMMENT_COLUMN = 34


class Noted(NamedTuple):
    """A value with a comment, for `write_toml`."""

    value: Any
    comment: str


def write_toml(document: Mapping[str, Any], heading: str) -> str:
    """Keys whose value is `None` are left out."""
    tables = {name: table for name, table in document.items() if isinstance(table, Mapping)}
    blocks = [[_comment(line) for line in heading.splitlines()]]
    blocks.append(_lines({key: x for key, x in document.items() if key not in tables}))
    blocks += [[f"[{_key(name)}]", *_lines(table)] for name, table in tables.items()]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def toml_value(value: Any) -> str:
    if isinstance(value, str):
        # JSON's escapes are TOML's too, which also forbids DEL.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_key(k)} = {toml_value(x)}" for k, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).lower()


def _lines(table: Mapping[str, Any]) -> list[str]:
    lines = []
    for key, entry in table.items():
        value, comment = entry if isinstance(entry, Noted) else (entry, "")
        if value is not None:
            line = f"{_key(key)} = {toml_value(value)}"
            lines.append(f"{line:{_COMMENT_COLUMN}}  {_comment(comment)}" if comment else line)
    return lines


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def _comment(text: str) -> str:
    # A line break in a user's text would end the comment, and what follows would be settings.
    return ("# " + "".join(c if c.isprintable() else " " for c in text)).rstrip()
