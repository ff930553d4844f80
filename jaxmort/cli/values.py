"""Types of option values, for argparse."""

import csv
import math
import re
from argparse import ArgumentTypeError
from pathlib import Path
from typing import NamedTuple

from jaxmort.messages import InputError

_LONGEST_RANGE = 10_000


class Evenly(NamedTuple):
    """`FROM:TO:COUNT`."""

    first: float
    last: float
    size: int


def names(text: str) -> list[str]:
    """`A,B`. A name with a comma goes in double quotes."""
    if not (
        found := [
            name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
        ]
    ):
        raise ArgumentTypeError("give one or more names, as in A,B")
    return found


def whole_numbers(text: str) -> list[int]:
    """`1950:2020`, `1950,1985`, `1950:2020:5` or a mix. A range includes its ends, and may have a hyphen."""
    found: list[int] = []
    for part in text.split(","):
        try:
            first, *rest = map(int, re.sub(r"(?<=\d)-(?=\d)", ":", part, count=1).split(":", 2))
            numbers = range(first, (rest[0] if rest else first) + 1, *rest[1:])
        except ValueError:
            raise ArgumentTypeError(f"{text!r} is not N, N,N or FROM:TO in whole numbers") from None
        if not 0 < (numbers.stop - numbers.start) <= _LONGEST_RANGE or numbers.step < 1:
            raise ArgumentTypeError(f"{part!r} must run upwards, and by at most {_LONGEST_RANGE:,}")
        found += numbers
    return found


def positive_integer(text: str) -> int:
    """A count, which may be written `1e6` or `1_000_000`."""
    if not (value := number(text)).is_integer() or value < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(value)


def number(text: str) -> float:
    """A finite number."""
    try:
        value = float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not finite")
    return value


def axis(text: str) -> list[float] | Evenly:
    """`V`, `V,V` or `FROM:TO:COUNT`."""
    if not text.strip():
        raise ArgumentTypeError("the axis is empty; give V, V,V or FROM:TO:COUNT")
    if ":" not in text:
        return [number(part) for part in text.split(",")]
    if text.count(":") not in (1, 2):
        raise ArgumentTypeError(f"{text!r} is not V, V,V or FROM:TO:COUNT")
    first, last, *count = text.split(":")
    if count and number(count[0]) == 0:
        raise ArgumentTypeError(f"{text!r} is empty; COUNT must be at least 1")
    return Evenly(number(first), number(last), positive_integer(count[0]) if count else 0)


def new_file(text: str, suffixes: tuple[str, ...] = ()) -> Path:
    """A file to write. It is checked now, and not after the work."""
    from jaxmort.output import checked_file  # Late, so that help needs no pandas.

    try:
        return checked_file(text, suffixes)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def table_file(text: str) -> Path:
    """A file to write a table to."""
    from jaxmort.output import TABLE_SUFFIXES

    return new_file(text, TABLE_SUFFIXES)


def figure_file(text: str) -> Path:
    """A file to write a figure to."""
    return new_file(text, (".png", ".svg", ".pdf"))
