"""The UN's Bayesian model of life expectancy on all countries of World Population Prospects 2017.

1. Fitted up to 1990-95 and tested on 1995-2015, beside three rules of constant gain.
2. Fitted on everything, beside the UN's published medians and bounds for 2095-2100.
3. From its trajectories to one country's death rates, with intervals.

Each table is given for all countries, and for those of Gu, Pelletier and Sawyer (2017), who leave out the
ones that the UN projects from model life tables or with a model of HIV/AIDS. The fit is the same for both.
"""

import argparse
from collections.abc import Callable

import common
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmort as jm

JUMP_OFF, PATHS, LEVELS, SEXES = 1990, 4000, (80, 95), ("female", "male")
SHOWN = ("Japan", "United States of America", "Brazil", "India", "Russian Federation", "Nigeria")
KEYS = ["population", "year"]


def projected(fit: jm.E0Fit, horizon: int) -> pd.DataFrame:
    """Medians and bounds, under the names that `read_e0` gives the UN's."""
    tables = [fit.life_expectancy(horizon, paths=PATHS, level=level).set_index(KEYS) for level in LEVELS]
    bounds = [
        t.filter(regex="_(lower|upper)$").add_suffix(str(x)) for t, x in zip(tables, LEVELS, strict=True)
    ]
    return pd.concat([tables[0][["e_female", "e_male"]], *bounds], axis=1)


def constant_gains(past: pd.DataFrame, years: list[int]) -> dict[str, pd.Series]:
    """Forecasts that add the same gain every five years. `past` has a column for each period."""
    gains, steps = (
        past.diff(axis=1),
        pd.Series((np.array(years) - JUMP_OFF) / 5, pd.Index(years, name="year")),
    )
    rules = {
        "own_mean_gain": gains.mean(axis=1),
        "own_last_gain": gains[JUMP_OFF],
        "world_last_gain": pd.Series(gains[JUMP_OFF].mean(), past.index),
    }
    return {
        name: pd.DataFrame(np.outer(gain, steps), past.index, steps.index).add(past[JUMP_OFF], axis=0).stack()
        for name, gain in rules.items()
    }


def scores(forecast: pd.DataFrame, history: pd.DataFrame) -> pd.DataFrame:
    """Mean absolute errors, and the shares of the observed values inside the intervals."""
    years, rows = list(forecast.index.unique("year")), []
    for sex in SEXES:
        observed = history[column := f"e_{sex}"].reindex(forecast.index)
        rules = constant_gains(history[column].unstack().loc[:, :JUMP_OFF], years)
        table = pd.DataFrame(
            {name: (x - observed).abs() for name, x in {"mae": forecast[column], **rules}.items()}
        )
        table["me"] = forecast[column] - observed
        for level in LEVELS:
            bounds = (forecast[f"{column}_{side}{level}"] for side in ("lower", "upper"))
            table[f"coverage{level}"] = observed.between(*bounds)
        by_year = table.groupby("year").mean().rename(lambda year: f"{year}-{year + 5}")
        by_year.loc["all"] = table.mean()
        rows.append(by_year.reset_index(names="period").assign(sex=sex))
    return pd.concat(rows).set_index("sex").reset_index()


def distances(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Of each column in the last period, over the countries: jaxmort's value less the UN's."""
    difference = (ours[theirs.columns] - theirs).xs(theirs.index.unique("year").max(), level="year")
    size = difference.abs()
    columns = {"mean": difference.mean(), "mean_absolute": size.mean(), "median_absolute": size.median()}
    columns |= {"largest": size.max(), "in": size.idxmax()}
    return pd.DataFrame(columns).reset_index(names="quantile")


def by_group(table: Callable[..., pd.DataFrame], *frames: pd.DataFrame) -> pd.DataFrame:
    """The table of all countries and that of the paper's, after a column with their number."""
    paper = common.published("gu-pelletier-sawyer-countries")["population"]
    groups = (frames, [frame[frame.index.isin(paper, level="population")] for frame in frames])
    tables = {len(group[0].index.unique("population")): table(*group) for group in groups}
    return pd.concat(tables, names=["countries", None]).reset_index("countries")


def fans(history: pd.DataFrame, ours: pd.DataFrame, theirs: pd.DataFrame) -> Figure:
    """Six countries' medians and 80% intervals."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    for axes, name in zip(figure.subplots(2, 3, sharex=True).flat, SHOWN, strict=True):
        past, own, un = (x.loc[name].rename(lambda year: year + 2.5) for x in (history, ours, theirs))
        for sex, colour in zip(SEXES, ("#D55E00", "#0072B2"), strict=True):
            median, low, high = (f"e_{sex}{suffix}" for suffix in ("", "_lower80", "_upper80"))
            axes.plot(past[median], ".", color=colour)
            axes.plot(own[median], color=colour, label=f"{sex}, jaxmort")
            axes.fill_between(own.index, own[low], own[high], color=colour, alpha=0.2, linewidth=0)
            axes.plot(un[median], "--", color=colour, label=f"{sex}, UN")
            axes.plot(un[[low, high]], ":", color=colour, linewidth=1)
        axes.set_title(name)
    figure.axes[0].legend(frameon=False)
    figure.supylabel("Life expectancy at birth: median and 80% interval")
    return figure


def main(arguments: argparse.Namespace) -> None:
    folder, out = arguments.data, arguments.out
    history = jm.read_e0(folder).set_index(KEYS)
    theirs = jm.read_e0(folder, projected=True).set_index(KEYS)
    last = history.index.unique("year").max()

    options = {"seed": arguments.seed, "gain_cap": arguments.gain_cap}
    print(early := jm.fit_e0(folder, years=range(JUMP_OFF + 1), draws=2000, **options))
    table = by_group(scores, projected(early, last - JUMP_OFF), history)
    common.show("Fitted up to 1990-95: mean absolute error of the model and of constant gains", table, 3)
    common.save(table, out, "un-e0-test")

    print(fit := jm.fit_e0(folder, **options))
    common.show(
        "Fitted on everything", fit.terms(level=80).query("term != 'curve'").drop(columns="population"), 3
    )
    horizon = theirs.index.unique("year").max() - last
    table = by_group(distances, ours := projected(fit, horizon), theirs)
    common.show("The last period: jaxmort less the UN, in years", table)
    common.save(table, out, "un-e0-distance")
    common.save(ours.reset_index(), out, "un-e0")
    common.save(fans(history, ours, theirs), out, "un-e0")

    targets = fit.life_expectancy_paths(horizon, populations=SHOWN[0])
    rates = jm.project(jm.read(folder, SHOWN[0]), targets, "mlc1").rates()
    rates = rates[(rates["year"] == last + horizon) & rates["age"].isin([0, 40, 65, 85])]
    common.show("Death rates along the trajectories: median and 80% interval", rates, 6)


if __name__ == "__main__":
    command_line = common.parser(__doc__, "a folder of WPP 2017 files: e0F.txt, e0Fproj.txt, mxF.txt ...")
    command_line.add_argument("--seed", type=int, default=0, help="of the sampler (default: 0)")
    command_line.add_argument("--gain-cap", type=float, default=0.653, help="default: the UN's, 0.653")
    common.run(main, command_line)
