"""The spellings of sexes, years and ages. Each parser refuses by a ValueError that gives the remedy."""

import re
from functools import lru_cache
from typing import NamedTuple

OLDEST_AGE = 150

_SEXES = {
    "female": ("female", "females", "f", "women", "woman"),
    "male": ("male", "males", "m", "men", "man"),
    "total": ("total", "t", "both", "b", "both sexes", "all"),
}
_WHOLE = r"(\d{1,4})(?:[.,]0+)?"
_DASH = r"\s*[-–]\s*"


class Interval(NamedTuple):
    """Years or ages from `start`. The width is infinite for an open group, and 0 if not stated."""

    start: int
    width: float


def parse_name(text: str) -> str:
    """A population's name: any text."""
    if not text:
        raise ValueError("Name the population in every row.")
    return text


def parse_sex(text: str) -> str:
    """`female`, `male` or `total`."""
    for sex, spellings in _SEXES.items():
        if text.casefold() in spellings:
            return sex
    doubt = "Sources differ on which number is which sex. " if text[:1].isdigit() else ""
    raise ValueError(f"{doubt}Write female, male or total (or f, m, t).")


@lru_cache(maxsize=4096)
def parse_year(text: str) -> Interval:
    """`1950`, `1950-1954` or `1950-54`; `1950-1955` is five years too, as the UN writes them."""
    if match := re.fullmatch(_WHOLE, text):
        return Interval(int(match[1]), 0)
    if match := re.fullmatch(rf"(\d{{4}}){_DASH}(\d{{4}}|\d\d)", text):
        first, last = int(match[1]), int(match[2])
        length = (last - first) % 100 if len(match[2]) == 2 else last - first
        if 0 <= length <= 50:
            return Interval(first, length if length and length % 5 == 0 else length + 1)
    raise ValueError("Write a year such as 1950, or a period such as 1950-1954.")


@lru_cache(maxsize=4096)
def parse_age(text: str) -> Interval:
    """`0`, `<1`, `1-4` (both ends included) or `110+`."""
    age = None
    if match := re.fullmatch(rf"{_WHOLE}\s*(\+?)", text):
        age = Interval(int(match[1]), float("inf") if match[2] else 0)
    elif match := re.fullmatch(r"<\s*([1-9]\d?)", text):
        age = Interval(0, int(match[1]))
    elif (match := re.fullmatch(rf"(\d{{1,3}}){_DASH}(\d{{1,3}})", text)) and int(match[2]) >= int(match[1]):
        age = Interval(int(match[1]), int(match[2]) - int(match[1]) + 1)
    if age is None or age.start > OLDEST_AGE:
        raise ValueError(f"Write an age up to {OLDEST_AGE} such as 40, or a group such as 1-4 or 85+.")
    return age


def parse_length(text: str) -> float:
    """A width in whole years, or `inf`."""
    if text.casefold() == "inf":
        return float("inf")
    if (match := re.fullmatch(_WHOLE, text)) and int(match[1]):
        return int(match[1])
    raise ValueError("Write a whole number of years, from 1 up.")
