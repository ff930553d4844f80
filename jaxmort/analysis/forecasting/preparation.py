"""From data to the windows that models fit. A window holds nothing from after its jump-off.

`prepare` and `whole_windows` take NumPy's arrays, and then compile next to nothing, or traced ones.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.observed.table_rates import closed
from jaxmort.checks import whole_number
from jaxmort.data.mortality import Cells, Mortality
from jaxmort.data.unchecked import Unchecked
from jaxmort.laws import old_age
from jaxmort.laws.fit import fit_one
from jaxmort.laws.parametric import Kannisto
from jaxmort.messages import runs
from jaxmort.models import stand_ins
from jaxmort.models.window import Grid, Window
from jaxmort.numerics.arrays import for_some, namespace, unless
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
    xp, present = namespace(data.rates), data.present[:, None, :, None]
    lacking, missing, unknown = ~(data.rates > 0) & present, _missing(data), xp.isnan(data.rates)
    smoothed = data.ages >= (smooth_from or np.inf)
    elderly = data.ages >= old_age.FIRST_AGE
    old = (smoothed | missing) & elderly & present
    curves = _kannisto(data, old.any(axis=-1))
    old &= curves > 0
    # Where the old are too few for a curve, their missing rates are taken to be those of nobody.
    missing &= ~(elderly & (elderly & ~unknown).any(axis=-1, keepdims=True))

    def positive(rates: Cells, exposures: Cells | None) -> Cells:
        exposures = None if exposures is None else unless(xp.isnan(exposures), 0, exposures)
        return stand_ins.positive_rates(rates, exposures, grid_of(data), data.years)

    rates, rows = unless(old, np.nan, data.rates), (lacking & ~old & ~missing).any(axis=(2, 3))
    rates = for_some(rows, positive, rates, data.exposures, otherwise=rates)
    rates = unless(old, curves, unless(missing | ~present, np.nan, rates))
    prepared = Prepared(data, xp.log(rates), None, None, (old | lacking) & ~xp.isnan(rates), old)
    if data.deaths is None or data.exposures is None:
        return prepared
    deaths, exposures = (unless(unknown, 0, cells) for cells in (data.deaths, data.exposures))
    if smoothed.any():
        exposures = xp.where(old & smoothed & (deaths > 0), xp.maximum(exposures, 1), exposures)
        deaths = xp.where(old & smoothed, curves * exposures, deaths)
    return prepared._replace(deaths=deaths, exposures=exposures)


def windows(
    prepared: Prepared,
    populations: Int[np.ndarray, " item"],
    first: Int[np.ndarray, " item"],
    last: Int[np.ndarray, " item"],
    *,
    length: int | None = None,
) -> tuple[Window, Int[np.ndarray, " item"]]:
    """A window for each population's position, first year and jump-off year, and the status of each.

    They have room for `length` periods, by default the longest one's.
    """
    data = prepared.data
    length = max(length or 0, int((last - first).max()) // data.period + 1)
    years = window_years(last, -(-length // PADDED_TO) * PADDED_TO, data.period)
    position = np.searchsorted(data.years, years).clip(max=len(data.years) - 1)
    present = (data.years[position] == years) & (years >= first[:, None])
    present &= data.present[populations[:, None], position]

    def cut(cells: Any) -> Any:
        cells = in_years(cells, populations, position)
        cells.swapaxes(1, 2)[~present] = 0
        return cells

    cells = jax.tree.map(cut, (prepared.log_rates, prepared.deaths, prepared.exposures))
    empty = cut(~(data.rates > 0)).any(axis=(1, 2))
    return _finished(data, (populations, position[:, -1]), cells, present, empty)


def in_years(cells: Any, populations: Int[np.ndarray, " item"], years: Int[np.ndarray, "item year"]) -> Any:
    """A copy of the cells at these positions, with the axes (item, sex, year, age)."""
    _, sexes, length, ages = cells.shape
    series = populations[:, None] * sexes + np.arange(sexes)
    return cells.reshape(-1, ages).take(series[..., None] * length + years[:, None], axis=0)


def whole_windows(prepared: Prepared) -> tuple[Window, Int[Any, " population"]]:
    """As `windows`, for each population over all the years, which follow each other."""
    data, xp = prepared.data, namespace(prepared.log_rates)
    present, count = data.present[:, None, :, None], len(data.populations)
    log_rates, empty = (
        xp.where(present, prepared.log_rates, 0),
        (~(data.rates > 0) & present).any(axis=(1, 2)),
    )
    jump_offs = np.arange(count), np.full(count, len(data.years) - 1)
    return _finished(data, jump_offs, (log_rates, prepared.deaths, prepared.exposures), data.present, empty)


def _finished(
    data: Mortality,
    jump_offs: tuple[Any, Any],
    arrays: tuple[Any, ...],
    present: Any,
    empty: Bool[Any, "item age"],
) -> tuple[Window, Int[Any, " item"]]:
    """A window that lacks its jump-off, or has a cell with no stand-in, is NO_DATA.

    If a window has an `empty` cell, its jump-off is scaled to the life table's life expectancy, which
    stand-ins and smoothing move when deaths are few. `jump_offs` are positions of a population and a year.
    """
    (log_rates, deaths, exposures), grid = arrays, grid_of(data)
    xp = namespace(log_rates)
    missing = xp.isnan(log_rates)
    status = xp.where(missing.any(axis=(1, 2, 3)) | ~present[:, -1], Status.NO_DATA, Status.OK)

    def scaled(log_rates: Float[Any, "item sex age"], cells: dict[str, Any]) -> Float[Any, "item sex age"]:
        year = Unchecked(**(vars(data) | cells))
        observed = closed(year, year.rates)[0][:, :, 0]
        return log_rates + stand_ins.to_expectancies(xp.exp(log_rates), observed, grid)

    log_rates = unless(missing, 0, log_rates)
    cells = {name: getattr(data, name) for name in ("rates", "deaths", "exposures")}
    cells = jax.tree.map(lambda x: x[jump_offs[0], :, jump_offs[1], None], cells)
    last = log_rates[:, :, -1]
    last = for_some(empty.any(axis=1) & (status == Status.OK), scaled, last, cells, otherwise=last)
    if xp is np:
        log_rates[:, :, -1] = last  # Both callers hand over a copy.
    else:
        log_rates = log_rates.at[:, :, -1].set(last)
    sparse = (empty & (data.ages < stand_ins.BANDS[0])).any(axis=1)
    return Window(log_rates, deaths, exposures, present, grid, sparse=sparse), status


def grid_of(data: Mortality) -> Grid:
    """The labels that the data's windows share."""
    return Grid(data.roles, tuple(data.ages.tolist()), tuple(data.widths.tolist()), data.period)


