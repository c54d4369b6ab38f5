"""Reads a text file, whichever way an editor or a spreadsheet has encoded it."""

import codecs
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

from .limits import read_bytes

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)), "mac_roman"]
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
_HEAD = 2**16


def read_text(path: Path) -> str:
    """The file's text, with each line ended by a plain newline."""
    content = read_bytes(path)
    return _tidy(path, _unicode(path, content) or _western(content))


def decode(path: Path, content: bytes, encoding: str | None, names: Sequence[str]) -> str:
    """A data file's text. A code page is known by the column `names` that it spells right."""
    text = _unicode(path, content)
    if text is None and encoding is not None:
        text = _decode_as(path, content, encoding)
    return _tidy(path, _guess(path, content, names) if text is None else text)


def plain(name: str) -> str:
    """A name without its case, its stray spaces and the choices that Unicode leaves open."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _unicode(path: Path, content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return _decode_as(path, content, encoding)
    # Without a mark, UTF-16 shows in the zero byte of each digit.
    even, odd = content[:_HEAD:2], content[1:_HEAD:2]
    for zeros, others, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return _decode_as(path, content, encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return None


def _decode_as(path: Path, content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError:
        raise ValueError(f"{path} is not valid {encoding}. Save it as UTF-8 text.") from None


def _western(content: bytes) -> str:
    """Windows-1252, or UTF-8 into which some of that has been pasted."""
    return content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def _guess(path: Path, content: bytes, names: Sequence[str]) -> str:
    telling = [plain(name) for name in names if not name.isascii()]

    def spells(text: str) -> bool:
        return bool(telling) and all(name in plain(text) for name in telling)

    if spells(_western(content[:_HEAD])):
        return _western(content)
    for page in _CODE_PAGES:
        if spells(content[:_HEAD].decode(page, "replace")):
            return content.decode(page, "replace")
    # Code pages agree on digits, so a wrong guess can spoil only names and labels.
    text = _tidy(path, _western(content))
    warnings.warn(
        f"{path} is not UTF-8, and is read as Windows-1252. If its letters come out wrong, set "
        '`data.encoding`, such as "cp1251". "cp1252" confirms this one.',
        stacklevel=2,
    )
    return text


def _tidy(path: Path, text: str) -> str:
    if "\0" in text:
        # Fixed-width exports pad a cell with zero bytes.
        text = re.sub(r'(?<!\0)\0++(?=[,;\t|"\r\n]|\Z)', "", text)
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text file that can be read. Unpack it if it is compressed, or save "
            "it as UTF-8 text."
        )
    # Python's csv module ends lines with the first of these when it is misused on Windows.
    for ending in "\r\r\n", "\r\n", "\r":
        text = text.replace(ending, "\n")
    return text.removeprefix("\ufeff").removesuffix("\x1a")
