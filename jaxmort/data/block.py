"""Placing a table's rows on a grid. Every format ends here, so these checks are the same for all."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.labels import Interval
from jaxmort.data.mortality import Cells, unmarked_widths
from jaxmort.data.table import Coded, Table
from jaxmort.messages import InputError, note, runs


@dataclass(frozen=True, kw_only=True)
class Block:
    """The cells of one table, on its own axes.

    Attributes:
        years: each period's start, and the years that it covers.
        ages: each group's start and width. The last width is 0 where the table leaves it unsaid.
        listed: which schedules have rows. A schedule has a row for every age or for none.
        cells: any of `deaths`, `exposures` and `rates`; NaN where missing or not listed.
        period: the length of a whole period.
    """

    source: str
    populations: list[str]
    sexes: list[str]
    years: list[Interval]
    ages: list[Interval]
    listed: Bool[np.ndarray, "population sex year"]
    cells: dict[str, Cells]
    period: int
    cohort: bool


def to_block(
    table: Table,
    *,
    population: Coded[str],
    sex: Coded[str],
    year: Coded[Interval],
    age: Coded[Interval],
    values: dict[str, Float[np.ndarray, "..."]],
    period: int | None = None,
    cohort: bool = False,
) -> Block:
    """Grid the rows, refusing duplicates and gaps in the ages.

    Codes and values broadcast against each other, with the table's rows as their last axis. So a table
    with a column for each sex passes values of shape (sex, row) and sex codes of shape (sex, 1).
    """
    year = _sorted(year, [Interval(start, width or 1) for start, width in year.labels])
    age = _sorted(age, _age_groups(table, age))
    shape = (len(population.labels), len(sex.labels), len(year.labels), len(age.labels))
    schedule = (population.codes * shape[1] + sex.codes) * shape[2] + year.codes
    index = (schedule * shape[3] + age.codes).ravel()
    rows = len(table.positions)

    def describe(cell: int) -> str:
        p, s, y, _ = np.unravel_index(cell, shape)
        which = "" if sex.codes.ndim > 1 else f", {sex.labels[s]}"
        return f"{population.labels[p]}{which}, {year.labels[y].start}"

    counts = np.bincount(schedule.ravel(), minlength=shape[0] * shape[1] * shape[2])
    if (uneven := (counts > 0) & (counts < shape[3])).any():
        first = int(np.argmax(uneven))
        members = np.flatnonzero(schedule.ravel() == first)
        absent = np.setdiff1d(np.arange(shape[3]), index[members] % shape[3])
        raise InputError(
            f"{table.place(members[-1] % rows)}: {describe(first * shape[3])} ends here with no row for age "
            f"{runs(age.labels[a].start for a in absent)}. Add the rows, with '.' for missing values, or if "
            "the file is cut short, get it again."
        )
    filled = np.zeros(counts.size * shape[3], bool)
    filled[index] = True
    if np.count_nonzero(filled) < index.size:
        order = np.argsort(index, kind="stable")
        twice = int(np.argmax(np.diff(index[order]) == 0))
        first, second = order[twice : twice + 2]
        raise InputError(
            f"{table.place(second % rows)}: {describe(index[second])}, age "
            f"{age.labels[index[second] % shape[3]].start} is a duplicate of {table.unit} "
            f"{table.positions[first % rows]}. Remove one, or tell them apart in a population column."
        )
    cells = {name: np.full(shape, np.nan) for name in values}
    for name, grid in cells.items():
        grid.reshape(-1)[index] = values[name].ravel()
    return Block(
        source=table.source,
        populations=population.labels,
        sexes=sex.labels,
        years=year.labels,
        ages=age.labels,
        listed=counts.reshape(shape[:3]) > 0,
        cells=cells,
        period=period or int(max(width for _, width in year.labels)),
        cohort=cohort,
    )


def constant(label: str) -> Coded[str]:
    """The same label for every row."""
    return Coded(np.zeros(1, int), [label])


def describe_interval(age: Interval) -> str:
    """`40`, `1-4` or `110+`."""
    if np.isinf(age.width):
        return f"{age.start}+"
    return f"{age.start}-{age.start + age.width - 1:.0f}" if age.width > 1 else str(age.start)


def describe_ages(block: Block) -> str:
    """A block's age groups in a few words."""
    first, last = describe_interval(block.ages[0]), describe_interval(block.ages[-1])
    return f"{len(block.ages)} age groups from {first} to {last}"


def note_lone_counts(block: Block) -> None:
    """Say so where a cell has only one of its deaths and its exposure."""
    if (lone := np.isnan(block.cells["deaths"]) != np.isnan(block.cells["exposures"])).any():
        p, s, y, a = np.argwhere(lone)[0]
        note(
            f"{block.source}: cells that lack either deaths or exposure have no rate. There are "
            f"{lone.sum():,}, from {block.populations[p]}, {block.sexes[s]}, {block.years[y].start}, "
            f"age {block.ages[a].start} on."
        )


def _sorted(column: Coded[Interval], meanings: list[Interval]) -> Coded[Interval]:
    position = {label: i for i, label in enumerate(sorted(set(meanings)))}
    return Coded(np.array([position[label] for label in meanings])[column.codes], list(position))


def _age_groups(table: Table, age: Coded[Interval]) -> list[Interval]:
    """Each age label with its width, once the groups are known to follow each other without gaps."""
    starts = np.unique([start for start, _ in age.labels])
    stated = any(1 < width < np.inf for _, width in age.labels)
    # Beside groups such as 1-4 a bare number is a single age; otherwise it may be a group's start.
    steps = np.ones(len(starts) - 1) if stated else unmarked_widths(starts)
    implied = dict(zip(starts.tolist(), [*steps.tolist(), 1 if stated else 0], strict=True))
    groups = [Interval(start, width or implied[start]) for start, width in age.labels]
    for lower, upper in pairwise(sorted(set(groups))):
        end = lower.start + lower.width
        if end != upper.start:
            place = table.place(int(np.argmax(age.codes == groups.index(upper))))
            pair = f"ages {describe_interval(lower)} and {describe_interval(upper)}"
            if lower.start == upper.start or end > upper.start:
                raise InputError(f"{place}: {pair} overlap. Use the same age groups throughout.")
            raise InputError(
                f"{place}: there is a gap between {pair}. Add the rows, with '.' for missing values, or "
                "write wider groups in full, such as 1-4."
            )
    return groups
