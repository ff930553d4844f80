"""From data to the windows that models fit. A window holds nothing from after its jump-off."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.observed.table_rates import table_rates
from jaxmort.checks import whole_number
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.laws import old_age
from jaxmort.laws.fit import fit_one
from jaxmort.laws.parametric import Kannisto
from jaxmort.messages import Note, runs
from jaxmort.models import stand_ins
from jaxmort.models.window import Grid, Window
from jaxmort.numerics.status import Status
from jaxmort.runtime.program import map_items

PADDED_TO = 32
SMOOTHED_FROM, OLDEST_UNSMOOTHED = 95, 100


class Prepared(NamedTuple):
    """Cells that a model can take. Each year's come from it and earlier ones, so no window sees ahead.

    Attributes:
        log_rates: NaN where a cell is missing and has no stand-in.
        stand_in: the cells that are smoothed, or whose own rate has no logarithm.
        from_curve: those of them that have their year's Kannisto rate.
    """

    data: Mortality
    log_rates: Cells
    deaths: Cells | None
    exposures: Cells | None
    stand_in: Bool[np.ndarray, "population sex year age"]
    from_curve: Bool[np.ndarray, "population sex year age"]


def prepare(data: Mortality, smooth_from: int | str | None = "auto") -> Prepared:
    """Give every cell a logarithm.

    From age `smooth_from` on, each year's Kannisto curve replaces the data, deaths included. `"auto"` is
    95 for data with groups that start above age 100, and otherwise no smoothing. A missing rate from age 80
    takes that curve too. Cells with no deaths get `stand_ins.positive_rates`, and keep their counts.
    """
    if smooth_from == "auto":
        smooth_from = SMOOTHED_FROM if data.ages[-1] > OLDEST_UNSMOOTHED and data.ages[0] <= 85 else None
    elif smooth_from is not None:
        smooth_from = whole_number("smooth_from, an age,", smooth_from, old_age.FIRST_AGE)
    present = data.present[:, None, :, None]
    lacking, missing = ~(data.rates > 0) & present, _missing(data)
    smoothed = data.ages >= (smooth_from or np.inf)
    elderly = data.ages >= old_age.FIRST_AGE
    old = (smoothed | missing) & elderly & present
    curves = _kannisto(data, old.any(axis=-1))
    old &= curves > 0
    # Where the old are too few for a curve, their missing rates are taken to be those of nobody.
    missing &= ~(elderly & (elderly & ~np.isnan(data.rates)).any(axis=-1, keepdims=True))
    rates = np.where(old, np.nan, data.rates)
    if (rows := (lacking & ~old & ~missing).any(axis=(2, 3))).any():
        exposures = None if data.exposures is None else np.nan_to_num(data.exposures[rows])
        rates[rows] = stand_ins.positive_rates(rates[rows], exposures, grid_of(data), data.years)
    rates = np.where(old, curves, np.where(missing | ~present, np.nan, rates))
    prepared = Prepared(data, np.log(rates), None, None, (old | lacking) & ~np.isnan(rates), old)
    if data.deaths is None or data.exposures is None:
        return prepared
    deaths, exposures = (np.where(np.isnan(data.rates), 0, cells) for cells in (data.deaths, data.exposures))
    exposures = np.where(old & smoothed & (deaths > 0), np.maximum(exposures, 1), exposures)
    return prepared._replace(deaths=np.where(old & smoothed, rates * exposures, deaths), exposures=exposures)


def windows(
    prepared: Prepared,
    populations: Int[np.ndarray, " item"],
    first: Int[np.ndarray, " item"],
    last: Int[np.ndarray, " item"],
    *,
    length: int | None = None,
) -> tuple[Window, Int[np.ndarray, " item"]]:
    """A window for each population's position, first year and jump-off year, and the status of each.

    They have room for `length` periods, by default the longest one's. A window that lacks its jump-off, or
    has a cell with no stand-in, is NO_DATA. If a window has an empty cell, its jump-off is scaled to the life
    table's life expectancy, which stand-ins and smoothing move when deaths are few.
    """
    data = prepared.data
    length = max(length or 0, int((last - first).max()) // data.period + 1)
    years = window_years(last, -(-length // PADDED_TO) * PADDED_TO, data.period)
    position = np.searchsorted(data.years, years).clip(max=len(data.years) - 1)
    rows = populations[:, None]
    present = (data.years[position] == years) & (years >= first[:, None]) & data.present[rows, position]

    def cut(cells: Cells) -> Float[np.ndarray, "item sex year age"]:
        return np.where(present[:, None, :, None], cells[rows, :, position].swapaxes(1, 2).copy(), 0)

    log_rates, deaths, exposures = jax.tree.map(
        cut, (prepared.log_rates, prepared.deaths, prepared.exposures)
    )
    missing = np.isnan(log_rates)
    status = np.where(missing.any(axis=(1, 2, 3)) | ~present[:, -1], Status.NO_DATA, Status.OK)
    grid, empty = (
        grid_of(data),
        np.any(~(data.rates > 0)[rows, :, position] & present[..., None, None], (1, 2)),
    )
    if (wanted := empty.any(axis=1) & (status == Status.OK)).any():
        with warnings.catch_warnings(action="ignore", category=Note):
            jump_offs = data.select(years=np.unique(last[wanted]))
            observed = table_rates(jump_offs).rates
        observed = observed[populations[wanted], :, np.searchsorted(jump_offs.years, last[wanted])]
        log_rates[wanted, :, -1] += stand_ins.to_expectancies(
            np.exp(log_rates[wanted, :, -1]), observed, grid
        )
    sparse = empty[:, data.ages < stand_ins.BANDS[0]].any(axis=1)
    return Window(np.where(missing, 0, log_rates), deaths, exposures, present, grid, sparse=sparse), status  # type: ignore[arg-type]


def grid_of(data: Mortality) -> Grid:
    """The labels that the data's windows share."""
    return Grid(data.sexes, tuple(data.ages.tolist()), tuple(data.widths.tolist()), data.period)


