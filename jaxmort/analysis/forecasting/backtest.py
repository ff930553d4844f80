"""Forecasts from past jump-offs, scored against what then happened."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.analysis.forecasting import doubts
from jaxmort.analysis.forecasting.estimation import (
    Items,
    Source,
    note_gaps,
    note_stand_ins,
    period_data,
    rows_of,
    sentences,
    sexes_for,
    specified,
)
from jaxmort.analysis.forecasting.forecast import checked_settings
from jaxmort.analysis.forecasting.measure import Measure, with_gap
from jaxmort.analysis.forecasting.preparation import window_years
from jaxmort.analysis.forecasting.scores import Observed, observed_in, scores, with_statuses
from jaxmort.analysis.forecasting.simulation import Simulation
from jaxmort.analysis.observed.table_rates import table_rates
from jaxmort.checks import whole_number, whole_periods
from jaxmort.data.mortality import Mortality
from jaxmort.messages import InputError, Note, listing, note, runs
from jaxmort.models.e0_protocol import ExpectancyModel, History, Prediction, Settings
from jaxmort.models.protocol import Model
from jaxmort.models.registry import name_of
from jaxmort.numerics.status import Status
from jaxmort.runtime.program import map_items
from jaxmort.runtime.progress import progress_bar

CELLS_AT_ONCE = 2**21
"""The cells of the windows that are fitted together, which bounds the memory of a large grid."""


def backtest(
    data: Mortality,
    models: Any,
    jump_offs: int | Iterable[int],
    horizon: int,
    *,
    years: Iterable[int] | None = None,
    window: int | None = None,
    jump_off: str = "fitted",
    paths: int = 1000,
    level: float = 80,
    seed: int = 0,
    errors: str = "normal",
    drift_uncertainty: bool = True,
    age: int | None = None,
    method: str = "constant",
    smooth_from: int | str | None = "auto",
    benchmark: Mortality | None = None,
    by_horizon: bool = False,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit each model to each population up to each jump-off, and score its forecast of life expectancy.

    One row a population, model, sex (or `gap`) and jump-off: population, model, sex, jump_off, mae, me,
    coverage, width, interval_score, periods, status. An error is the forecast less the observed value.
    `coverage` is the share of the observed values inside the intervals, and `interval_score` is Winkler's.
    All are means over the `periods` of the `horizon` (in years) that the population has.

    Args:
        models: one or more models, or their names.
        years: fit to these years only. Forecasts are scored on all that the data have.
        window: fit to this many years, the last being the jump-off; by default, to all up to it.
        by_horizon: a row for each period instead: population, model, sex, jump_off, horizon, year,
            observed, forecast, lower, upper, error, status.
        progress: whether to show a bar; by default, in a terminal or a notebook.
    The other options are those of `fit`, `Fit.forecast` and `Forecast.life_expectancy`.
    """
    data = period_data(data)
    chosen = [specified(model) for model in (models if isinstance(models, list | tuple) else [models])]
    named = {name_of(model): model for model in chosen}
    if not named:
        raise InputError("There is nothing to test: give at least one model.")
    settings = checked_settings(horizon, data.period, jump_off, paths, level, seed, errors, drift_uncertainty)
    of_rates = [model for model in chosen if isinstance(model, Model)]
    for model in chosen:
        data = sexes_for(model, data)
    fitting = data.select(years=years)
    items = _items(data, fitting, jump_offs, window)
    measure = Measure.expectancy(data, age, False, method)
    source = Source(_between(fitting, items.first.min(), items.last.max()), smooth_from, benchmark)
    for model in of_rates:
        source.check(model)
    since = items.last.min() if len(of_rates) == len(chosen) else items.first.min()
    observed = _observed(data, measure, since, items.last.max() + horizon)
    tables, said = [], defaultdict[str, list[str]](list)
    with progress_bar(len(named) * len(items.last), "Back-test", show=progress) as advance:
        for name, tested in named.items():
            if isinstance(tested, ExpectancyModel):
                pieces = _from_expectancies(tested, data, source.data, observed, items, settings, measure)
            else:
                pieces = _from_rates(tested, source, items, settings, measure, said)
            predicted = _gathered(pieces, (len(items.last), observed.shape[1], settings.steps + 1), advance)
            for text, where in doubts.of_forecasts(measure, predicted.central, predicted.upper).items():
                doubted = np.transpose(items)[where & (predicted.status == 0)]
                said[f"in {name}, {text}"] += [f"{data.populations[p]} {a}-{b}" for p, a, b in doubted]
            tables.append(scores(name, data, observed, items, predicted, settings, by_horizon))
    if len(named) == len(items.last) == 1 and predicted.status[0] and sentences(said):
        raise InputError(f"No back-test for {' '.join(sentences(said))}")
    for sentence in sentences(said):
        note(sentence)
    note_gaps(source.data)
    note_stand_ins(source.prepared, source.data.present)
    frame = pd.concat(tables, ignore_index=True).sort_values("place", kind="stable", ignore_index=True)
    return with_statuses(frame.drop(columns="place"))


