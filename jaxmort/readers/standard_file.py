"""Reading a standard population: a column of age groups, and one of their weights."""

from pathlib import Path

import pandas as pd

from jaxmort.messages import InputError
from jaxmort.readers.scenario_file import plain_table
from jaxmort.readers.tables.headings import label_columns
from jaxmort.readers.tables.labels import parse_age
from jaxmort.readers.tables.numbers import read_numbers


def read_standard_file(path: Path, decimal: str | None) -> pd.Series:
    """The weights by each group's first age."""
    table = plain_table(path)
    ages = label_columns(table.names).get("age", [])[:1]
    others = [i for i, name in enumerate(table.names) if name.strip() and i not in ages]
    if not ages or len(others) != 1:
        raise InputError(f"{path} needs two columns: age, and each group's weight.")
    codes, groups = table.coded(ages[0], parse_age)
    return pd.Series(read_numbers(table, others, decimal)[0], [groups[code].start for code in codes])
