"""What a section hands to the page. All its text is plain: the page escapes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from jaxmort.plots.picture import Picture


class Table(NamedTuple):
    """A small table on the page. The first cell of a row names it."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = True


class Download(NamedTuple):
    """A table that is written beside the page."""

    description: str
    frame: pd.DataFrame


@dataclass(frozen=True)
class Panel:
    """What a section says about one population.

    Attributes:
        finding: the result in a sentence or two, which is repeated at the top of the page.
        columns: this population's cells in the table that compares all populations.
    """

    finding: str
    text: Sequence[str] = ()
    table: Table | None = None
    picture: Picture | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def reworded(self, say: Callable[[str], str]) -> "Panel":
        """With `say` applied to all its text, which must hold no name from the data."""
        table = self.table and Table(
            list(map(say, self.table.header)),
            [list(map(say, row)) for row in self.table.rows],
            self.table.numeric,
        )
        picture = self.picture and self.picture._replace(caption=say(self.picture.caption))
        columns = {say(title): cell for title, cell in self.columns.items()}
        return Panel(say(self.finding), list(map(say, self.text)), table, picture, columns)


@dataclass(frozen=True)
class Content:
    """A section, worded for females and males: the page rewords its text for other groups.

    So that text holds no name from the data. Figures and downloads take their names from `Study.sides`.

    Attributes:
        introduction: paragraphs that hold for every population.
        panel: the panel of the population with this name.
        downloads: by file name, such as `gaps.csv`.
        comparison: draws a figure of all populations. It is called only if there are several.
    """

    introduction: Sequence[str]
    panel: Callable[[str], Panel]
    downloads: Mapping[str, Download] = field(default_factory=dict)
    comparison: Callable[[], Picture] | None = None


def number(value: float, decimals: int = 1, sign: bool = False) -> str:
    """A number for reading, with a true minus sign, or a dash if it is missing."""
    if not math.isfinite(value):
        return "–"
    return f"{value:{'+' if sign else ''}z.{decimals}f}".replace("-", "−")
