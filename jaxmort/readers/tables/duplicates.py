"""Rows that have the same labels."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxmort.messages import InputError, note
from jaxmort.readers.request import Request
from jaxmort.readers.tables.labels import Interval
from jaxmort.readers.tables.raw_table import Table


def error(
    table: Table,
    index: Int[np.ndarray, " value"],
    ages: list[Interval],
    describe: Callable[[int], str],
    request: Request | None,
) -> InputError:
    """The error for the first cell that `index` has twice, with the column that tells its rows apart."""
    order = np.argsort(index, kind="stable")
    twice = int(np.argmax(np.diff(index[order]) == 0))
    first, second = order[twice : twice + 2] % len(table.positions)
    schedule, age = divmod(int(index[order[twice]]), len(ages))
    remedy = "Remove one, or tell them apart in a population column."
    if request is not None:
        remedy = (
            'Remove one, or give duplicates="first", "last" or "sum". If a column tells them apart, give it '
            'its role, as in columns="year=NAME".'
        )
        for name, one, other in zip(table.names, table.row(first), table.row(second), strict=True):
            if name and one != other and one[:1].isalpha() and other[:1].isalpha():
                remedy = (
                    f'They differ in {name}: choose one with rows="{name}={one}", '
                    "give the column a role as in "
                    f'columns="population={name}", or add them up with duplicates="sum".'
                )
                break
    return InputError(
        f"{table.place(second)}: {describe(schedule)}, age {ages[age].start} is a duplicate of {table.unit} "
        f"{table.positions[first]}. {remedy}"
    )


def once_each(
    table: Table, index: Int[np.ndarray, " value"], values: dict[str, Float[np.ndarray, " value"]], how: str
) -> tuple[Int[np.ndarray, " cell"], dict[str, Float[np.ndarray, " cell"]]]:
    """The distinct cells, each with the first, the last or the sum of its values."""
    step = -1 if how == "last" else 1
    cells, first, inverse = np.unique(index[::step], return_index=True, return_inverse=True)
    if how == "sum" and not values.keys().isdisjoint({"rates", "q", "lx", "ax"}):
        raise InputError(f'{table.source} has no counts to add up. Give duplicates="first" or "last".')
    done = "added up" if how == "sum" else f"left out for the {how} of each"
    note(f"{table.source}: duplicates are {done}, {index.size - cells.size:,} in all.")
    return cells, {
        name: np.bincount(inverse, column) if how == "sum" else column[::step][first]
        for name, column in values.items()
    }
