"""From data to rates that make a life table: closing the oldest ages, HMD's smoothing, and cohorts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.results import note_truncation, present_tables, small_populations
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.laws import old_age
from jaxmort.lifetable.separation import METHODS
from jaxmort.messages import InputError, note, unknown
from jaxmort.numerics.arrays import namespace
from jaxmort.numerics.status import Status
from jaxmort.runtime.program import map_items

SOURCES = ("observed", "pooled", "kannisto")
YOUNGEST_POOLED_AGE = 80
YOUNGEST_EXTINCT_COHORT = 100
"""A cohort's rates that stop before this age are taken to be not yet observed, not to have died out."""
ENOUGH_DEATHS = 5
WIDEST_ERROR = 10 / 1.959963984540054
"""The standard error, in years, at which a 95% interval is 20 years wide: too wide for the UK's tools."""
_SLIGHT_ERROR = 0.1
_YOUNGEST_SOUND_OPEN_AGE = 70
"""From a lower age, 1 / m says more of the population's age structure than of its mortality."""


class TableRates(NamedTuple):
    """Rates, NaN where they are missing, and for each the position of its origin in `SOURCES`.

    `caution` is the status of a table that should not be trusted, and otherwise 0.
    """

    rates: Cells
    source: Int[np.ndarray, "population sex year age"]
    caution: Int[np.ndarray, "population sex year"]


