"""The names of the two sides of a gap.

Kernels, columns and sentences are written for females and males. Two other groups take those two places, and
get their own names back here.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxmort.checks import SEXES
from jaxmort.messages import InputError

RESERVED = (*SEXES, "both", "gap", "ratio", "level")
"""Tables already use these where a group's name would stand."""
_GENERAL = {"sex gap": "gap", "sex ratio": "ratio of rates", "sexes": "groups", "sex": "group"}
_WORDS = re.compile(rf"(?<![a-z])(?:(?:fe)?males?|(?:wo)?men|{'|'.join(_GENERAL)})(?![a-z])", re.IGNORECASE)
_IN_A_COLUMN = re.compile(r"(?<![^_])(?:fe)?male(?![^_])")


class Sides(NamedTuple):
    """The gap is the life expectancy of `first` less that of `second`."""

    first: str = "female"
    second: str = "male"

    @property
    def are_sexes(self) -> bool:
        return self == Sides()

    def say(self, text: str) -> str:
        """Text on the sexes, as text on these sides. Put names from the data into it afterwards."""

        def replaced(match: re.Match[str]) -> str:
            word = match[0].lower()
            new = _GENERAL.get(word) or (self.first if word.startswith(("f", "w")) else self.second)
            return capitalised(new) if match[0][0].isupper() else new

        return text if self.are_sexes else _WORDS.sub(replaced, text)

    def column(self, name: str) -> str:
        """`e_female` as `e_rich`."""
        return _IN_A_COLUMN.sub(lambda match: self[match[0] == "male"], name)

    def table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with each column so renamed."""
        return frame if self.are_sexes else frame.rename(columns=self.column)

    def row(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The same for one row."""
        return {self.column(name): value for name, value in values.items()}

    def map(self, fn: Callable[[str], str]) -> "Sides":
        return Sides(fn(self.first), fn(self.second))


def capitalised(name: str) -> str:
    """A name at the start of a label. One that has capitals of its own stays as it is."""
    return name.capitalize() if name.islower() else name


def check_names(names: tuple[str, ...]) -> None:
    """An error unless every column that is named after these groups has a name of its own."""
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A group's name must be some text, not {name!r}.")
        if name in RESERVED or name in [f"{other}_{end}" for other in names for end in ("lower", "upper")]:
            raise InputError(
                f"A group cannot be called {name!r}, which has another meaning in the tables. "
                "Give the two groups other names, with names=."
            )
