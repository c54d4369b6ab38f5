"""Reads a text file, whichever way an editor or a spreadsheet has encoded it."""

import codecs
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """The file's text, with each line ended by a plain newline."""
    text = _decode(path.read_bytes())
    if text is None or "\0" in text:
        raise ValueError(f"{path} is not a text file that can be read. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _decode(content: bytes) -> str | None:
    marked = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)]
    # Code pages agree on digits. A wrong guess can spoil only a name, which is then not found.
    for encoding in marked[:1] or ("utf-8-sig", "cp1252"):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
