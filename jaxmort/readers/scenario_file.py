"""Reading a table of scenarios: a header of names, then a row of numbers for each."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmort.messages import InputError, listing, note
from jaxmort.readers.files import File
from jaxmort.readers.tables.finding import typed_table
from jaxmort.readers.tables.numbers import read_numbers
from jaxmort.readers.tables.raw_table import Table
from jaxmort.readers.tables.text import from_text, split

_NUMBER = r"^\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*$"


def read_scenario_file(path: Path) -> pd.DataFrame:
    """A CSV, TSV, xlsx or Parquet file's columns as floats, or an error that names the cell that is not one.

    A name in words, such as `Delta Alpha`, becomes `delta_alpha`. Columns of text are left out, with a note.
    """
    table = plain_table(path)
    named = [i for i, name in enumerate(table.names) if name.strip()]
    kept = [i for i in named if not _is_text(table.columns[i])] or named
    if kept != named:
        note(f"{path}: text is left out: {listing(table.names[i] for i in named if i not in kept)}.")
    values = read_numbers(table, kept, None, signed=True)
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values.T))[0]
        raise InputError(
            f"{table.place(row)}: {table.names[kept[column]]} is missing. Every cell needs a number."
        )
    words = [re.split(r"[\s-]+", table.names[i].strip()) for i in kept]
    return pd.DataFrame(values.T, columns=["_".join(w).lower() if len(w) > 1 else w[0] for w in words])


def plain_table(path: Path) -> Table:
    """The one table of a file that has a header of any names, and then numbers."""
    file = File(path)
    return typed_table(file, _are_names) or _delimited(file)


def _are_names(cells: Sequence[str]) -> bool:
    """Two or more cells, and no number: a lone one is likelier a title."""
    return sum(map(bool, cells)) > 1 and not any(re.match(_NUMBER, cell) for cell in cells)


def _delimited(file: File) -> Table:
    """The header is the last line with words before the first line with a number."""
    header = None
    for number, line in enumerate(file.head()):
        delimiter = max(";\t,", key=lambda mark, line=line: len(split(line, mark)))  # type: ignore[misc]
        if any(re.match(_NUMBER, cell) for cell in split(line, delimiter)):
            break
        if re.search(r"[^\W\d]", line) and not line.startswith(("#", "sep=")):
            header = (number, delimiter)
    if header is None:
        raise InputError(f"{file} needs a header of names, and then rows of numbers.")
    return from_text(file, file.text(), *header)


def _is_text(column: pa.Array) -> bool:
    if not pa.types.is_string(column.type):
        return False
    return pc.any(pc.match_substring_regex(column, r"\pL")).as_py() and not (
        pc.any(pc.match_substring_regex(column, _NUMBER)).as_py()
    )
