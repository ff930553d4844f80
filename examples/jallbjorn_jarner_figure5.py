"""Jallbjørn and Jarner (2022), Figure 5: the sex gap at age 20, and its dynamic Gompertz forecasts.

Each forecast is fitted to the 30 years up to its jump-off, or to as many of them as a population has.
The last jump-off is 2020, or the population's last year before it.
"""

import argparse

import pandas as pd
from common import parser, published, run, save, show
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.plots import style

JUMP_OFFS, WINDOW, HORIZON, AGE, FIRST_SHOWN = (1960, 1980, 2000, 2020), 30, 30, 20, 1950


def forecasts(data: jm.Mortality) -> pd.DataFrame:
    """The forecast gap by population and year, for each of the paper's jump-offs."""
    tables = []
    for jump_off in JUMP_OFFS:
        by_last_year: dict[int, list[str]] = {}
        for name, present in zip(data.populations, data.present, strict=True):
            years = data.years[present & (data.years <= jump_off)]
            if len(years) >= 3:
                by_last_year.setdefault(int(years[-1]), []).append(name)
        for last, names in by_last_year.items():
            window = data.select(populations=names, years=range(last - WINDOW + 1, last + 1))
            forecast = jm.fit(window, "gompertz", smooth_from=None).forecast(HORIZON)
            tables.append(forecast.life_expectancy(age=AGE).assign(jump_off=jump_off))
    return pd.concat(tables)[["population", "jump_off", "year", "gap"]]


def figure(observed: pd.DataFrame, forecast: pd.DataFrame) -> Figure:
    """A panel for each population."""
    populations = observed["population"].unique()
    panels = style.panels(len(populations), 4, (3.0, 2.2), sharex=True, sharey=True)
    for ax, name in zip(panels, populations, strict=True):
        own = observed[observed["population"] == name]
        ax.plot(own["year"], own["gap"], ".", color=style.GREY, markersize=3, label="Observed")
        for jump_off, rows in forecast[forecast["population"] == name].groupby("jump_off"):
            line = style.series(JUMP_OFFS.index(jump_off))
            ax.plot(rows["year"], rows["gap"], label=f"Forecast from {jump_off}", **line)
        style.year_axis(ax)
        result = style.finish(ax, title=style.plain(name))
    result.supylabel(f"Female less male life expectancy at age {AGE}, years")
    result.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return result


def main(arguments: argparse.Namespace) -> None:
    populations = list(published("jallbjorn-jarner-table2")["population"].unique())
    data = jm.read(arguments.data, populations=populations).both_sexes()
    forecast = forecasts(data)
    observed = jm.gaps(data.select(years=range(FIRST_SHOWN, JUMP_OFFS[-1] + 1)), age=AGE)
    change = forecast.groupby(["jump_off", "population"])["gap"].agg(lambda gap: gap.iloc[5] - gap.iloc[0])
    counts = (change < 0).groupby("jump_off").agg(forecasts="size", narrowing="sum")
    show("Forecasts whose gap narrows in the first five years (the paper: almost all)", counts.reset_index())
    save(forecast, arguments.out, "jallbjorn-jarner-figure5")
    save(figure(observed, forecast), arguments.out, "jallbjorn-jarner-figure5")


if __name__ == "__main__":
    run(main, parser(__doc__))
