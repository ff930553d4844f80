"""The UN's methods by name, and their options as the arrays that the kernels take."""

import os
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmort.checks import whole_number
from jaxmort.lifetable.table import life_table
from jaxmort.messages import InputError, runs, unknown
from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.models.un.by_level import ByLevel
from jaxmort.models.un.rate_steps import Rules
from jaxmort.readers.publishers.un_tables import (
    COEFFICIENTS,
    Patterns,
    built_in_patterns,
    read_model_life_table,
    read_patterns,
)

METHODS: dict[str, tuple[int | str, bool]] = {
    "mlc1": (1, False),
    "mlc2": (1, True),
    "mlc3": ("all", False),
    "pmd": (1, False),
    "pmd-coherent": (1, False),
}
"""How many of the last periods each method's baseline averages, and whether it is smoothed."""
SEX_RATIOS = ("regression", "female")


class Method(NamedTuple):
    """A method for one set of age groups. `baseline` is a number of periods, or None for all."""

    name: str
    grid: AgeGrid
    baseline: int | None
    smooth: bool
    rules: Rules


def method_for(
    ages: np.ndarray,
    name: str,
    *,
    baseline: int | str | None = None,
    smooth: bool | None = None,
    patterns: str | os.PathLike | Patterns | None = None,
    interpolate: bool = False,
    sex_ratio: str | None = None,
    blend: str | os.PathLike | pd.DataFrame | None = None,
    family: str | None = None,
    extend: bool = False,
) -> Method:
    """The options are those of `project`."""
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    if sex_ratio is not None and sex_ratio not in SEX_RATIOS:
        raise unknown("sex-ratio adjustment", sex_ratio, SEX_RATIOS)
    if family is not None and blend is None:
        raise InputError("family= chooses among model life tables. Give their file as blend= too.")
    by_pattern = name.startswith("pmd")
    if extend and by_pattern:
        raise InputError(f"{name} keeps the data's ages. Leave out extend=True, or use mlc1, mlc2 or mlc3.")
    grid = AgeGrid.of(ages, extend=not by_pattern, pool=not extend)
    periods = METHODS[name][0] if baseline is None else baseline
    count = (
        None if periods == "all" else whole_number("The baseline, if it is not 'all',", periods, 1, 10_000)
    )
    if not isinstance(patterns, Patterns):
        patterns = built_in_patterns() if patterns is None else read_patterns(patterns)
    rules = Rules(
        patterns=_patterns_on(grid, patterns) if by_pattern else None,
        coherent=np.array(name == "pmd-coherent"),
        interpolate=np.array(bool(interpolate)),
        floor=_floor(grid, not by_pattern, sex_ratio, patterns),
        model=None if blend is None else _model_on(grid, read_model_life_table(blend, family)),
    )
    return Method(name, grid, count, bool(METHODS[name][1] if smooth is None else smooth), rules)


def _by_level(levels: pd.Index, values: Float[np.ndarray, "2 age level"]) -> ByLevel:
    if len(levels) == 1:
        return ByLevel(levels[0] + np.arange(2.0), np.repeat(values, 2, axis=-1))
    return ByLevel(levels.to_numpy(float), values)


def _patterns_on(grid: AgeGrid, patterns: Patterns) -> ByLevel:
    """Linear between the starts of the table's groups, and constant after the last."""
    tables = (patterns.female, patterns.male)
    values = [[np.interp(grid.ages, rho.index, rho[level]) for level in rho] for rho in tables]
    return _by_level(patterns.female.columns, np.array(values).swapaxes(1, 2))


def _floor(
    grid: AgeGrid, lee_carter: bool, sex_ratio: str | None, patterns: Patterns
) -> Float[np.ndarray, "5 age"]:
    floor = np.zeros((5, len(grid.ages)))
    oldest = grid.starts >= (105 if grid.abridged else 100)
    floor[0], floor[1] = np.where((sex_ratio == "female") | (lee_carter & oldest), 0, -np.inf), 1
    if sex_ratio == "regression":
        table = patterns.sex_ratio
        if table is None:
            raise InputError("sex_ratio=regression needs PMDadjcoef.csv beside the patterns. Add it.")
        if grid.ages[: len(table)] != tuple(table.index):
            raise InputError(
                f"The sex-ratio regression is for the age groups from {runs(table.index)}. "
                "Pool the data into those, or use sex_ratio=female."
            )
        # The published regression is in base 10.
        floor[:, : len(table)] = (table[list(COEFFICIENTS)] * np.log([10, np.e, 10, 10, 10])).to_numpy().T
    return floor


def _model_on(grid: AgeGrid, table: pd.DataFrame) -> ByLevel:
    """The model's rates, with those past the grid's open age pooled as in a life table."""
    ages, count = table.loc["female"].index.to_numpy(), len(grid.ages)
    if tuple(ages[:count]) != grid.ages:
        raise InputError(
            f"The model life table's ages are {runs(ages)}, but the projection's are {runs(grid.ages)}. "
            "Pool the data's ages, or give a table that has them all."
        )
    values = []
    for sex in ("female", "male"):
        rates = table.loc[sex].to_numpy().T
        with jax.ensure_compile_time_eval():
            whole = life_table(rates, widths=np.diff(ages, append=np.inf), method="un", sex=sex)
        values.append(np.vstack([rates.T[: count - 1], 1 / np.asarray(whole.ex)[:, count - 1]]))
    return _by_level(table.columns, np.array(values))