def window_years(last: Int[np.ndarray, " item"], length: int, period: int) -> Int[np.ndarray, "item year"]:
    """The year in which each period of a padded window starts."""
    return last[:, None] - period * np.arange(length)[::-1]


def _missing(data: Mortality) -> Bool[np.ndarray, "population sex year age"]:
    """A cell that is known to hold nobody is not missing, unless its sex has nobody at all in that year."""
    xp = namespace(data.rates)
    if data.deaths is None or data.exposures is None:
        return xp.isnan(data.rates)
    nobody = (data.exposures == 0) & ~(data.deaths > 0) & ~(data.rates > 0)
    return unless(nobody, ~(data.exposures > 0).any(axis=-1, keepdims=True), xp.isnan(data.rates))


def _kannisto(data: Mortality, wanted: Bool[Any, "population sex year"]) -> Cells:
    """The curves of the wanted years, fitted to the closed groups from age 80; 0 where there is none.

    As in the life tables, none falls with age, or the last survivors of a small population would live on.
    """
    xp, first = namespace(data.rates), int(np.searchsorted(data.ages, old_age.FIRST_AGE))
    widths, none = data.widths[first:], xp.broadcast_to(xp.zeros((), data.rates.dtype), data.rates.shape)
    if (is_closed := np.isfinite(widths)).sum() < 2:
        return none
    x = data.ages[first:] + np.where(is_closed, widths, widths[-2]) / 2

    def fitted(observed: Cells, exposures: Cells | None) -> Cells:
        observed = xp.where(is_closed, observed, np.nan)
        items = xp.broadcast_to(x.astype(observed.dtype), observed.shape), observed, exposures
        curves = map_items(_curve, *items) if xp is np else jax.vmap(_curve)(*items)
        return xp.pad(xp.nan_to_num(curves), ((0, 0), (first, 0)))

    cells = data.rates if data.deaths is None else data.deaths, data.exposures
    return for_some(wanted, fitted, *jax.tree.map(lambda x: x[..., first:], cells), otherwise=none)


def _curve(x: Float[Any, " age"], observed: Float[Any, " age"], exposures: Any) -> Float[Any, " age"]:
    return fit_one(Kannisto, x, observed, exposures, rising=True).schedule.hazard(x)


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
