"""Jallbjørn and Jarner (2022), Table 2: does the sex gap narrow or widen in the five years after a jump-off?

Each coherent model is fitted from 1950, or a population's first year, to the jump-off.
"""

import argparse

import numpy as np
import pandas as pd
from common import parser, published, run, save, show

import jaxmort as jm

FIRST_YEAR, HORIZON = 1950, 5
ARROWS = {"narrowing": "↘", "widening": "↗"}


def changes(data: jm.Mortality, model: str, wanted: pd.DataFrame) -> pd.DataFrame:
    """The forecast change of the gap at birth, for each wanted population and jump-off."""
    rows = []
    for jump_off, group in wanted.groupby("jump_off"):
        window = data.select(populations=list(group["population"]), years=range(FIRST_YEAR, jump_off + 1))
        # The paper's Gompertz curves are fitted to the counts as they are, up to age 100.
        fit = jm.fit(window, model, smooth_from=None if model == "gompertz" else "auto")
        gaps = fit.forecast(HORIZON).life_expectancy().pivot(index="population", columns="year", values="gap")
        change = gaps[jump_off + HORIZON] - gaps[jump_off]
        rows.append(group.assign(change=change[group["population"]].to_numpy()))
    return pd.concat(rows)


def against_history(data: jm.Mortality, table: pd.DataFrame) -> pd.DataFrame:
    """The directions of these changes, and of the observed gap over the same years."""
    years = range(table["jump_off"].min(), table["jump_off"].max() + HORIZON + 1)
    gaps = jm.gaps(data.select(years=years)).set_index(["population", "year"])["gap"]
    observed = [
        gaps[name, year + HORIZON] - gaps[name, year]
        for name, year in table[["population", "jump_off"]].values
    ]
    directions = np.where(np.array([table["change"], observed]) < 0, "narrowing", "widening")
    return table.assign(forecast=directions[0], observed=directions[1])


def main(arguments: argparse.Namespace) -> None:
    paper = published("jallbjorn-jarner-table2").rename(columns={"direction": "published"})
    data = jm.read(arguments.data, populations=list(paper["population"].unique())).both_sexes()
    if "cointegrated" in arguments.models:
        cells = paper.loc[paper["model"] == "gompertz", ["population", "jump_off"]]
        remedy = against_history(data, changes(data, "cointegrated", cells))
        arrows = remedy["forecast"].map(ARROWS) + np.where(remedy["forecast"] == remedy["observed"], " ", "*")
        grid = remedy.assign(mark=arrows).pivot(index="population", columns="jump_off", values="mark")
        show("cointegrated: * not as observed", grid.rename_axis(columns=None).reset_index())
        counts = remedy.value_counts(["forecast", "observed"], sort=False).reset_index()
        show("cointegrated, which the paper proposes but does not fit, against what happened", counts)
        save(remedy, arguments.out, "jallbjorn-jarner-table2-cointegrated")
    if not (models := [model for model in arguments.models if model != "cointegrated"]):
        return
    table = pd.concat([changes(data, model, paper[paper["model"] == model]) for model in models])
    table["jaxmort"] = np.sign(table["change"]).map({-1: "narrowing", 1: "widening"})
    table["agrees"] = table["jaxmort"] == table["published"]

    marks = table["jaxmort"].map(ARROWS).fillna("?") + np.where(table["agrees"], " ", "*")
    for model, rows in table.assign(mark=marks).groupby("model", sort=False):
        grid = rows.pivot(index="population", columns="jump_off", values="mark").rename_axis(columns=None)
        show(f"{model}: ↘ narrowing, ↗ widening, * not as published", grid.reset_index())
    totals = table.assign(narrowing=table["published"] == "narrowing").groupby("model", sort=False)
    scores = totals.agg(cells=("agrees", "size"), agree=("agrees", "sum"), narrowing=("narrowing", "sum"))
    show("Agreement with the paper, and how many of its cells are narrowing", scores.reset_index())
    save(table, arguments.out, "jallbjorn-jarner-table2")


if __name__ == "__main__":
    command_line = parser(__doc__)
    columns = ["gompertz", "li-lee", "product-ratio"]
    command_line.add_argument(
        "--models",
        nargs="+",
        choices=[*columns, "cointegrated"],
        default=columns,
        help="default: the paper's",
    )
    run(main, command_line)
