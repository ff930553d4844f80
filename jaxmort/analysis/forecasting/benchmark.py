"""The group of populations that a country-coherent model follows. For NumPy's arrays or JAX's."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.forecasting.preparation import Prepared, window_years
from jaxmort.messages import note, runs
from jaxmort.models import stand_ins
from jaxmort.models.window import Window
from jaxmort.numerics.arrays import for_some, known, namespace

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
    if known(unlinked) is not None and unlinked.any():
        years = runs(pool.years[unlinked])
        note(f"The benchmark may jump in {years}: none of its members has the period before as well.")
    if prepared.deaths is None:
        return pool
    return pool._replace(unweighted=_linked(prepared._replace(deaths=None, exposures=None))[0])


def _linked(prepared: Prepared) -> tuple[Pool, Bool[Any, " year"]]:
    """The pool, and the years that no member links to the one before."""
    data, xp = prepared.data, namespace(prepared.log_rates)
    member = data.present & ~xp.isnan(prepared.log_rates).any(axis=(1, 3))
    rates = xp.exp(xp.where(member[:, None, :, None], prepared.log_rates, 0))
    cells = rates, prepared.deaths, prepared.exposures
    log_rates, deaths, exposures = _together(data.ages, member.T, *cells)
    kept, time = member.any(axis=0), np.arange(len(data.years))
    before = xp.where((time[None] < time[:, None]) & kept[None], time[None], -1).max(axis=1)
    both = member & member[:, before] & (before >= 0)

    def jump(members: Bool[Any, "year population"], *years: Int[Any, " year"]) -> ByYear:
        def of_the_others(t: Any) -> ByYear:
            return log_rates[t] - _together(data.ages, members, *jax.tree.map(lambda x: x[:, :, t], cells))[0]

        return of_the_others(years[0]) - of_the_others(years[1])

    changed = both.any(axis=0) & (member != member[:, before]).any(axis=0)
    jumps = for_some(changed, jump, both.T, time, before, otherwise=xp.zeros_like(log_rates))
    unlinked = kept & (before >= 0) & ~both.any(axis=0)
    pool = Pool(data.years, member.sum(axis=0), log_rates, deaths, exposures, xp.cumsum(jumps, axis=0))
    return pool._replace(deaths=None, exposures=None) if prepared.deaths is None else pool, unlinked


def benchmark_windows(
    pool: Pool, windows: Window, last: Int[np.ndarray, " item"]
) -> tuple[Window, Int[np.ndarray, "item year"]]:
    """The pool over each window's periods, and its number of members in each.

    It is the pool as it stands at the jump-off, chain-linked backwards from there. The window's own
    `benchmark` is the unweighted pool, if that is another.
    """
    xp, present = namespace(pool.log_rates, windows.present), windows.present
    years = window_years(last, present.shape[-1], windows.grid.period)
    position = np.searchsorted(pool.years, years).clip(max=len(pool.years) - 1)
    members = xp.where(present & (pool.years[position] == years), pool.members[position], 0)
    shift = pool.jumps[position[:, -1:]] - pool.jumps[position]

    def cut(cells: Float[np.ndarray, "item year sex age"]) -> Float[np.ndarray, "item sex year age"]:
        return xp.where(members[..., None, None] > 0, cells, 0).swapaxes(1, 2)

    deaths = None if pool.deaths is None else cut(pool.deaths[position] * xp.exp(shift))
    exposures = None if pool.exposures is None else cut(pool.exposures[position])
    unweighted = None if pool.unweighted is None else benchmark_windows(pool.unweighted, windows, last)[0]
    log_rates = cut(pool.log_rates[position] + shift)
    return Window(log_rates, deaths, exposures, present, windows.grid, unweighted), members  # type: ignore[arg-type]


def _together(
    ages: Any, members: Bool[Any, "year population"], rates: Any, deaths: Any, exposures: Any
) -> tuple[ByYear, ByYear, ByYear]:
    """The log rates, deaths and exposures of each year's members, from cells by population."""
    xp, count = namespace(rates), members.sum(axis=1)[:, None, None]

    def total(cells: Any) -> ByYear:
        return xp.einsum("tp,pstx->tsx", members.astype(cells.dtype), cells)

    mean = xp.where(count > 0, total(rates) / xp.maximum(count, 1), 1)
    if deaths is None:
        return xp.log(mean), xp.zeros_like(mean), xp.zeros_like(mean)
    dead, exposed = total(deaths), total(exposures)
    # Where even the pool has an empty cell, the members' stand-ins serve, and they keep its deaths.
    empty = stand_ins.in_band_with((dead == 0) & (exposed > 0), ages)
    counted = xp.where(empty, total(rates * exposures), dead)
    return xp.log(xp.where(exposed > 0, counted / xp.where(exposed > 0, exposed, 1), mean)), dead, exposed
