"""From data to the windows that models fit. A window holds nothing from after its jump-off."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.checks import whole_number
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.laws import old_age
from jaxmort.laws.fit import fit_one
from jaxmort.laws.parametric import Kannisto
from jaxmort.messages import runs
from jaxmort.models.window import Grid, Window
from jaxmort.numerics.status import Status
from jaxmort.runtime.program import map_items

PADDED_TO = 32
SMOOTHED_FROM, OLDEST_UNSMOOTHED = 95, 100


class Prepared(NamedTuple):
    """Cells that a model can take. Each year's come from that year's data alone, so no window sees ahead.

    `log_rates` is NaN where a cell is missing and has no stand-in. `stand_in` marks those that have one.
    """

    data: Mortality
    log_rates: Cells
    deaths: Cells | None
    exposures: Cells | None
    stand_in: Bool[np.ndarray, "population sex year age"]


def prepare(data: Mortality, smooth_from: int | str | None = "auto") -> Prepared:
    """Give every cell a logarithm.

    From age `smooth_from` on, each year's Kannisto curve replaces the data, counts included. `"auto"` is
    95 for data with groups that start above age 100, and otherwise no smoothing. Of the other cells with
    no logarithm, one from age 80 takes the Kannisto rate; a younger zero counts as half a death or,
    without counts, as half its year's lowest rate. Their counts stay as they are.
    """
    if smooth_from == "auto":
        smooth_from = SMOOTHED_FROM if data.ages[-1] > OLDEST_UNSMOOTHED and data.ages[0] <= 85 else None
    elif smooth_from is not None:
        smooth_from = whole_number("smooth_from, an age,", smooth_from, old_age.FIRST_AGE)
    lacking = ~(data.rates > 0) & data.present[:, None, :, None]
    smoothed = np.broadcast_to(data.ages >= (smooth_from or np.inf), lacking.shape)
    old = (smoothed | lacking) & (data.ages >= old_age.FIRST_AGE) & data.present[:, None, :, None]
    curves = _kannisto(data, old.any(axis=-1))
    old &= np.isfinite(curves)
    if data.exposures is None:
        halves = np.min(data.rates, axis=-1, keepdims=True, where=data.rates > 0, initial=np.inf) / 2
    else:
        halves = 0.5 / np.maximum(data.exposures, 0.5)
    rates = np.where(old, curves, np.where(data.rates == 0, halves, data.rates))
    log_rates = np.log(np.where(np.isfinite(rates), rates, np.nan))
    stand_in = (old | lacking) & ~np.isnan(log_rates)
    if data.deaths is None or data.exposures is None:
        return Prepared(data, log_rates, None, None, stand_in)
    deaths, exposures = (np.where(np.isnan(data.rates), 0, cells) for cells in (data.deaths, data.exposures))
    # An age that nobody reached still needs some weight, or it would have no parameters.
    exposures = np.where(old & smoothed, np.maximum(exposures, 1), exposures)
    return Prepared(data, log_rates, np.where(old & smoothed, rates * exposures, deaths), exposures, stand_in)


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
    has a cell with no stand-in, is NO_DATA.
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
    return Window(np.where(missing, 0, log_rates), deaths, exposures, present, grid_of(data)), status  # type: ignore[arg-type]


def grid_of(data: Mortality) -> Grid:
    """The labels that the data's windows share."""
    return Grid(data.sexes, tuple(data.ages.tolist()), tuple(data.widths.tolist()), data.period)


def window_years(last: Int[np.ndarray, " item"], length: int, period: int) -> Int[np.ndarray, "item year"]:
    """The year in which each period of a padded window starts."""
    return last[:, None] - period * np.arange(length)[::-1]


def _kannisto(data: Mortality, wanted: Bool[np.ndarray, "population sex year"]) -> Cells:
    """The curves of the wanted years, fitted to the closed groups from age 80; NaN where there is none."""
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
        lambda x, d, e: fit_one(Kannisto, x, d, e).schedule.hazard(x), ages, observed, exposures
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
