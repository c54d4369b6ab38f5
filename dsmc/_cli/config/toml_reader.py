"""Reads TOML as people save it, and says how to mend what is not TOML."""

import re
import tomllib
from pathlib import Path

from ..._tables.text import decode
from .overrides import Keys

_LARGEST_FILE = 16 * 2**20
# Each is a pattern in the line that the parser stopped at, with what to do about it.
_MISTAKES = {
    r"[“”‘’]": 'Use straight quotes, as in "text".',
    r"\\": "Write a path with / in place of \\, or put it in single quotes.",
    r"[\xa0\u202f\u200b\ufeff]": "The line has an unusual space. Type it again.",
    r"=\s*[+-]?\d+,\d": "Write a number with a decimal point, and no thousands separator.",
    r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)": "Write true or false, in lower case.",
    r"=\s*[+-]?(\.\d|\d+\.(\D|$))": "Put a digit on each side of a decimal point.",
    r"^\s*```": "Remove the lines of backticks.",
    r"^\s*(;|//)": "Start a comment with #.",
    r"^[^=]*:": "Write `key = value`.",
    r"=\s*\[?\s*[^\W\d]": "Put text in quotes.",
}


def read_toml(path: Path) -> Keys:
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is over {_LARGEST_FILE >> 20} MB, too large to be a config.")
    text = decode(path, path.read_bytes(), "cp1252")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} is not valid TOML: its values are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.{_advice(text, error)}") from None


def _advice(text: str, error: Exception) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    hints = [advice for pattern, advice in _MISTAKES.items() if re.search(pattern, line)]
    if "overwrite" in str(error) or "twice" in str(error):
        hints = ["Give each key and each table once."]
    return f"\n  {line.strip()[:100]}\n{''.join(hints[:1])}".rstrip()
