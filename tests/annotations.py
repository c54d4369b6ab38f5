"""The checker that jaxtyping's import hook applies to every function of the package.

It records a violation and lets the call go on. Bad input then meets the library's own error, as it
does for a user, and one run lists every wrong annotation.
"""

import functools

from beartype import BeartypeConf, beartype
from beartype.roar import (
    BeartypeCallHintViolation,
    BeartypeDecorHintPep673Exception,
    BeartypeDecorHintPep3119Exception,
)

violations = []
_beartype = beartype(conf=BeartypeConf(is_pep484_tower=True, is_color=False))


def check(function):
    try:
        checked = _beartype(function)
    except (BeartypeDecorHintPep673Exception, BeartypeDecorHintPep3119Exception):
        # `Self`, and a protocol of pydantic's, cannot be checked one function at a time.
        return function

    @functools.wraps(function)
    def record(*args, **kwargs):
        try:
            return checked(*args, **kwargs)
        except BeartypeCallHintViolation as violation:
            violations.append(str(violation)[:400])
            return function(*args, **kwargs)

    return record
