"""What an independent and a coherent model do to the gap."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmort.analysis.forecasting.fit import Fit, fit
from jaxmort.analysis.forecasting.outlook import recent_gaps
from jaxmort.analysis.results import only_where
from jaxmort.data.mortality import Mortality
from jaxmort.data.regroup import death_rates
from jaxmort.messages import InputError, Note, runs
from jaxmort.models.terms import Factors
from jaxmort.numerics.status import meaning
from jaxmort.plots import style
from jaxmort.plots.draw import dated
from jaxmort.plots.forecast import band_of, draw_fan
from jaxmort.plots.picture import canvas, picture
from jaxmort.plots.sections.content import Content, Download, Panel, Table, number
from jaxmort.plots.sections.study import Study

TITLE = "Forecast"
MODELS = {"independent": "Independent (Lee-Carter)", "coherent": "Coherent (common factor)"}
HORIZON, WINDOW, RECENT, PATHS, LEVEL = 30, 50, 10, 1000, 80
FEWEST_YEARS, FEWEST_PERIODS = 10, 4


def build(study: Study) -> Content:
    data, reasons = _windows(study)
    horizon = -(-HORIZON // data.period) * data.period
    independent, tables = fit(data, "lee-carter"), []
    for model, fitted in zip(MODELS, (independent, _common_factor(independent)), strict=True):
        forecast = fitted.forecast(horizon, jump_off="observed", paths=PATHS, level=LEVEL)
        tables.append(forecast.life_expectancy(age=study.age, method=study.method))
        tables[-1].insert(1, "model", model)
    table, ax = pd.concat(tables, ignore_index=True), canvas()

    def panel(name: str) -> Panel:
        if name in reasons:
            raise InputError(reasons[name])
        own = table[table["population"] == name]
        for status in own["status"][own["status"] != "ok"]:
            raise InputError(f"There is no forecast: {meaning(status)}. See the notes.")
        rows = [own[own["model"] == model].set_index("year") for model in MODELS]
        years, last = data.years[data.present[data.populations.index(name)]], rows[0].index[0]
        start, ends = rows[0]["gap"].iloc[0], [one.iloc[-1] for one in rows]
        then = style.period_name(last + horizon, data.period)
        observed = study.observed(name).query("year >= @years[0]")
        now, before = recent_gaps(observed, last, max(RECENT, data.period))
        step = -(-5 // data.period)
        trends = [(one["gap"].iloc[step] - start) / (step * data.period) for one in rows]

        text = [f"The models are fitted to {years[0]}–{last + data.period - 1}."]
        if np.isfinite(before):
            text[0] += (
                f" Lately the observed gap has changed by {number(10 * before, 2, True)} years a decade. The "
                f"independent forecast sets out at {number(10 * trends[0], 2, True)} and the coherent one at "
                f"{number(10 * trends[1], 2, True)}. A change of pace is a kink at the jump-off."
            )
        if abs(start - now) >= 0.05:
            text.append(
                f"They start from a gap of {number(start, 2)}, not the observed {number(now, 2)}, because "
                "the models replace zeros and the rates of the oldest ages."
            )
        cells = [
            [label, number(end.gap, 2), f"{number(end.gap_lower)} to {number(end.gap_upper)}"]
            for label, end in zip(MODELS.values(), ends, strict=True)
        ]
        look = {**style.SEX_POINTS["female"], "color": style.GREY}
        ax.plot(observed["year"], observed["gap"], label="Observed", **look)
        for position, (label, one) in enumerate(zip(MODELS.values(), rows, strict=True)):
            draw_fan(ax, [band_of(one, "gap")], label, style.series(position))
        style.year_axis(ax)
        figure = style.finish(
            ax,
            title=f"{style.plain(name)}: the gap up to {then}",
            x="Year",
            y=f"Gap in life expectancy {style.at_age(study.age)} (years)",
            legend=True,
        )
        return Panel(
            f"From {number(start, 2)} years in {dated(data, name, last)}, an independent forecast "
            f"{_change(start, ends[0].gap)} by {then}, and a coherent one {_change(start, ends[1].gap)}.",
            text=text,
            table=Table(["Model", f"Gap in {then}", f"{LEVEL}% interval"], cells),
            picture=picture(
                figure, f"Two forecasts of the gap. Each band holds {LEVEL}% of a model's paths."
            ),
        )

    introduction = [
        "An independent model carries on each sex's own trend, so the ratio of male to female death rates "
        "can drift for ever. A coherent model gives both sexes one trend, so the ratio settles; past the "
        "zenith, falling mortality then narrows the gap, whatever it has done lately. The coherent model "
        "here is the plainest: both sexes follow the Lee-Carter trend of their pooled rates, and each age "
        "keeps its last ratio.",
        f"Both are fitted to the last {WINDOW} years at most, and start from the last observed rates, even "
        f"if those were unusual. The intervals come from {PATHS:,} simulated paths and take the model as "
        "true. The coherent one is narrow because it takes the ratio as known, not because the gap is.",
    ]
    description = f"life expectancies and their gap under both models, with {LEVEL}% intervals"
    return Content(introduction, panel, {"forecasts.csv": Download(description, table)})


def _common_factor(independent: Fit) -> Fit:
    """Li and Lee's (2005) common factor alone, log m = a(sex, x) + B(x) K(t), for an observed jump-off.

    It is a Lee-Carter fit with the pooled rates in the place of each sex. That reuses all the compiled code
    of the independent fit, where `li-lee` would more than double this section's time.
    """
    data = independent.data
    if data.deaths is None or data.exposures is None:
        cells = {"rates": np.sqrt(data.rates * data.rates[:, ::-1])}
    else:
        deaths, exposures = (x + x[:, ::-1] for x in (data.deaths, data.exposures))
        cells = {"rates": death_rates(deaths, exposures), "deaths": deaths, "exposures": exposures}
    with warnings.catch_warnings(action="ignore", category=Note):  # The sexes' own fit has noted these cells.
        pooled = fit(replace(data, **cells), "lee-carter")  # type: ignore[arg-type]
    own = (independent.windows.log_rates - pooled.windows.log_rates)[:, :, -1]
    status = np.where(independent.estimate.status, independent.estimate.status, pooled.estimate.status)
    (part,) = pooled.estimate.parts
    assert isinstance(part, Factors)
    estimate = replace(pooled.estimate, parts=(replace(part, level=part.level + own),), status=status)
    return replace(pooled, estimate=estimate)


def _windows(study: Study) -> tuple[Mortality, dict[str, str]]:
    """The last `WINDOW` years of each population that has enough, and why the others have none."""
    data = study.data.select(populations=study.shown)
    if data.cohort:
        raise InputError("A forecast needs calendar years, but these data are by year of birth.")
    last = np.where(data.present, data.years, 0).max(axis=1, keepdims=True)
    inside = data.present & (data.years > last - max(WINDOW, FEWEST_PERIODS * data.period))
    fewest, unit = (
        max(FEWEST_YEARS // data.period, FEWEST_PERIODS),
        "years" if data.period == 1 else "periods",
    )
    reasons = {
        name: f"A forecast needs at least {fewest} recent {unit} of data, but {name} has only "
        f"{runs(data.years[row], data.period) or 'empty cells'}."
        for name, row in zip(data.populations, inside, strict=True)
        if row.sum() < fewest
    }
    if len(reasons) == len(data.populations):
        raise InputError(next(iter(reasons.values())))
    kept = [name for name in data.populations if name not in reasons]
    return only_where(data, inside).select(populations=kept), reasons


def _change(start: float, end: float) -> str:
    if number(start, 2) == number(end, 2):
        return f"keeps the gap at {number(end, 2)}"
    verb = "reverses" if start * end < 0 else "narrows" if abs(end) < abs(start) else "widens"
    return f"{verb} the gap to {number(end, 2)}"
