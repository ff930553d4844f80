"""Estimating patterns of mortality decline (Gu, Pelletier and Sawyer 2017, section 2.1)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmort.analysis.results import checked
from jaxmort.data.mortality import Mortality
from jaxmort.lifetable.table import life_expectancy
from jaxmort.messages import InputError, note
from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.numerics.splines import smoother
from jaxmort.readers.publishers.un_tables import COEFFICIENTS, Patterns

LEVELS = np.arange(52.5, 110, 5)
FREEDOM, SLIGHT_FREEDOM = 0.3, 0.5
"""The splines' degrees of freedom per age group: for the medians, and for the extrapolated patterns."""
OLDEST_ADJUSTED = 55


class _Declines(NamedTuple):
    e0: Float[np.ndarray, " pair"]
    falls: Float[np.ndarray, "pair age"]


def estimate_patterns(data: Mortality, *, least: int = 20) -> Patterns:
    """Patterns of decline by level of e0, from 50-55 to 105-110, and the regression of male on female rates.

    The data is pooled into five-year periods and abridged ages up to 100+. At each level with `least` or more
    pairs of successive periods in which e0 rose into it, rho(x) is the median fall in the log rate, smoothed
    over age by a cubic spline. Higher levels follow each age's least-squares line through those, and lower
    ones repeat the lowest. Negative values become 0, and every pattern sums to 1.
    """
    data = checked(data).both_sexes()
    if data.cohort:
        raise InputError("Patterns of decline are estimated from periods, and this data is by cohort.")
    data = data.regroup(
        ages="abridged",
        open_age=min(data.ages[-1], 100),
        period=5,
        origin=data.years[0] if data.period == 5 else 0,
    )
    ages = pd.Index(AgeGrid.of(data.ages, extend=False).ages, name="age")
    usable = (data.spans == data.period)[:, None] & (data.rates > 0).all(axis=-1)
    if count := np.sum(data.present[:, None] & ~usable):
        note(f"{count:,} schedules are left out, for an incomplete period or a zero or missing rate.")
    rates = np.where(usable[..., None], data.rates, np.nan)
    e0 = np.stack(
        [
            life_expectancy(rates[:, s], widths=data.widths, method="un", sex=sex)
            for s, sex in enumerate(data.sexes)
        ],
        1,
    )
    rose = (np.diff(e0) > 0) & (np.diff(data.years) == data.period)
    falls = -np.diff(np.log(rates), axis=2)
    tables = [
        pd.DataFrame(
            _patterns(_Declines(e0[:, s, 1:][rose[:, s]], falls[:, s][rose[:, s]]), least, sex).T,
            ages,
            LEVELS,
        )
        for s, sex in enumerate(data.sexes)
    ]
    both = usable.all(axis=1) & (e0[:, 0] >= LEVELS[0] - 2.5)
    return Patterns(
        tables[0], tables[1], _regression(rates.swapaxes(1, 2)[both], e0.swapaxes(1, 2)[both], ages)
    )


def _patterns(declines: _Declines, least: int, sex: str) -> Float[np.ndarray, "level age"]:
    members = np.floor((declines.e0 - LEVELS[:, None]) / 5 + 0.5) == 0
    seen = members.sum(axis=1) >= max(least, 1)
    if seen.sum() < 2:
        raise InputError(
            f"The {sex} patterns need two levels of e0 with {least} rises each; the data has {seen.sum()}. "
            "Add populations or years, or lower least=."
        )
    medians = np.array([np.median(declines.falls[level], axis=0) for level in members[seen]])
    observed = _shares(medians, FREEDOM)
    lines = _shares(np.vander(LEVELS, 2) @ np.polyfit(LEVELS[seen], observed, 1), SLIGHT_FREEDOM)
    within = np.array([np.interp(LEVELS, LEVELS[seen], column) for column in observed.T]).T
    return np.where((LEVELS[seen][-1] < LEVELS)[:, None], lines, within)


def _shares(values: Float[np.ndarray, "level age"], freedom: float) -> Float[np.ndarray, "level age"]:
    count = values.shape[1]
    smoothed = np.maximum(values @ smoother(count, freedom * count).T, 0)
    return smoothed / smoothed.sum(axis=1, keepdims=True)


def _regression(
    rates: Float[np.ndarray, "table 2 age"], e0: Float[np.ndarray, "table 2"], ages: pd.Index
) -> pd.DataFrame:
    female, male = np.log10(rates).transpose(1, 2, 0)
    shared = [e0[:, 0], e0[:, 0] ** 2, e0[:, 0] - e0[:, 1]]
    young = ages[ages <= OLDEST_ADJUSTED]
    fits = [
        np.linalg.lstsq(np.transpose([np.ones(len(e0)), female[a], *shared]), male[a])[0]
        for a in range(len(young))
    ]
    return pd.DataFrame(fits, young, list(COEFFICIENTS))