def table_rates(data: Mortality, method: str = "constant") -> TableRates:
    """The rates from which the life tables of `data` are made, with a note for each rule that was used."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    rates, source = data.rates.copy(), np.zeros(data.rates.shape, np.int8)
    if method == "hmd" and not data.cohort and data.ages[-1] >= old_age.FIRST_AGE:
        _smooth(data, rates, source)
    counted = source[..., -1:] == SOURCES.index("observed")
    rates, pooled, few = closed(data, rates, counted=counted, only_if_empty=method == "chiang")
    source[pooled] = SOURCES.index("pooled")
    if pooled.any():
        note(
            f"In {pooled[..., -1].sum():,} of {present_tables(data).sum():,} life tables the oldest ages "
            "lack deaths or exposure, and are pooled from the last age that has enough "
            f"({data.ages[pooled.any(axis=(0, 1, 2))][0]} at the lowest)."
        )
    note_truncation(data)
    caution = np.select([small_populations(data), few], [Status.SMALL_POPULATION, Status.FEW_DEATHS])
    return TableRates(rates, source, caution)


def either(caution: Int[np.ndarray, "item table"]) -> Int[np.ndarray, " item"]:
    """The caution for a figure that rests on several tables."""
    small = (caution == Status.SMALL_POPULATION).any(axis=1)
    return np.where(small, Status.SMALL_POPULATION, caution.max(axis=1))


def closed(
    data: Mortality, rates: Cells, *, counted: Any = True, only_if_empty: bool = False
) -> tuple[Cells, Bool[Any, "population sex year age"], Bool[Any, "population sex year"]]:
    """Lower the open age until the group has exposure and enough deaths. For NumPy's arrays or JAX's.

    All ages from there on get the pooled rate, which gives the same life expectancy as one open group.
    Beside the rates come the cells that were pooled, and the tables in which even that is unsound.

    Args:
        counted: whether the last rate comes from its own counts, and not from a curve.
    """
    xp, position = namespace(rates), np.arange(len(data.ages))
    missing = xp.isnan(rates)
    unknowable = missing & (data.ages < (YOUNGEST_EXTINCT_COHORT if data.cohort else YOUNGEST_POOLED_AGE))
    if data.exposures is not None:
        unknowable &= ~((data.exposures == 0) & (data.ages >= YOUNGEST_POOLED_AGE))
    first_missing = xp.where(missing.any(axis=-1), missing.argmax(axis=-1), len(position))[..., None]
    possible = (position < first_missing) & (rates > 0)
    pooled, error, enough = _open_groups(data, rates, counted)
    sound = possible & (enough | only_if_empty)
    start = xp.where(sound.any(axis=-1), xp.max(sound * position, axis=-1), possible.argmax(axis=-1))
    needed = missing.any(axis=-1) | (data.is_open & (start < position[-1]))
    if data.cohort:  # Ages beyond a cohort's extinction may lie in the future.
        unknowable &= position == first_missing
    needed &= ~unknowable.any(axis=-1) & possible.any(axis=-1)
    oldest = (position >= start[..., None]) & needed[..., None]
    pooled, error = (xp.take_along_axis(x, start[..., None], axis=-1) for x in (pooled, error))
    low = needed & (xp.asarray(data.ages)[start] < _YOUNGEST_SOUND_OPEN_AGE)
    unsound = low | (error[..., 0] > WIDEST_ERROR) | (data.is_open & ~sound.any(axis=-1))
    return xp.where(oldest, pooled, rates), oldest, unsound


def _open_groups(
    data: Mortality, rates: Cells, counted: Any
) -> tuple[Cells, Cells, Bool[Any, "population sex year age"]]:
    """If the open group began at each age: its rate, its part of e's standard error, and whether it will do.

    A few deaths will do if they leave the group's own 1 / m and the first age's expectancy in little doubt.
    """
    xp = namespace(rates)
    if data.deaths is None or data.exposures is None:
        return rates, xp.zeros(rates.shape), xp.ones(rates.shape, bool)
    deaths, exposures = (
        xp.cumsum(xp.where(xp.isnan(data.rates), 0, cells)[..., ::-1], axis=-1)[..., ::-1]
        for cells in (data.deaths, data.exposures)
    )
    hazards = rates[..., :-1] * data.widths[:-1]
    survivors = xp.exp(-xp.cumsum(xp.insert(hazards, 0, 0, axis=-1), axis=-1))
    with np.errstate(divide="ignore", invalid="ignore"):
        own = xp.where(data.is_open & counted, exposures / deaths**1.5, 0)
        error = survivors * own
    enough = (deaths >= ENOUGH_DEATHS) | ((own <= WIDEST_ERROR) & (error <= _SLIGHT_ERROR))
    return deaths / xp.where(exposures > 0, exposures, 1), error, enough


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
    # The sexes share the age from which the curve is used. Other groups each have their own.
    together = (-1, 1 if data.has_groups else len(data.sexes), len(ages))
    fitted, used, status = map_items(
        lambda d, e: old_age.smooth_old_ages(ages, d, e),
        deaths.reshape(together),
        exposures.reshape(together),
    )
    fitted, status = fitted.reshape(deaths.shape), status.reshape(deaths.shape[:2])
    used = used.reshape(len(deaths), -1, len(ages))
    if set(data.sexes) == {"female", "male", "total"}:
        female, male, total = (data.sexes.index(sex) for sex in ("female", "male", "total"))
        share = map_items(
            lambda f, m: old_age.female_share(ages, f, m), exposures[:, female], exposures[:, male]
        )
        mixed = share * fitted[:, female] + (1 - share) * fitted[:, male]
        fitted[:, total] = np.where(np.isnan(mixed), fitted[:, total], mixed)
    few = np.nansum(deaths[..., ~wide], axis=-1) < ENOUGH_DEATHS
    item, sex, age = np.nonzero(used & ~np.isnan(fitted) & ~wide & ~few[..., None])
    cells = (population[item], sex, year[item], np.flatnonzero(old)[age])
    rates[cells], source[cells] = fitted[item, sex, age], SOURCES.index("kannisto")
    if failed := np.count_nonzero(((status != 0) | few) & present_tables(data)[population, :, year]):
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

    labels: dict[str, Any] = {"years": data.years - data.ages[0], "cohort": True, "ax": None}
    if data.deaths is None or data.exposures is None:
        return replace(data, rates=diagonals(data.rates), **labels)
    kept = {
        name: getattr(data, name)
        for name in ("populations", "sexes", "real_sexes", "ages", "widths", "period", "spans")
    }
    return Mortality.from_counts(
        deaths=diagonals(data.deaths), exposures=diagonals(data.exposures), **kept, **labels
    )