def _items(data: Mortality, fitting: Mortality, jump_offs: Any, window: int | None) -> Items:
    """Every population with every jump-off."""
    given = list(jump_offs) if isinstance(jump_offs, Iterable) else [jump_offs]
    last = np.unique([whole_number("A jump-off year", year, 0, 9999) for year in given]).astype(int)
    if not last.size:
        raise InputError("There is nothing to test: give at least one jump-off year.")
    if (strangers := np.setdiff1d(last, fitting.years)).size:
        raise InputError(
            f"A jump-off must be among the years that are fitted, {runs(fitting.years, data.period)}, "
            f"but {listing(strangers)} is not."
        )
    if last[-1] >= data.years[-1]:
        raise InputError(
            f"The data end with {last[-1]}, so a forecast from it has no score. Jump off earlier."
        )
    populations, last = (
        np.repeat(np.arange(len(data.populations)), len(last)),
        np.tile(last, len(data.populations)),
    )
    first = np.minimum(fitting.years[fitting.present.argmax(axis=1)][populations], last)
    if window is not None:
        first = np.maximum(
            first, last - (whole_periods("window", window, data.period, 1, 9999) - 1) * data.period
        )
    return Items(populations, first, last)


def _between(data: Mortality, first: int, last: int) -> Mortality:
    with warnings.catch_warnings(
        action="ignore", category=Note
    ):  # That a population starts later is no news.
        return data.select(years=range(first, int(last) + 1))


def _observed(data: Mortality, measure: Measure, first: int, last: int) -> Observed:
    """Life expectancy as `gaps` gives it, from the year `first` to `last`; NaN in the others."""
    wanted = _between(data, first, last)
    with np.errstate(divide="ignore"):
        rows = np.log(table_rates(wanted, measure.method).rates).swapaxes(1, 2)
    found = map_items(measure.__call__, rows.reshape(-1, len(data.sexes), 1, len(data.ages))).reshape(
        rows.shape[:3]
    )
    values = np.full(data.rates.shape[:3], np.nan)
    values[..., np.searchsorted(data.years, wanted.years)] = found.swapaxes(1, 2)
    return with_gap(np.where(np.isfinite(values), values, np.nan), data.roles)


def _from_rates(
    model: Model,
    source: Source,
    items: Items,
    settings: Settings,
    measure: Measure,
    said: dict[str, list[str]],
) -> Iterator[tuple[np.ndarray, Any]]:
    data = source.data
    length = int((items.last - items.first).max()) // data.period + 1
    size = max(CELLS_AT_ONCE // (length * len(data.sexes) * len(data.ages)), 1)
    for rows in np.array_split(np.arange(len(items.last)), -(-len(items.last) // size)):
        fitted = source.fit(model, rows_of(items, rows), length)
        for text, places in fitted.problems.items():
            said[text] += places
        for text, places in fitted.remarks.items():
            said[f"in {name_of(model)}, {text}"] += places
        ok = fitted.status == Status.OK
        yield rows[~ok], Prediction(np.nan, np.nan, np.nan, fitted.status[~ok])  # type: ignore[arg-type]
        if fitted.estimate is not None and ok.any():
            names = [data.populations[p] for p in items.populations[rows[ok]]]
            yield (
                rows[ok],
                Simulation(model, rows_of(fitted.estimate, ok), names, settings, measure).predict(),
            )


def _from_expectancies(
    model: ExpectancyModel,
    data: Mortality,
    fitting: Mortality,
    observed: Observed,
    items: Items,
    settings: Settings,
    measure: Measure,
) -> Iterator[tuple[np.ndarray, Any]]:
    for last in np.unique(items.last):
        rows = np.flatnonzero(items.last == last)
        length = (last - items.first[rows].min()) // data.period + 1
        (years,) = window_years(np.array([last]), length, data.period)
        values = observed_in(data, observed, items.populations[rows], years[None])[:, : len(data.sexes)]
        values = np.where(np.isin(years, fitting.years), values, np.nan)
        age = int(data.ages[measure.start])
        yield (
            rows,
            model.predict(History(data.populations, data.sexes, years, data.period, age, values), settings),
        )


def _gathered(
    pieces: Iterator[tuple[np.ndarray, Any]], shape: tuple[int, ...], advance: Callable[[int], None]
) -> Prediction:
    whole = Prediction(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape[0], int))
    for rows, piece in pieces:
        for column, values in zip(whole, piece, strict=True):
            column[rows] = values
        advance(len(rows))
    return whole