def window_years(last: Int[np.ndarray, " item"], length: int, period: int) -> Int[np.ndarray, "item year"]:
    """The year in which each period of a padded window starts."""
    return last[:, None] - period * np.arange(length)[::-1]


def _missing(data: Mortality) -> Bool[np.ndarray, "population sex year age"]:
    """A cell that is known to hold nobody is not missing, unless its sex has nobody at all in that year."""
    if data.deaths is None or data.exposures is None:
        return np.isnan(data.rates)
    nobody = (data.exposures == 0) & ~(data.deaths > 0) & ~(data.rates > 0)
    return np.where(nobody, ~(data.exposures > 0).any(axis=-1, keepdims=True), np.isnan(data.rates))


def _kannisto(data: Mortality, wanted: Bool[np.ndarray, "population sex year"]) -> Cells:
    """The curves of the wanted years, fitted to the closed groups from age 80; NaN where there is none.

    As in the life tables, none falls with age, or the last survivors of a small population would live on.
    """
    curves = np.full(data.rates.shape, np.nan)
    old = data.ages >= old_age.FIRST_AGE
    closed = np.isfinite(data.widths[old])
    if not wanted.any() or closed.sum() < 2:
        return curves
    x = data.ages[old] + np.where(closed, data.widths[old], data.widths[old][-2]) / 2
    observed = np.where(closed, (data.rates if data.deaths is None else data.deaths)[wanted][:, old], np.nan)
    exposures = None if data.exposures is None else data.exposures[wanted][:, old]
    ages = np.broadcast_to(x, observed.shape)
    fitted = np.full((len(observed), len(old)), np.nan)
    fitted[:, old] = map_items(
        lambda x, d, e: fit_one(Kannisto, x, d, e, rising=True).schedule.hazard(x), ages, observed, exposures
    )
    curves[wanted] = fitted
    return curves


def missing_cells(prepared: Prepared, population: int, first: int, last: int) -> list[str]:
    """For each sex, which cells of a window are missing and have no stand-in."""
    data = prepared.data
    inside = data.present[population] & (data.years >= first) & (data.years <= last)
    return [
        f"{data.populations[population]} {sex} (years {runs(data.years[cells.any(axis=1)], data.period)}; "
        f"ages {runs(data.ages[cells.any(axis=0)])})"
        for sex, cells in zip(
            data.sexes, np.isnan(prepared.log_rates[population]) & inside[:, None], strict=True
        )
        if cells.any()
    ]
