"""How numbers, dates and missing values are spelt, and so what kind of thing a cell holds."""

import functools
import re
import unicodedata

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

_MONTHS = "january february march april may june july august september october november december"
MONTHS = {"sept": 9} | {x: n for n, name in enumerate(_MONTHS.split(), 1) for x in (name, name[:3])}
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")
_TIME_STARTS = re.compile(r"(?<![\d:])\d\d?:\d\d|(?<=\d[ Tt])\d\d?\.\d\d\.\d\d(?!\d)")
TIME = re.compile(
    r"(\d\d?)[:.]([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([+-])([01]?\d):?([0-5]\d)?)?"
)
# A date's shape has Y for four digits, n for one or two, b for a month's name, and W for the letter
# of an ISO week, which is read as the 1 of Monday. {} is the day and the month, in either order.
FORMATS = {"Ynn": "%Y %m %d", "Ybn": "%Y %m %d", "YWn": "%G %u %V", "nnY": "{} %Y", "nnn": "{} %y"}
FORMATS |= {"nbY": "%d %m %Y", "nbn": "%d %m %y", "bnY": "%m %d %Y", "bnn": "%m %d %y"}
FORMATS |= {"Yn": "%Y %m", "Yb": "%Y %m", "nY": "%m %Y", "bY": "%m %Y", "bn": "%m %y"}


def standard(text: str) -> str:
    """In lower case, with plain digits, spaces and minus signs."""
    return unicodedata.normalize("NFKC", text).lower().replace("−", "-")


def is_missing(cell: str) -> bool:
    return standard(cell).strip() in MISSING


def is_number(cell: str) -> bool:
    bare = re.sub(f"[{CURRENCIES}%]", "", standard(cell)).strip()
    return bare in TRUTHS or bool(_ANY_NUMBER.fullmatch(bare))


def is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"1[5-9]\d\d|2[01]\d\d", cell.strip()))


@functools.lru_cache(2**12)
def is_date(cell: str) -> bool:
    day, time = split_time(standard(cell).strip())
    return bool((not time or TIME.fullmatch(time)) and (date_parts(day)[0] if day else time))


def is_value(cell: str) -> bool:
    """Whether the cell holds a number or a date, as no name or title does."""
    return len(cell) < 400 and (is_number(cell) or is_date(cell))


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def split_time(text: str) -> tuple[str, str]:
    """The date and the time of day, either of which may be empty."""
    match = _TIME_STARTS.search(text)
    return (text[: match.start()].rstrip("Tt ,_"), text[match.start() :]) if match else (text, "")


def date_parts(text: str) -> tuple[str, str]:
    """The shape, which is empty if this is no date, and the numbers that its format reads."""
    text = re.sub(r"[年月日]|(?<=\d{4}).?m(?=\d)", "-", _FILLER.sub("", standard(text))).strip()
    text = re.sub(r"^((?:1[89]|2[01])\d\d)(\d\d)(\d\d)?$", r"\1-\2-\3", text)
    quarter = lambda match: f" {_MONTHS.split()[3 * int(match[1] or match[2]) - 3]} "
    text = re.sub(r"^([1-4]) ?q|q ?([1-4])(?!\d)", quarter, text)
    if not re.fullmatch(r"\d+([-/.]) ?\d+(\1 ?\d+)?[-.]?|(?=.*[a-z])[a-z0-9/., -]+", text):
        return "", ""
    tokens = re.findall(r"\d+|[a-z]+", text)
    kinds = {"0": "n", "00": "n", "0000": "Y", "w": "W"}
    shape = "".join("b" if x in MONTHS else kinds.get(re.sub(r"\d", "0", x), "?") for x in tokens)
    numbers = " ".join(x if x.isdigit() else str(MONTHS.get(x, 1)) for x in tokens)
    return (shape, numbers) if shape in FORMATS else ("", "")


def are_dotted_times(texts: list[str]) -> bool:
    """Such as 21.30 or 21.30.00, unless they may all be dates, or decimal hours such as 21.50."""
    found = [re.fullmatch(r"(?:[01]?\d|2[0-4])\.([0-5]\d)(\.[0-5]\d)?", text) for text in texts]
    minutes = {int(match[1]) for match in found if match}
    if not (found[0] and all(found)) or minutes <= set(range(1, 13)):
        return False
    return bool(found[0][2]) or minutes == {0} or not minutes <= {0, 25, 50}
