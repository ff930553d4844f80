"""What a column's name, a title or a file's name says about the numbers under it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from jaxmort.readers.tables import labels
from jaxmort.readers.tables.labels import Interval

AXES = ("sex", "year", "age")
"""What a column's name may give in place of a column of labels."""
LABELS = {
    "population": (
        *("population", "popname", "country", "region", "location", "geo", "countryname", "regionname"),
        *("area", "areaname", "entity", "state", "county", "countrycode", "iso3"),
    ),
    "sex": ("sex", "gender"),
    "year": ("year", "timeperiod", "calendaryear", "time", "years", "yr"),
    "age": (
        *("age", "agegrp", "agegroup", "agegroups", "ageclass", "ageband", "ageinterval", "ages"),
        *("ageyears", "ageinyears", "exactage", "agegrpstart", "agestart", "agex", "x"),
    ),
    "age_width": ("agewidth",),
    "period": ("period",),
    "span": ("span",),
    "cohort": ("cohort", "birthyear", "yearofbirth"),
    "measure": ("measure", "indicator", "indicde", "variable", "statistic"),
}
"""The names of the columns that label a row, the preferred first, as `plain` gives them."""
MEASURES = {
    "deaths": ("deaths", "death", "deathcount", "deathcounts", "numberofdeaths", "ndeaths", "dx"),
    "exposure": (
        "exposure",
        "exposures",
        "personyears",
        "exposuretorisk",
        "centralexposure",
        "pyears",
        "ex",
        "initialexposure",
    ),
    "headcount": ("headcount", "population", "pop", "populationsize", "populationcount", "midyearpopulation"),
    "rate": (
        *("rate", "rates", "mx", "nmx", "deathrate", "deathrates", "centraldeathrate", "m", "asdr"),
        *("mortalityrate", "mortalityrates"),
    ),
    "q": ("qx", "nqx", "q", "probdeath", "probabilityofdeath", "probabilityofdying", "deathprobability"),
    "lx": ("lx",),
    "ax": ("ax", "nax"),
    "value": ("value", "obsvalue", "values", "count", "number"),
}
"""Likewise for the columns of numbers. What a `value` is must be said elsewhere."""

_YEARS = r"(?<!\d)(?:1[5-9]|2[0-4])\d\d(?: ?[-._] ?(?:\d{4}|\d\d))?(?!\d)"
_PER = r"\bper[ _]?(1[, .]?000|10[, .]?000|100[, .]?000)(?![,.]?\d)(?: population| persons| people)?"
_SAID = {
    "q": r"n?qx|probabilit(?:y|ies)|death probs?",
    "rate": r"n?mx|(?:death )?rates?|deaths per|aasmr",
    "deaths": r"deaths|magec",
    "exposure": r"exposures?|person years",
    "headcount": r"(?<!total )(?<!civilian )populations?|pop|pjan\w*|d 2 jan",
}


class Heading(NamedTuple):
    """What is known of a column's numbers beside their rows' labels. `rank` orders a measure's spellings."""

    measure: str | None = None
    sex: str | None = None
    year: Interval | None = None
    age: Interval | None = None
    per: float | None = None
    rank: int = 0

    def filled(self, other: "Heading") -> "Heading":
        """With what `other` adds."""
        return Heading(*(theirs if own is None else own for own, theirs in zip(self, other, strict=True)))  # type: ignore[arg-type]


def plain(name: str) -> str:
    """In lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", labels.folded(name))


def label_columns(names: Sequence[str]) -> dict[str, list[int]]:
    """The columns that may have each role, the likeliest first. `Age (years)` and `Age\\Year` are ages."""
    found: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        if not re.search(r"(?i)month|week|day|thousand|million|000", name):
            found.setdefault(plain(re.sub(r"(?s)(?<=\w\w)\s*[(\[\\/].*", "", name)), []).append(position)
    roles = {role: [i for name in known for i in found.get(name, ())] for role, known in LABELS.items()}
    return {role: positions for role, positions in roles.items() if positions}


@lru_cache(maxsize=4096)
def of_column(name: str) -> Heading | None:
    """The meaning of `deaths`, `1950`, `Males`, `mx_f` or `Rate per 1,000`; None if any word is unknown."""
    text, per = _without(_PER, _spaced(re.sub(r"^[XYxy](?=\d{4})|(?<=^\d{4})\.0$", "", name.strip())))
    text, percent = _without(r"(?:in )?(?:%|per ?cent)", text)
    text, years = _without(_YEARS, text)
    known = Heading(year=_sole_year(years), per=100 if percent else _sole_per(per))
    if years and known.year is None:
        return None
    words = re.findall(r"[^\W_]+", text.replace("both sexes", "both"))
    readings = [(None, words)] + [
        (sex, words[:i] + words[i + 1 :]) for i, word in enumerate(words) if (sex := labels.sex_of(word))
    ]
    for sex, rest in readings:
        if not rest and (sex or known.year):
            return known._replace(sex=sex)
        for measure, spellings in MEASURES.items():
            if (word := "".join(rest)) in spellings:
                rank = spellings.index(word)
                measure = "rate" if per and measure == "deaths" else measure
                if known.per and measure in ("deaths", "exposure", "headcount"):
                    return None
                return known._replace(measure=None if measure == "value" else measure, sex=sex, rank=rank)
    return None


def of_title(title: str) -> Heading:
    """The one measure, sex, year and scale that a line of prose or a file's name mentions, where it does."""
    text = _spaced(title)
    words = " ".join(re.findall(r"[^\W_]+", text))
    said = [measure for measure, pattern in _SAID.items() if re.search(rf"\b(?:{pattern})\b", words)]
    if "q" in said:
        said = [] if re.search(r"\bn?mx\b", words) else ["q"]
    elif "rate" in said or said == ["exposure", "headcount"]:
        said = said[:1]
    sexes = {
        labels.sex_of(word) for word in re.findall(r"\b(?:(?:fe)?males?|(?:wo)?men|both sexes)\b", words)
    }
    rest, per = _without(_PER, text)
    return Heading(
        measure=said[0] if len(said) == 1 else None,
        sex=sexes.pop() if len(sexes) == 1 else None,
        year=_sole_year(re.findall(_YEARS, rest)),
        per=_sole_per(per),
    )


def bare_name(name: str, *, years: bool = False) -> str:
    """A file's or sheet's name less its words for a sex or a measure: what its partners have in common."""
    name = re.sub(_YEARS, "", name) if years else name
    words = r"(?:fe)?males?|(?:wo)?men|[fm]|deaths|exposures?|populations?|pop"
    return re.sub(rf"(?:^|[\W_]+)(?:{words})(?![^\W_])", "", name, flags=re.IGNORECASE).strip(" _-.,")


def _spaced(text: str) -> str:
    """`PopMale2020` as `pop male 2020`."""
    breaks = r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])|_(?=[A-Za-z])"
    text = re.sub(r"100[kK]\b", "100000", text).replace("‰", " per 1000")
    return labels.folded(re.sub(breaks, " ", text))


def _without(pattern: str, text: str) -> tuple[str, list[str]]:
    return re.sub(pattern, " ", text), re.findall(pattern, text)


def _sole_year(found: Sequence[str]) -> Interval | None:
    with suppress(ValueError):
        (year,) = {labels.parse_year(re.sub("[._]", "-", text)) for text in found}
        return year
    return None


def _sole_per(found: Sequence[str]) -> float | None:
    scales = {float(re.sub(r"\D", "", text)) for text in found}
    return scales.pop() if len(scales) == 1 else None
