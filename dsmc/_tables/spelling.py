"""How numbers and missing values are spelt, and what kind of thing a cell holds."""

import re
import unicodedata

from .dates import is_date

_WORDS = r"na n/a n.a. #n/a #na <na> nan -nan nat null none missing \n - -- --- – — . .. ... : ?"
MISSING = frozenset(["", *_WORDS.split()])
TRUTHS = {"true": "1", "false": "0"}
CURRENCIES = "$€£¥₹"


def _grammar(decimal: str, thousands: str) -> str:
    # Groups of two are India's.
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{2,3}})*[{thousands} '’][0-9]{{3}}"
    digits = rf"(?:[0-9]++|{grouped})(?:[{decimal}][0-9]*+)?|[{decimal}][0-9]++"
    return rf"[+-]?(?:{digits})(?:e[+-]?[0-9]++)?"


NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_ANY_NUMBER = re.compile(f"{NUMBER['.']}|{NUMBER[',']}")


def standard(text: str) -> str:
    """In lower case, with plain digits, spaces and minus signs."""
    return unicodedata.normalize("NFKC", text).lower().replace("−", "-")


def is_missing(cell: str) -> bool:
    return standard(cell).strip() in MISSING


def is_number(cell: str) -> bool:
    bare = re.sub(f"[{CURRENCIES}%]", "", standard(cell)).strip()
    return bare in TRUTHS or bool(_ANY_NUMBER.fullmatch(bare))


def is_value(cell: str) -> bool:
    """Whether the cell holds a number or a date, as no name or title does."""
    return len(cell) < 400 and (is_number(cell) or is_date(cell))


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))
