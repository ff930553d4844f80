"""Fan charts of forecasts, and the terms of fitted models."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmort.analysis.estimation import rows_of
from jaxmort.analysis.fit import Fit
from jaxmort.analysis.forecast import Forecast
from jaxmort.analysis.life_tables import age_position, life_tables
from jaxmort.data.mortality import Mortality
from jaxmort.messages import InputError, Note, listing, unknown
from jaxmort.models.registry import name_of
from jaxmort.numerics.status import MEANINGS, Status
from jaxmort.plots import style

VALUES = ("life_expectancy", "gap", "rate")
INNER_LEVEL = 50
_AXES = {"age": "Age (years)", "year": "Year", "cohort": "Year of birth"}
_MOST_COLUMNS, _PANEL = 5, (3.0, 2.5)


def plot_forecast(
    forecast: Forecast | Sequence[Forecast],
    value: str = "life_expectancy",
    *,
    population: str | None = None,
    age: int | None = None,
    method: str = "constant",
    ax: Axes | None = None,
) -> Figure:
    """A fan chart: the observed values, the central forecast and, if it has paths, its intervals.

    The bands are the forecast's own `level` and, within it, 50%.

    Args:
        forecast: one; or several to compare, over the first one's data and without their 50% bands.
        value: each sex's `"life_expectancy"` or death `"rate"` at `age`, or the `"gap"`.
        age: by default the first.
    """
    forecasts = list(forecast) if isinstance(forecast, list | tuple) else [forecast]
    if not forecasts or not all(isinstance(one, Forecast) for one in forecasts):
        raise InputError("Expected a forecast, from fit.forecast(...), or a list of forecasts.")
    if value not in VALUES:
        raise unknown("value", value, VALUES)
    name = _chosen(forecasts[0].data, population)
    forecasts = [of_population(one, name) for one in forecasts]
    data, several = forecasts[0].data, len(forecasts) > 1
    age = int(data.ages[age_position(data, age)])
    observed = _observed(data, value, age, method)
    fans = [[_forecast(x, value, age, method) for x in _by_level(one, not several)] for one in forecasts]

    ax = style.axes(ax)
    for series, points in observed.items():
        look = style.SEX_POINTS.get(series, {**style.SEX_POINTS["female"], "color": style.GREY})
        ax.plot(points, alpha=0.7, label="Observed" if series == "gap" else None, **look)
    for number, (one, fan) in enumerate(zip(forecasts, fans, strict=True)):
        for series in fan[0]:
            line = dict(style.series(number) if series == "gap" else style.SEX_LINES[series])
            words = [] if series == "gap" else [series.capitalize()]
            if several:
                line |= style.series(number)
                words.append(style.plain(name_of(one.model)))
            if several and series != "gap":
                line["linestyle"] = style.SEX_LINES[series]["linestyle"]
            draw_fan(ax, [bands[series] for bands in fan], ", ".join(words) or "Forecast", line)
    levels = {x.settings.level for one in forecasts for x in _by_level(one, not several) if x.settings.paths}
    if levels:
        label = " and ".join(f"{level:g}%" for level in sorted(levels)) + " intervals"
        ax.fill_between([], [], color=style.GREY, alpha=0.3, linewidth=0, label=label)
    if value == "rate":
        style.rate_axis(ax)
    style.year_axis(ax)
    where, model = style.at_age(age), "" if several else style.plain(name_of(forecasts[0].model)) + " "
    y = {
        "life_expectancy": f"Life expectancy {where} (years)",
        "gap": f"Gap in life expectancy {where} (years)",
        "rate": f"Death rate at age {age} (log scale)",
    }
    title = f"{style.plain(name)}: {model}forecast{'s' * several}"
    return style.finish(ax, title=title, x="Year", y=y[value], legend=True)


def draw_fan(ax: Axes, bands: Sequence[pd.DataFrame], label: str, line: dict[str, Any]) -> None:
    """Tables by year whose columns are a central forecast and, perhaps, its lower and upper bounds."""
    for band in bands:
        if band.shape[1] == 3:
            ax.fill_between(band.index, *band.to_numpy().T[1:], color=line["color"], alpha=0.18, linewidth=0)
    ax.plot(bands[0].iloc[:, 0], linewidth=1.8, label=label, **line)


def plot_fit(fit: Fit, *, population: str | None = None, terms: str | Sequence[str] | None = None) -> Figure:
    """A panel for each term of `fit.terms()`, or for those named. An index stands below its age profile."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit of death rates, from jaxmort.fit, not {type(fit).__name__}.")
    name = _chosen(fit.data, population)
    fit = fit.select(populations=name)
    _check_fitted(fit)
    table = fit.terms()
    if terms is not None:
        wanted = [terms] if isinstance(terms, str) else list(terms)
        for term in [term for term in wanted if term not in set(table["term"])] if wanted else [""]:
            raise unknown("term", term, table["term"].unique())
        table = table[table["term"].isin(wanted)]
    else:  # The components that a functional model did not use have an index of zeros, and no profile.
        used = table.assign(used=table["value"] != 0).groupby(["term", "sex"])["used"].transform("any")
        table = table[used | table["term"].str.isalpha()]
    places = _layout(table.drop_duplicates("term"))
    rows, columns = np.max(list(places), axis=0) + 1
    panels = style.panels(rows * columns, columns, _PANEL)
    legend = {}
    for number, ax in enumerate(panels):
        if (term := places.get(divmod(number, columns))) is None:
            ax.remove()
            continue
        own = table[table["term"] == term]
        axis = own["axis"].iloc[0]
        for sex, values in own.groupby("sex", sort=False):
            line = values.set_index("index")["value"]
            if axis != "age":  # Missing periods break the line.
                line = line.reindex(range(line.index[0], line.index[-1] + 1, fit.data.period))
            look = style.SEX_LINES.get(sex, {"color": style.INK})
            (legend[sex.capitalize()],) = ax.plot(line, marker="o" if len(line) == 1 else "", **look)
        if axis != "age":
            style.year_axis(ax)
            ax.locator_params(axis="x", nbins=6)
        figure = style.finish(ax, title=style.plain(term), x=_AXES[axis])
    figure.suptitle(f"{style.plain(name)}: {style.plain(name_of(fit.model))}", color=style.INK)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)
    return figure


