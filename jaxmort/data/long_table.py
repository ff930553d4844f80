"""Data as a long table, and the widths that such a table implies for ages given by their starts alone."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmort.checks import SEXES

if TYPE_CHECKING:
    from jaxmort.data.mortality import Mortality

YOUNGEST_UNMARKED_OPEN_AGE = 80
"""A table that does not say whether its last age is open is read as open from this age up."""


def long_table(data: "Mortality") -> pd.DataFrame:
    """The table of `Mortality.to_frame`."""
    known = ~np.isnan(data.rates).all(axis=3, keepdims=True)
    p, s, y, a = index = np.nonzero(np.broadcast_to(known, data.rates.shape))
    columns: dict[str, Any] = {
        "population": pd.array(data.populations, dtype="str").take(p),
        "sex": pd.array(data.sexes, dtype="str").take(s),
        "year": data.years[y],
        "age": data.ages[a],
        "deaths": np.nan if data.deaths is None else data.deaths[index],
        "exposure": np.nan if data.exposures is None else data.exposures[index],
        "rate": data.rates[index],
    }
    if data.real_sexes is not None:
        columns |= {"group": columns["sex"], "sex": pd.array(SEXES, dtype="str").take(data.real_sexes[p, s])}
    columns |= width_column(data, a)
    if data.period != 1:
        columns["period"] = data.period
    if (data.spans[p, y] != data.period).any():
        columns["span"] = data.spans[p, y]
    if data.cohort:
        columns["cohort"] = True
    if data.ax is not None:
        columns["ax"] = data.ax[index]
    return pd.DataFrame(columns)


def width_column(data: "Mortality", age: Int[np.ndarray, " row"]) -> dict[str, Float[np.ndarray, " row"]]:
    """`age_width` for rows at these positions, if the ages' starts alone would be read with other widths."""
    implied = np.array_equal(data.widths, [*unmarked_widths(data.ages), unmarked_last_width(data.ages)])
    return {} if implied else {"age_width": data.widths[age]}


def unmarked_widths(ages: Int[np.ndarray, " age"]) -> Int[np.ndarray, " younger"]:
    """The widths to assume, for all but the last, where a table gives its age groups by their starts alone.

    They are single ages, unless the starts are those of five- or ten-year groups, which may be finer in
    childhood. Any other step is a gap.
    """
    steps = np.diff(ages)
    later = steps[ages[:-1] >= 5]
    usual = later.min() if later.size else 5 if ages.tolist() in ([0, 5], [0, 1, 5]) else 1
    return np.minimum(steps, usual if usual in (5, 10) and ages[-1] % 5 == 0 else 1)


def unmarked_last_width(ages: Int[np.ndarray, " age"]) -> float:
    """The width to assume for a last age group that a table gives by its start alone."""
    if ages[-1] >= YOUNGEST_UNMARKED_OPEN_AGE:
        return np.inf
    return float(ages[-1] - ages[-2]) if len(ages) > 1 else 1.0
