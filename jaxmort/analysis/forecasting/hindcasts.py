"""Forecasts from past jump-offs, beside what then happened: what back-tests and calibration share."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmort.analysis.forecasting import doubts
from jaxmort.analysis.forecasting.estimation import Items, Source, rows_of
from jaxmort.analysis.forecasting.measure import Measure, with_gap
from jaxmort.analysis.forecasting.preparation import window_years
from jaxmort.analysis.forecasting.simulation import Simulation
from jaxmort.analysis.observed.table_rates import table_rates
from jaxmort.checks import whole_periods
from jaxmort.data.mortality import Mortality
from jaxmort.messages import Note
from jaxmort.models.e0_protocol import ExpectancyModel, History, Prediction, Settings
from jaxmort.models.protocol import Model
from jaxmort.models.registry import name_of
from jaxmort.models.stand_ins import expectancy, implied_exposures
from jaxmort.numerics.status import Status
from jaxmort.runtime.program import map_items

CELLS_AT_ONCE = 2**21
"""The cells of the windows that are fitted together, which bounds the memory of a large grid."""
OLD_AGE = 65


class Design(NamedTuple):
    """Models are fitted to `fitting`, in windows of so many years or of all, and are scored on `data`."""

    data: Mortality
    fitting: Mortality
    measure: Measure
    window: int | None
    smooth_from: int | str | None
    benchmark: Mortality | None

    def items(self, jump_offs: Int[np.ndarray, " jump_off"]) -> Items:
        """Every population with every jump-off."""
        data, count = self.fitting, len(self.fitting.populations)
        populations, last = np.repeat(np.arange(count), len(jump_offs)), np.tile(jump_offs, count)
        first = np.minimum(data.years[data.present.argmax(axis=1)][populations], last)
        if self.window is not None:
            periods = whole_periods("window", self.window, data.period, 1, 9999)
            first = np.maximum(first, last - (periods - 1) * data.period)
        return Items(populations, first, last)


class Outcome(NamedTuple):
    """A model's forecasts from the jump-off on, and the `actual` values, which are NaN where there are none.

    `by_age` holds the errors of life expectancy at 65, and the mean absolute errors of the log rates.
    """

    predicted: Prediction
    actual: Float[np.ndarray, "item series step"]
    by_age: Float[np.ndarray, "item 2 series step"]


class Hindcasts:
    """The windows of a design, ready for any models. `said` gathers what there is to say of them."""

    def __init__(self, design: Design, items: Items, settings: Settings) -> None:
        self._design, self._items, self._settings = design, items, settings
        self.said = defaultdict[str, list[str]](list)
        first, last = items.first.min(), items.last.max()
        self.source = Source(_between(design.fitting, first, last), design.smooth_from, design.benchmark)
        self._years = items.last[:, None] + design.data.period * np.arange(settings.steps + 1)
        self._later = _Observed(design, items.last.min(), self._years.max())

    def of(
        self,
        model: Model | ExpectancyModel,
        advance: Callable[[int], None] = lambda count: None,
        *,
        by_age: bool = False,
    ) -> Outcome:
        """The forecasts from every window. A model of life expectancy alone has no errors by age."""
        items, data = self._items, self._design.data
        actual = self._later.expectancies(items.populations, self._years)
        central, lower, upper = np.full((3, *actual.shape), np.nan)
        wide, errors = np.full((2, len(actual), 2, *actual.shape[1:]), np.nan)
        whole = Prediction(central, lower, upper, np.zeros(len(actual), int), wide)
        pieces = (
            self._of_rates(model, errors if by_age else None)
            if isinstance(model, Model)
            else self._of_e0(model)
        )
        for rows, piece in pieces:
            for column, values in zip(whole, piece, strict=True):
                column[rows] = np.nan if values is None else values  # type: ignore[index]
            advance(len(rows))
        for text, where in doubts.of_forecasts(self._design.measure, central, upper).items():
            doubted = np.transpose(items)[where & (whole.status == 0)]
            self.said[f"in {name_of(model)}, {text}"] += [
                f"{data.populations[p]} {a}-{b}" for p, a, b in doubted
            ]
        return Outcome(whole, actual, errors)

    def _of_rates(self, model: Model, errors: np.ndarray | None) -> Iterator[tuple[np.ndarray, Any]]:
        items, settings, data, measure = self._items, self._settings, self.source.data, self._design.measure
        length = int((items.last - items.first).max()) // data.period + 1
        size = max(CELLS_AT_ONCE // (length * len(data.sexes) * len(data.ages)), 1)
        for rows in np.array_split(np.arange(len(items.last)), -(-len(items.last) // size)):
            fitted = self.source.fit(model, rows_of(items, rows), length)
            for text, places in fitted.problems.items():
                self.said[text] += places
            for text, places in fitted.remarks.items():
                self.said[text if text in doubts.OF_ANY_MODEL else f"in {name_of(model)}, {text}"] += places
            ok = fitted.status == Status.OK
            yield rows[~ok], (None, None, None, fitted.status[~ok], None)
            if fitted.estimate is None or not ok.any():
                continue
            rows, estimate = rows[ok], rows_of(fitted.estimate, ok)
            names = [data.populations[p] for p in items.populations[rows]]
            yield rows, Simulation(model, estimate, names, settings, measure).predict(wide=True)
            if errors is not None:
                rates = Simulation(
                    model, estimate, names, settings._replace(paths=0), Measure(measure.grid)
                ).central
                errors[rows] = self._later.errors(rates, items.populations[rows], self._years[rows])

    def _of_e0(self, model: ExpectancyModel) -> Iterator[tuple[np.ndarray, Any]]:
        items, data = self._items, self._design.data
        earlier = _Observed(self._design, items.first.min(), items.last.max())
        for last in np.unique(items.last):
            rows = np.flatnonzero(items.last == last)
            length = (last - items.first[rows].min()) // data.period + 1
            (years,) = window_years(np.array([last]), length, data.period)
            values = earlier.expectancies(items.populations[rows], years[None])[:, : len(data.sexes)]
            values = np.where(np.isin(years, self.source.data.years), values, np.nan)
            age = int(data.ages[self._design.measure.start])
            yield (
                rows,
                model.predict(
                    History(data.populations, data.roles, years, data.period, age, values), self._settings
                ),
            )


class _Observed:
    """The life tables of the years from `first` to `last`, as `gaps` has them."""

    def __init__(self, design: Design, first: int, last: int) -> None:
        self._data, self._measure = _between(design.data, first, last), design.measure
        self._rates = table_rates(self._data, design.measure.method).rates
        with np.errstate(divide="ignore"):
            rows = np.log(self._rates).swapaxes(1, 2)
        found = map_items(design.measure.__call__, rows.reshape(-1, rows.shape[2], 1, rows.shape[3]))
        values = found.reshape(rows.shape[:3]).swapaxes(1, 2)
        self._values = with_gap(np.where(np.isfinite(values), values, np.nan), self._data.roles)

    def expectancies(
        self, populations: np.ndarray, years: np.ndarray
    ) -> Float[np.ndarray, "item series year"]:
        return self._of_items(self._values, populations, years)

    def errors(
        self, rates: np.ndarray, populations: np.ndarray, years: np.ndarray
    ) -> Float[np.ndarray, "item 2 series year"]:
        """Those of `Outcome.by_age`. Log rates are weighted by deaths, and the gap has none."""
        data, grid = self._data, self._measure.grid
        closed, raw = (self._of_items(x, populations, years) for x in (self._rates, data.rates))
        old = np.full(raw.shape[:3], np.nan)
        if OLD_AGE in grid.ages:
            old = np.subtract(*(expectancy(x, grid, grid.ages.index(OLD_AGE)) for x in (rates, closed)))
        raw = np.nan_to_num(raw)
        if data.exposures is None:
            exposures = implied_exposures(raw, grid)
        else:
            exposures = np.nan_to_num(self._of_items(data.exposures, populations, years))
        with np.errstate(divide="ignore", invalid="ignore"):
            # `naive` carries a rate of 0 forward, which counts as half a death.
            apart = np.abs(np.log(np.where(rates > 0, rates, 0.5 / exposures) / raw))
            logs = np.sum(raw * exposures * apart, axis=-1, where=raw > 0) / np.sum(raw * exposures, axis=-1)
        old, logs = with_gap(old, data.roles), with_gap(logs, data.roles)
        logs[:, len(data.sexes) :] = np.nan
        return np.stack([old, logs], axis=1)

    def _of_items(self, cells: np.ndarray, populations: np.ndarray, years: np.ndarray) -> np.ndarray:
        position = np.searchsorted(self._data.years, years).clip(max=len(self._data.years) - 1)
        values = cells[populations[:, None], :, position]
        values[np.broadcast_to(self._data.years[position] != years, values.shape[:2])] = np.nan
        return values.swapaxes(1, 2)


def _between(data: Mortality, first: int, last: int) -> Mortality:
    # That a population starts later is no news.
    with warnings.catch_warnings(action="ignore", category=Note):
        return data.select(years=range(first, int(last) + 1))
