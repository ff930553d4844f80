"""Reading a table of scenarios: a header of names, then a row of numbers for each."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxmort.data.files import File
from jaxmort.data.numbers import read_numbers
from jaxmort.data.text import from_text, split
from jaxmort.data.tidy import load
from jaxmort.messages import InputError


def read_scenario_file(path: Path) -> pd.DataFrame:
    """A CSV, TSV or Parquet file's columns as floats, or an error that names the cell that is not one."""
    file = File(path)
    table = load(file) if file.name.suffix.lower() == ".parquet" else None
    if table is None:
        lines = file.head()
        header = next(
            (
                i
                for i, line in enumerate(lines)
                if line.strip(' ,;\t"') and not line.startswith(("#", "sep="))
            ),
            None,
        )
        if header is None:
            raise InputError(f"{path} is empty. It needs a header of names, and a row for each scenario.")
        delimiter = max(";\t,", key=lambda mark: len(split(lines[header], mark)))
        table = from_text(file, file.text(), header, delimiter)
    kept = [i for i, name in enumerate(table.names) if name.strip()]
    values = read_numbers(table, kept, None, signed=True)
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values.T))[0]
        raise InputError(
            f"{table.place(row)}: {table.names[kept[column]]} is missing. Every cell needs a number."
        )
    return pd.DataFrame(values.T, columns=[table.names[i].strip() for i in kept])
