"""From data to rates that make a life table: closing the oldest ages, HMD's smoothing, and cohorts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmort.analysis.results import note_truncation, present_tables
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.laws import old_age
from jaxmort.lifetable.separation import METHODS
from jaxmort.messages import InputError, note, unknown
from jaxmort.runtime.program import map_items

SOURCES = ("observed", "pooled", "kannisto")
YOUNGEST_POOLED_AGE = 80
YOUNGEST_EXTINCT_COHORT = 100
"""A cohort's rates that stop before this age are taken to be not yet observed, not to have died out."""


class TableRates(NamedTuple):
    """Rates, NaN where they are missing, and for each the position of its origin in `SOURCES`."""

    rates: Cells
    source: Int[np.ndarray, "population sex year age"]


def table_rates(data: Mortality, method: str = "constant") -> TableRates:
    """The rates from which the life tables of `data` are made, with a note for each rule that was used."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    rates, source = data.rates.copy(), np.zeros(data.rates.shape, np.int8)
    if method == "hmd" and not data.cohort and data.ages[-1] >= old_age.FIRST_AGE:
        _smooth(data, rates, source)
    _pool_oldest(data, rates, source)
    note_truncation(data)
    return TableRates(rates, source)


def _pool_oldest(data: Mortality, rates: Cells, source: np.ndarray) -> None:
    """Where the oldest ages have no exposure, or an open group no deaths, lower the open age until they do.

    All ages from there on get the pooled rate, which gives the same life expectancy as one open group.
    """
    position = np.arange(len(data.ages))
    unknowable = np.isnan(rates) & (
        data.ages < (YOUNGEST_EXTINCT_COHORT if data.cohort else YOUNGEST_POOLED_AGE)
    )
    if data.exposures is not None:
        unknowable &= ~((data.exposures == 0) & (data.ages >= YOUNGEST_POOLED_AGE))
    before_missing = np.logical_and.accumulate(~np.isnan(rates), axis=-1)
    start = np.max(np.where(before_missing & (rates > 0), position, -1), axis=-1)
    needed = ~before_missing[..., -1] | (data.is_open & (rates[..., -1] == 0))
    if data.cohort:  # Ages beyond a cohort's extinction may lie in the future.
        first_missing = np.argmin(before_missing, axis=-1)[..., None]
        unknowable = np.take_along_axis(unknowable, first_missing, axis=-1)
    tables = np.nonzero(needed & ~unknowable.any(axis=-1) & (start >= 0))
    oldest = position >= start[tables][:, None]
    if data.deaths is None or data.exposures is None:
        pooled = rates[(*tables, start[tables])]
    else:
        counted = oldest & ~np.isnan(data.rates[tables])
        pooled = np.sum(data.deaths[tables], axis=-1, where=counted) / np.sum(
            data.exposures[tables], axis=-1, where=counted
        )
    rates[tables] = np.where(oldest, pooled[:, None], rates[tables])
    source[tables] = np.where(oldest, SOURCES.index("pooled"), source[tables])
    if len(pooled):
        note(
            f"In {len(pooled):,} of {present_tables(data).sum():,} life tables the oldest ages lack deaths "
            "or exposure, and are pooled from the last age that has both "
            f"({data.ages[start[tables].min()]} at the lowest)."
        )


def _smooth(data: Mortality, rates: Cells, source: np.ndarray) -> None:
    old = data.ages >= old_age.FIRST_AGE
    if data.deaths is None or data.exposures is None or (data.widths[old][:-1] != 1).any() or old.sum() < 3:
        note(
            "HMD's smoothing of old ages needs deaths and exposures by single age from 80, so it is left out."
        )
        return
    ages = data.ages[old].astype(float)
    population, year = np.nonzero(data.present)
    deaths, exposures = (cells[population, :, year][..., old] for cells in (data.deaths, data.exposures))
    # The rate of a group such as 90+ is far above the hazard at 90.5: it is neither fitted nor replaced.
    wide = np.isinf(data.widths[old]) & (data.ages[old] < old_age.OPEN_AGE)
    exposures = np.where(wide, 0, exposures)
    fitted, used, status = map_items(lambda d, e: old_age.smooth_old_ages(ages, d, e), deaths, exposures)
    if set(data.sexes) == {"female", "male", "total"}:
        female, male, total = (data.sexes.index(sex) for sex in ("female", "male", "total"))
        share = map_items(
            lambda f, m: old_age.female_share(ages, f, m), exposures[:, female], exposures[:, male]
        )
        mixed = share * fitted[:, female] + (1 - share) * fitted[:, male]
        fitted[:, total] = np.where(np.isnan(mixed), fitted[:, total], mixed)
    stands = wide & (data.rates[population, :, year][..., old] > 0)
    item, sex, age = np.nonzero(used[:, None] & ~np.isnan(fitted) & ~stands)
    cells = (population[item], sex, year[item], np.flatnonzero(old)[age])
    rates[cells], source[cells] = fitted[item, sex, age], SOURCES.index("kannisto")
    if failed := np.count_nonzero((status != 0) & present_tables(data)[population, :, year]):
        note(f"In {failed:,} life tables the Kannisto law could not be fitted, and the observed rates stand.")


def by_cohort(data: Mortality) -> Mortality:
    """Period data rearranged along its diagonals: a cohort is aged x in the year `year` + x.

    These are the cohorts observed at the first age. Ages that they have not yet reached are missing.
    """
    if data.cohort:
        return data
    widths = np.where(np.isinf(data.widths), 1, data.widths).astype(int)
    elapsed = np.arange(widths.sum())
    group = np.repeat(np.arange(len(widths)), widths)
    wanted = data.years[:, None] + elapsed // data.period * data.period
    position = np.searchsorted(data.years, wanted).clip(max=len(data.years) - 1)
    found = data.years[position] == wanted
    if len(data.ages) > 1 and not found[:, widths[0]].any():
        raise InputError("A cohort table needs consecutive years: select a longer range of them.")

    def diagonals(cells: Cells) -> Float[np.ndarray, "population sex cohort age"]:
        single = np.where(found & data.present[:, None, :, None], cells[:, :, position, group], np.nan)
        return np.add.reduceat(single, np.cumsum(widths) - widths, axis=-1) / widths

    labels = {"years": data.years - data.ages[0], "cohort": True}
    if data.deaths is None or data.exposures is None:
        return replace(data, rates=diagonals(data.rates), **labels)  # type: ignore[arg-type]
    kept = {
        name: getattr(data, name) for name in ("populations", "sexes", "ages", "widths", "period", "spans")
    }
    return Mortality.from_counts(
        deaths=diagonals(data.deaths), exposures=diagonals(data.exposures), **kept, **labels
    )
