"""What the anchored trend and Lee-Carter do to the gap, and how each did on the population's own past."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.analysis.forecasting.backtest import backtest
from jaxmort.analysis.forecasting.fit import Fit, fit
from jaxmort.analysis.forecasting.outlook import recent_gaps
from jaxmort.analysis.results import only_where
from jaxmort.data.mortality import Mortality
from jaxmort.data.regroup import death_rates
from jaxmort.messages import InputError, Note, listing, runs
from jaxmort.models.terms import Factors
from jaxmort.numerics.status import meaning
from jaxmort.plots import style
from jaxmort.plots.draw import dated
from jaxmort.plots.forecast import band_of, draw_fan
from jaxmort.plots.picture import canvas, picture
from jaxmort.plots.sections.content import Content, Download, Panel, Table, number
from jaxmort.plots.sections.study import Study

TITLE = "Forecast"
MODELS = {"independent": "Lee-Carter", "coherent": "Common factor", "anchored-trend": "Anchored trend"}
HORIZON, WINDOW, RECENT, PATHS, LEVEL = 30, 50, 10, 1000, 80
FEWEST_YEARS, FEWEST_PERIODS = 10, 4
TESTED_FROM, TESTED_FOR = (20, 15, 10), 15
"""The past forecasts start so many years before a population's last, and are scored for so many at most."""
_ANCHORED = (
    "The anchored trend has done best in back-tests on countries of low mortality. Female life expectancy "
    "and the gap each go on at their recent pace, which fades, and are drawn slowly towards 100 and 3 years. "
    "Those anchors were chosen with hindsight on 1971–2019, which flatters its record in those years."
)
_COMMON_FACTOR = (
    "Under a common factor both sexes follow the Lee-Carter trend of their pooled rates, and each age keeps "
    "its last ratio. Its interval is narrow because it takes that ratio as known, not because the gap is."
)


