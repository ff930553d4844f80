"""The group of populations that a country-coherent model follows."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.forecasting.preparation import Prepared, window_years
from jaxmort.messages import note, runs
from jaxmort.models import stand_ins
from jaxmort.models.window import Window

ByYear = Float[np.ndarray, "year sex age"]


class Pool(NamedTuple):
    """Each year's members taken together. A year's values come from that year and earlier ones alone.

    Attributes:
        members: how many populations have the year, with no cell missing.
        jumps: the sum, up to each year, of the changes in the log rates that are due to membership alone.
        unweighted: where counts are added, the pool in which each member's rates count alike.
    """

    years: Int[np.ndarray, " year"]
    members: Int[np.ndarray, " year"]
    log_rates: ByYear
    deaths: ByYear | None
    exposures: ByYear | None
    jumps: ByYear
    unweighted: "Pool | None" = None


def pooled(prepared: Prepared) -> Pool:
    """Add the populations' counts or, without counts, average their rates.

    Where the members change, the change in the rates is measured on those that have both years.
    """
    pool, unlinked = _linked(prepared)
    if unlinked:
        note(
            f"The benchmark may jump in {runs(unlinked)}: none of its members has the period before as well."
        )
    if prepared.deaths is None:
        return pool
    return pool._replace(unweighted=_linked(prepared._replace(deaths=None, exposures=None))[0])


def _linked(prepared: Prepared) -> tuple[Pool, list[int]]:
    """The pool, and the years that no member links to the one before."""
    data = prepared.data
    member = data.present & ~np.isnan(prepared.log_rates).any(axis=(1, 3))
    kept = np.flatnonzero(member.any(axis=0)).tolist()
    log_rates = np.zeros((len(data.years), len(data.sexes), len(data.ages)))
    deaths, exposures, jumps, unlinked = *(np.zeros_like(log_rates) for _ in range(3)), []
    for t in kept:
        log_rates[t], deaths[t], exposures[t] = _together(prepared, member[:, t], t)
    for before, t in pairwise(kept):
        both = member[:, before] & member[:, t]
        if not both.any():
            unlinked.append(data.years[t])
        elif (member[:, before] != member[:, t]).any():
            change = _together(prepared, both, t)[0] - _together(prepared, both, before)[0]
            jumps[t] = log_rates[t] - log_rates[before] - change
    pool = Pool(data.years, member.sum(axis=0), log_rates, deaths, exposures, np.cumsum(jumps, axis=0))
    return pool._replace(deaths=None, exposures=None) if prepared.deaths is None else pool, unlinked


def benchmark_windows(
    pool: Pool, windows: Window, last: Int[np.ndarray, " item"]
) -> tuple[Window, Int[np.ndarray, "item year"]]:
    """The pool over each window's periods, and its number of members in each.

    It is the pool as it stands at the jump-off, chain-linked backwards from there. The window's own
    `benchmark` is the unweighted pool, if that is another.
    """
    present = np.asarray(windows.present)
    years = window_years(last, present.shape[-1], windows.grid.period)
    position = np.searchsorted(pool.years, years).clip(max=len(pool.years) - 1)
    members = np.where(present & (pool.years[position] == years), pool.members[position], 0)
    shift = pool.jumps[position[:, -1:]] - pool.jumps[position]

    def cut(cells: Float[np.ndarray, "item year sex age"]) -> Float[np.ndarray, "item sex year age"]:
        return np.where(members[..., None, None] > 0, cells, 0).swapaxes(1, 2)

    deaths = None if pool.deaths is None else cut(pool.deaths[position] * np.exp(shift))
    exposures = None if pool.exposures is None else cut(pool.exposures[position])
    unweighted = None if pool.unweighted is None else benchmark_windows(pool.unweighted, windows, last)[0]
    log_rates = cut(pool.log_rates[position] + shift)
    return Window(log_rates, deaths, exposures, present, windows.grid, unweighted), members  # type: ignore[arg-type]


def _together(
    prepared: Prepared, members: Bool[np.ndarray, " population"], year: int
) -> tuple[Float[np.ndarray, "sex age"], ...]:
    """The log rates, deaths and exposures of these members in one year."""
    rates = np.exp(prepared.log_rates[members, :, year])
    mean = rates.mean(axis=0)
    if prepared.deaths is None or prepared.exposures is None:
        return np.log(mean), np.zeros_like(mean), np.zeros_like(mean)
    deaths, exposures = (x[members, :, year].sum(axis=0) for x in (prepared.deaths, prepared.exposures))
    # Where even the pool has an empty cell, the members' stand-ins serve, and they keep its deaths.
    empty = stand_ins.in_band_with((deaths == 0) & (exposures > 0), prepared.data.ages)
    counted = np.where(empty, np.sum(rates * prepared.exposures[members, :, year], axis=0), deaths)
    return np.log(np.divide(counted, exposures, out=mean, where=exposures > 0)), deaths, exposures
