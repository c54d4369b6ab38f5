"""Reads one date or time of day, however it is spelt."""

import datetime
import re
import unicodedata
from typing import NamedTuple

from .units import SECOND

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)?")
_TIME_STARTS = re.compile(r"(?<![\d:])\d\d?:\d\d|(?<=\d[ Tt])\d\d?\.\d\d\.\d\d(?!\d)")
_DOTTED_TIME = re.compile(r"(?:[01]?\d|2[0-4])\.([0-5]\d)(\.[0-5]\d)?")
_TIME = re.compile(
    r"(\d\d?)[:.]([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([+-])([01]?\d):?([0-5]\d)?)?"
)
# A shape has Y for four digits, n for one or two, and b for a month's name. Its value says what
# each part is: q is a quarter, w an ISO week, and - nothing. None leaves that to the date order.
_SHAPES = {
    "Ynn": "ymd",
    "Ybn": "ymd",
    "nbY": "dmy",
    "nbn": "dmy",
    "bnY": "mdy",
    "bnn": "mdy",
    "Yn": "ym",
    "Yb": "ym",
    "nY": "my",
    "bY": "my",
    "bn": "my",
    "Ymn": "y-m",
    "Yqn": "y-q",
    "qnY": "-qy",
    "nqY": "q-y",
    "Ywn": "y-w",
    "nnY": None,
    "nnn": None,
}
_LAST_SHORT_YEAR = 49


class Parts(NamedTuple):
    shape: str
    numbers: list[int]


def split_time(text: str) -> tuple[str, str]:
    """The date and the time of day, either of which may be empty."""
    match = _TIME_STARTS.search(text)
    if match is None:
        return text, ""
    return text[: match.start()].rstrip("Tt ,_"), text[match.start() :]


def is_year(text: str) -> bool:
    return bool(re.fullmatch(r"1[5-9]\d\d|2[01]\d\d", text.strip()))


def are_dotted_times(texts: list[str]) -> bool:
    """Such as 21.30 or 21.30.00, unless they may all be dates, or decimal hours such as 21.50."""
    matches = list(filter(None, map(_DOTTED_TIME.fullmatch, texts)))
    minutes = {int(match[1]) for match in matches}
    if len(matches) < len(texts) or minutes <= set(range(1, 13)):
        return False
    return bool(matches[0][2]) or minutes == {0} or not minutes <= {0, 25, 50}


def is_date(text: str) -> bool:
    day, time = split_time(text.strip())
    if time and read_time(time) is None:
        return False
    return date_parts(day) is not None if day else bool(time)


def date_parts(text: str) -> Parts | None:
    text = _FILLER.sub("", unicodedata.normalize("NFKC", text).lower())
    text = re.sub("[年月日]", "-", text).strip()
    if compact := _COMPACT.fullmatch(text):
        text = "-".join(filter(None, compact.groups()))
    if not re.fullmatch(r"[a-z0-9/., -]+", text):
        return None
    if not re.search("[a-z]", text) and not re.fullmatch(r"\d+([-/.]) ?\d+(\1 ?\d+)?[-.]?", text):
        return None
    shape, numbers = "", []
    for token in re.findall(r"\d+|[a-z]+", text):
        if token.isdigit() and len(token) in (1, 2, 4):
            shape += "Y" if len(token) == 4 else "n"
        elif token in MONTH_NUMBERS or token in ("m", "q", "w"):
            shape += "b" if len(token) > 1 else token
        else:
            return None
        numbers.append(int(token) if token.isdigit() else MONTH_NUMBERS.get(token, 0))
    return Parts(shape, numbers) if shape in _SHAPES else None


def read_date(parts: Parts, order: str) -> datetime.date | None:
    """`order`, such as "dmy", is used only if the shape leaves it open."""
    roles = _SHAPES[parts.shape] or order
    if order == "ymd" and parts.shape == "nbn":
        roles = order
    field = dict(zip(roles, parts.numbers, strict=True))
    year = field["y"]
    if parts.shape[roles.index("y")] != "Y":
        if "Y" in parts.shape:
            return None
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    try:
        if "w" in field:
            return datetime.date.fromisocalendar(year, field["w"], 1)
        month = field["m"] if "m" in field else 3 * field["q"] - 2
        return datetime.date(year, month, field.get("d", 1))
    except ValueError:
        return None


def read_time(text: str) -> tuple[int, float] | None:
    """Microseconds since midnight, and ahead of UTC. The second is NaN if it is not given."""
    match = _TIME.fullmatch(unicodedata.normalize("NFKC", text or "0:00").lower())
    if match is None:
        return None
    hours, minutes, seconds, half, utc, sign, hours_ahead, minutes_ahead = match.groups("")
    if int(hours) > (12 if half else 24):
        return None
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    since = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
    ahead = int(f"{sign}1") * (3600 * int(hours_ahead or 0) + 60 * int(minutes_ahead or 0))
    return round(since * SECOND), ahead * SECOND if utc or sign else float("nan")
