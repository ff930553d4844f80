"""The spellings of sexes, years and ages. Each parser refuses by a ValueError that gives the remedy."""

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

OLDEST_AGE = 150

SEX_WORDS = {
    "female": ("female", "females", "f", "women", "woman", "w"),
    "male": ("male", "males", "m", "men", "man"),
    "total": ("total", "t", "both", "b", "both sexes", "all", "persons", "all persons", "all sexes"),
}
_WHOLE = r"(\d{1,4})(?:[.,]0+)?"
_DASH = r" ?(?:-|--|to|_) ?"
_ABOVE = r"(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))"
_HALF_OPEN = r"\[(\d{1,3})(?:\.0)?, ?(\d{1,3}|inf)(?:\.0)?\)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OTHER_MONTHS = {"mai": 5, "maj": 5, "mei": 5, "mag": 5, "okt": 10, "ott": 10, "ene": 1, "gen": 1, "avr": 4}


class Interval(NamedTuple):
    """Years or ages from `start`. The width is infinite for an open group, and 0 if not stated."""

    start: int
    width: float


def folded(text: str) -> str:
    """In lower case, with plain digits, hyphens and single spaces."""
    return " ".join(re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", text)).casefold().split())


def parse_name(text: str) -> str:
    """A population's name: any text."""
    if not text:
        raise ValueError("Name the population in every row.")
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def sex_of(text: str) -> str | None:
    """`female`, `male` or `total`, if the text is a word for one."""
    word = folded(text)
    return next((sex for sex, spellings in SEX_WORDS.items() if word in spellings), None)


def parse_sex(text: str) -> str:
    """`female`, `male` or `total`."""
    if sex := sex_of(text):
        return sex
    doubt = "Sources differ on which number is which sex. " if text[:1].isdigit() else ""
    raise ValueError(f"{doubt}Write female, male or total (or f, m, t).")


@lru_cache(maxsize=4096)
def parse_year(text: str) -> Interval:
    """`1950`, `1950-1954` or `1950-54`; `1950-1955` is five years too, as the UN writes them.

    A date stands for its year if it is the year's first, middle or last day.
    """
    # A spreadsheet may have formatted the years as it does any number.
    text = re.sub(r"^([12])[,. '’](\d{3})(?:e\+0?3)?$", r"\1\2", folded(text))
    if match := re.fullmatch(_WHOLE, text) or re.fullmatch(
        r"(\d{4})-(?:01-01|07-01|12-31)(?:[ t]00:00:00)?", text
    ):
        return Interval(int(match[1]), 0)
    if match := re.fullmatch(rf"(\d{{4}}){_DASH}(\d{{4}}|\d\d)", text):
        first, last = int(match[1]), int(match[2])
        length = (last - first) % 100 if len(match[2]) == 2 else last - first
        if 0 <= length <= 50:
            return Interval(first, length if length and length % 5 == 0 else length + 1)
    raise ValueError("Write a year such as 1950, or a period such as 1950-1954.")


@lru_cache(maxsize=4096)
def parse_age(text: str) -> Interval:
    """`0`, `<1`, `1-4` (both ends included), `110+`, the same in words, or codes such as `Y_LT1`."""
    text = re.sub(r"^(aged?|from|y)[ _]?|(?<=\d) ?(years?|yrs?|y)\b( old| of age)?", "", folded(text))
    age = None
    if match := re.fullmatch(_WHOLE, text):
        age = Interval(int(match[1]), 0)
    elif match := re.fullmatch(rf"{_WHOLE} ?{_ABOVE}( years)?", text) or re.fullmatch(
        r"(?:>=|≥|ge) ?(\d{1,3})", text
    ):
        age = Interval(int(match[1]), float("inf"))
    elif match := re.fullmatch(r"(?:<|lt|under|less than) ?([1-9]\d?)", text):
        age = Interval(0, int(match[1]))
    elif (match := re.fullmatch(rf"(\d{{1,3}}){_DASH}(\d{{1,3}})", text)) and int(match[2]) >= int(match[1]):
        age = Interval(int(match[1]), int(match[2]) - int(match[1]) + 1)
    elif (match := re.fullmatch(_HALF_OPEN, text)) and float(match[2]) > int(match[1]):
        age = Interval(int(match[1]), float(match[2]) - int(match[1]))
    if age is None or age.start > OLDEST_AGE:
        raise ValueError(f"Write an age up to {OLDEST_AGE} such as 40, or a group such as 1-4 or 85+.")
    return Interval(age.start, float("inf")) if age.start + age.width > OLDEST_AGE + 1 else age  # As 85-999.


def age_behind_date(text: str) -> Interval | None:
    """The age group that a spreadsheet took for a date: 1-4 for `4-Jan` or `2024-04-01`, 10-14 for `Oct-14`.

    Either order of day and month gives the same group, since a group's ends increase.
    """
    text = re.sub(r"[ t]0?0:00(:00)?$", "", folded(text))
    if re.fullmatch(r"[34]\d{4}(\.0)?", text):  # A date that has lost its format.
        text = str(datetime.date(1899, 12, 30) + datetime.timedelta(float(text)))
    parts = re.split(r"[-/. ]+", text.rstrip("."))
    months = {name: i for i, name in enumerate(_MONTHS, 1)} | _OTHER_MONTHS
    numbers = [int(p) if re.fullmatch(r"\d{1,4}", p) else months.get(p[:3], -1) for p in parts]
    if -1 in numbers or len(parts) not in (2, 3) or (len(parts) == 2 and "".join(parts).isdigit()):
        return None
    year = 0 if len(parts) == 2 else numbers.pop(0 if len(parts[0]) == 4 else 2)
    first, last = sorted(number % 100 for number in numbers)
    if (first, last, year % 100) == (1, 10, 14):  # October 2014, kept as its first day.
        first, last = 10, 14
    return Interval(first, last - first + 1) if (first, last) in ((1, 4), (5, 9), (10, 14)) else None


def parse_length(text: str) -> float:
    """A width in whole years, or `inf`."""
    if text.casefold() == "inf":
        return float("inf")
    if (match := re.fullmatch(_WHOLE, text)) and int(match[1]):
        return int(match[1])
    raise ValueError("Write a whole number of years, from 1 up.")


def describe_interval(age: Interval) -> str:
    """`40`, `1-4` or `110+`."""
    if age.width == float("inf"):
        return f"{age.start}+"
    return f"{age.start}-{age.start + age.width - 1:.0f}" if age.width > 1 else str(age.start)