def of_population(forecast: Forecast, name: str) -> Forecast:
    """One population's forecast, with the same paths; or why it has none."""
    data = forecast.data.select(populations=name)
    row = [forecast.data.populations.index(data.populations[0])]
    one = replace(
        forecast, data=data, jump_offs=forecast.jump_offs[row], estimate=rows_of(forecast.estimate, row)
    )
    _check_fitted(one)
    return one


def _check_fitted(one: Fit | Forecast) -> None:
    if status := int(np.asarray(one.estimate.status)[0]):
        name, model = one.data.populations[0], name_of(one.model)
        raise InputError(f"{name} has no {model} fit to draw: {MEANINGS[Status(status)]}.")


def _chosen(data: Mortality, population: str | None) -> str:
    names = data.select(populations=population).populations
    if len(names) > 1:
        raise InputError(f"This figure shows one population. Set population= to one of {listing(names)}.")
    return names[0]


def _by_level(forecast: Forecast, inner: bool) -> list[Forecast]:
    if not (inner and forecast.settings.paths and forecast.settings.level > INNER_LEVEL):
        return [forecast]
    return [forecast, replace(forecast, settings=forecast.settings._replace(level=INNER_LEVEL))]


def _observed(data: Mortality, value: str, age: int, method: str) -> dict[str, pd.Series]:
    if value == "rate":
        rates = data.rates[0, :, :, age_position(data, age)]
        return {sex: pd.Series(row, data.years)[row > 0] for sex, row in zip(data.sexes, rates, strict=True)}
    with warnings.catch_warnings(action="ignore", category=Note):  # The fit has said what the data lack.
        tables = life_tables(data.both_sexes() if value == "gap" else data, method=method)
    ex = tables[tables["age"] == age].pivot(index="year", columns="sex", values="ex")
    return {"gap": ex["female"] - ex["male"]} if value == "gap" else dict(ex.items())


def _forecast(forecast: Forecast, value: str, age: int, method: str) -> dict[str, pd.DataFrame]:
    """For each series, a table for `draw_fan`."""
    sexes = forecast.data.sexes
    if value == "rate":
        age_position(forecast.data, age)
        rates = forecast.rates().query("age == @age").set_index("year")
        return {sex: rates[rates["sex"] == sex].filter(like="rate") for sex in sexes}
    table = forecast.life_expectancy(age=age, method=method).set_index("year")
    if value == "gap":
        forecast.data.both_sexes()
        return {"gap": table.filter(like="gap")}
    return {sex: table.filter(like=f"e_{sex}") for sex in sexes}


def _layout(terms: pd.DataFrame) -> dict[tuple[int, int], str]:
    """Each term's row and column. A part's terms are a level, profiles, and then their indices."""
    by_age, pairs = terms["axis"] == "age", []
    for _, part in terms.groupby((by_age & ~by_age.shift(fill_value=True)).cumsum()):
        above, below = (list(part["term"][by_age[part.index] == side]) for side in (True, False))
        count = max(len(above), len(below))
        pairs += zip(*([None] * (count - len(row)) + row for row in (above, below)), strict=True)
    columns = -(-len(pairs) // -(-len(pairs) // _MOST_COLUMNS))
    places = {
        (2 * (number // columns) + side, number % columns): term
        for number, pair in enumerate(pairs)
        for side, term in enumerate(pair)
        if term is not None
    }
    rows = sorted({row for row, _ in places})
    return {(rows.index(row), column): term for (row, column), term in places.items()}
