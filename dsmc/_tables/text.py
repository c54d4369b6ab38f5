"""Reads a file of limited size, and turns its bytes into text."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

import chardet

LIMITS = {
    "bytes": 2**28,
    "unpacked bytes": 2**30,
    "rows": 10_000_000,
    "columns": 100_000,
    "observed columns": 10_000,
    "cells": 50_000_000,
}
_UNICODE = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
_PAGES = [f"cp{n}" for n in (1252, *range(1250, 1259), 874, 932, 936, 949, 950, 850, 65001)]


def check_size(path: Path, count: int, what: str) -> None:
    if count > LIMITS[what]:
        raise ValueError(
            f"{path} is over the limit of {LIMITS[what]:,} {what}. Keep only the rows and columns "
            "that the model needs."
        )


def read_bytes(path: Path) -> bytes:
    check_size(path, path.stat().st_size, "bytes")
    with path.open("rb") as file:
        content = file.read(LIMITS["bytes"] + 1)  # a pipe has no size to ask for
    check_size(path, len(content), "bytes")
    return content


def decode(path: Path, content: bytes, page: str | None, names: Sequence[str] = ()) -> str:
    """The text, with plain newlines. `page` is the encoding of a file that is not Unicode.

    A header has too few letters for statistics to tell one code page from another. The columns'
    `names` do tell, and since code pages agree on digits, a wrong one can spoil only labels.
    """
    whole = content + content[:4]  # or a last letter of one byte would pass for UTF-8 cut short
    options = {"include_encodings": _UNICODE, "max_bytes": 2**30, "no_match_encoding": None}
    encoding = chardet.detect(whole, **options)["encoding"] or page
    telling = [plain(name) for name in names if not name.isascii()]
    spells = lambda x: all(name in plain(content[: 2**16].decode(x, "replace")) for name in telling)
    is_guessed = not (encoding or telling or content.isascii())
    encoding = encoding or next(filter(spells, [*_PAGES, "mac_roman"]), "cp1252")
    # Fixed-width exports pad a cell with zero bytes.
    text = re.sub(r'(?<!\0)\0++(?=[,;\t|"\r\n]|\Z)', "", content.decode(encoding, "replace"))
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Unpack it, or save it as UTF-8 text.")
    if is_guessed:
        warnings.warn(
            f"{path} is not UTF-8, and is read as Windows-1252. If its letters come out wrong, set "
            '`data.encoding`, such as "cp1251". "cp1252" confirms this one.',
            stacklevel=2,
        )
    return re.sub(r"\r\r?\n|\r", "\n", text).removeprefix("\ufeff").removesuffix("\x1a")


def plain(name: str) -> str:
    """A name without its case, its stray spaces and the choices that Unicode leaves open."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
