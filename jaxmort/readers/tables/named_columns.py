"""Small tables that are known by their column names: the UN's files, and targets of life expectancy."""

import os
import re
from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxmort.messages import InputError, listing
from jaxmort.readers.files import File
from jaxmort.readers.tables import finding
from jaxmort.readers.tables.raw_table import Table, from_frame
from jaxmort.readers.tables.text import from_text, split

Spellings = Mapping[str, Sequence[str]]
"""Each column's names, the preferred first, in lower case and without spaces or punctuation."""


def existing(path: str | os.PathLike) -> Path:
    """The path, or an error if nothing is there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Cannot read {path!r:.60}. Give a path.")
    if not os.path.exists(found := os.path.expanduser(path)):
        raise InputError(f"There is no file or folder {str(path)!r}.")
    return Path(found)


def load_columns(
    source: File | pd.DataFrame,
    spellings: Spellings,
    optional: Sequence[str] = (),
    name: str = "The DataFrame",
) -> tuple[Table, dict[str, int]]:
    """The table, and the position of each column of `spellings` that it has. Titles above it are skipped."""

    def find(names: Sequence[str]) -> dict[str, list[int]]:
        plain = [re.sub(r"[\W_]", "", name.casefold()) for name in names]
        present = {role: [s for s in choices if s in plain] for role, choices in spellings.items()}
        return {role: [i for i, p in enumerate(plain) if p == s[0]] for role, s in present.items() if s}

    table = (
        from_frame(source, name)
        if isinstance(source, pd.DataFrame)
        else _load(source, lambda n: len(find(n)), min(2, len(spellings)))
    )
    found = find(table.names)
    check_columns(table, found, [role for role in spellings if role not in optional])
    for first, *others in found.values():
        if others:
            raise InputError(f"{table.source} has two columns named {table.names[first]}. Remove one.")
    return table, {role: positions[0] for role, positions in found.items()}


def check_columns(table: Table, found: Container[str], needed: Sequence[str], other_names: str = "") -> None:
    """Refuse a table that lacks one of the columns."""
    if lacking := [role for role in needed if role not in found]:
        raise InputError(
            f"{table.source} has no column for {' or '.join(lacking)}. Its columns are "
            f"{listing(table.names, 10)}. Name them {', '.join(needed)}{other_names}."
        )


def _load(file: File, known: Callable[[Sequence[str]], int], enough: int) -> Table:
    """The header is the first line with the most known names; with none, the line with the most cells.

    In a workbook it is the first row with `enough` of them.
    """
    if (table := finding.typed_table(file, lambda cells: known(cells) >= enough)) is not None:
        return table
    readings = [
        (number, delimiter, split(line, delimiter))
        for number, line in enumerate(file.head()[:50])
        for delimiter in finding.DELIMITERS
        if line.strip() and not line.startswith("#")
    ]
    if not readings:
        raise InputError(f"{file} is empty. Get a complete copy.")
    # Spaces also part the words of a title, so they count only where no other delimiter finds as much.
    header, delimiter, _ = max(readings, key=lambda r: (known(r[2]), r[1] != " ", -r[0], len(r[2])))
    return from_text(file, file.text(), header, delimiter)