def build(study: Study) -> Content:
    data, reasons = _windows(study)
    horizon = -(-HORIZON // data.period) * data.period
    fits = {"independent": fit(data, "lee-carter")}
    fits["coherent"] = _common_factor(fits["independent"])
    try:
        fits["anchored-trend"], unsuited = fit(data, "anchored-trend"), ""
    except InputError as error:
        unsuited = str(error)
    options: dict[str, Any] = {"jump_off": "observed", "paths": PATHS, "level": LEVEL}
    measure: dict[str, Any] = {"age": study.age, "method": study.method}
    tables = [fitted.forecast(horizon, **options).life_expectancy(**measure) for fitted in fits.values()]
    for model, one in zip(fits, tables, strict=True):
        one.insert(1, "model", model)
    table, ax = pd.concat(tables, ignore_index=True), canvas()
    shown = ("coherent" if unsuited else "anchored-trend", "independent")
    past = _past(data, shown[0], horizon, options | measure)

    def panel(name: str) -> Panel:
        if name in reasons:
            raise InputError(reasons[name])
        own = table[(table["population"] == name) & table["model"].isin(shown)]
        for status in own["status"][own["status"] != "ok"]:
            raise InputError(f"There is no forecast: {meaning(status)}. See the notes.")
        rows = [own[own["model"] == model].set_index("year") for model in shown]
        years, last = data.years[data.present[data.populations.index(name)]], rows[0].index[0]
        start, ends = rows[0]["gap"].iloc[0], [one.iloc[-1] for one in rows]
        then, best = style.period_name(last + horizon, data.period), f"the {MODELS[shown[0]].lower()}"
        observed = study.observed(name).query("year >= @years[0]")
        now, before = recent_gaps(observed, last, max(RECENT, data.period))
        step = -(-5 // data.period)
        trends = [(one["gap"].iloc[step] - one["gap"].iloc[0]) / (step * data.period) for one in rows]

        text = [f"The models are fitted to {years[0]}–{last + data.period - 1}."]
        if np.isfinite(before):
            text[0] += (
                f" Lately the observed gap has changed by {number(10 * before, 2, True)} years a decade. "
                f"{best.capitalize()} sets out at {number(10 * trends[0], 2, True)}, and Lee-Carter at "
                f"{number(10 * trends[1], 2, True)}. A change of pace is a kink at the jump-off."
            )
        if abs(start - now) >= 0.05:
            text.append(
                f"They start from a gap of {number(start, 2)}, not the observed {number(now, 2)}, because "
                "the models replace zeros and the rates of the oldest ages."
            )
        text.append(_record(past[past["population"] == name]))
        remarks, place = fits[shown[0]].estimate.remarks or {}, data.populations.index(name)
        text += [
            f"Take care: {study.say(said)}" for said, where in remarks.items() if np.asarray(where)[place]
        ]
        cells = [
            [MODELS[model], number(end.gap, 2), f"{number(end.gap_lower)} to {number(end.gap_upper)}"]
            for model, end in zip(shown, ends, strict=True)
        ]
        look = {**style.SEX_POINTS["female"], "color": style.GREY}
        ax.plot(observed["year"], observed["gap"], label="Observed", **look)
        for position, (model, one) in enumerate(zip(shown, rows, strict=True)):
            draw_fan(ax, [band_of(one, "gap")], MODELS[model], style.series(position))
        style.year_axis(ax)
        figure = style.finish(
            ax,
            title=f"{style.plain(name)}: the gap up to {then}",
            x="Year",
            y=f"Gap in life expectancy {style.at_age(study.age)} (years)",
            legend=True,
        )
        return Panel(
            f"From {number(start, 2)} years in {dated(data, name, last)}, {best} "
            f"{_change(start, ends[0].gap)} by {then}, and Lee-Carter {_change(start, ends[1].gap)}.",
            text=text,
            table=Table(["Model", f"Gap in {then}", f"{LEVEL}% interval"], cells),
            picture=picture(
                figure, f"Two forecasts of the gap. Each band holds {LEVEL}% of a model's paths."
            ),
        )

    introduction = [
        f"{_COMMON_FACTOR} {unsuited}" if unsuited else _ANCHORED,
        "Lee-Carter, the classic, carries on each sex's own trend, so the ratio of male to female death "
        f"rates can drift for ever. Both are fitted to the last {WINDOW} years at most, and start from the "
        f"last observed rates, even if those were unusual. The intervals come from {PATHS:,} paths.",
    ]
    description = (
        f"life expectancies and their gap, with {LEVEL}% intervals, under Lee-Carter (independent), a common "
        f"factor (coherent){'' if unsuited else ' and the anchored trend'}"
    )
    return Content(introduction, panel, {"forecasts.csv": Download(description, table)})


def _past(data: Mortality, best: str, horizon: int, options: dict[str, Any]) -> pd.DataFrame:
    """The gap as forecast from a few earlier years. The forecasts' own horizon spares new programs."""
    models = [*(name for name in [best] if name == "anchored-trend"), "lee-carter", "line"]
    last, tables = np.where(data.present, data.years, 0).max(axis=1), []
    with warnings.catch_warnings(action="ignore", category=Note):
        for end in np.unique(last):
            own = data.select(populations=np.array(data.populations)[last == end].tolist())
            known = own.years[own.present.any(axis=0)]
            years = np.intersect1d(known, end + -np.array(TESTED_FROM) // data.period * data.period)
            if (years := years[years - known[0] >= FEWEST_YEARS]).size:
                tables.append(
                    backtest(own, models, years, horizon, by_horizon=True, progress=False, **options)
                )
    if not tables:
        return pd.DataFrame(columns=["population"])
    rows = pd.concat(tables).query("sex == 'gap' and horizon <= @TESTED_FOR").dropna(subset="error")
    return rows[rows.groupby(["population", "jump_off", "year"])["model"].transform("size") == len(models)]


def _record(rows: pd.DataFrame) -> str:
    if rows.empty:
        return "There are too few years to test the models on this population's own past."
    inside = rows["observed"].between(rows["lower"], rows["upper"])
    scores = rows.assign(miss=rows["error"].abs(), inside=inside).groupby("model", sort=False)
    names = {"anchored-trend": "the anchored trend", "lee-carter": "Lee-Carter"}
    said = [
        f"by {number(own['miss'].mean(), 2)} under {names[model]}, whose interval held it in "
        f"{own['inside'].mean():.0%} of years"
        for model, own in scores
        if model in names
    ]
    return (
        f"Forecast from {listing(rows['jump_off'].unique())} for up to {rows['horizon'].max()} years, this "
        f"population's gap was missed on average, in years, {'; '.join(said)}; and by "
        f"{number(scores['miss'].mean()['line'], 2)} under a straight line."
    )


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
