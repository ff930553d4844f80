"""Gu, Pelletier and Sawyer (2017), Tables 1, 2, A2 and A3: crossovers and jumps in 155 countries.

The column `wpp` is the UN's own projection. The paper's PMD is blended towards model life tables, but it
does not say which country has which family: --family blends all towards one.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import parser, published, run, save, show

import jaxmort as jm

METHODS = ("mlc1", "mlc2", "mlc3", "pmd")
TITLES = {
    "crossovers": "Table 1: crossovers",
    "jumps_male": "Table 2: male jumps",
    "jumps_female": "Table 2: female jumps",
}


def occurrence(forecasts: dict, countries: pd.DataFrame) -> pd.DataFrame:
    """The mean of the countries' rates in each of the paper's groups, beside its figure."""
    rates = jm.crossovers_and_jumps(forecasts).merge(countries.rename(columns={"method": "used"}))
    groupings = (
        rates.assign(countries=labels) for labels in ("all", rates["group"], "used " + rates["used"])
    )
    members = pd.concat([*groupings, rates[rates["group"] != "Non-HMD"].assign(countries="HMD")])
    means = members.groupby(["countries", "method"], as_index=False)[list(TITLES)].mean()
    return published("gu-pelletier-sawyer-rates").merge(
        means.melt(["countries", "method"], var_name="event", value_name="jaxmort")
    )


def regressions(projections: dict, countries: pd.DataFrame) -> pd.DataFrame:
    """The odds ratios, rho and log-likelihood of the paper's eight regressions."""
    wanted = [("crossovers", name) for name in ("all", *METHODS)]
    wanted += [(event, "all") for event in ("jumps", "jumps_male", "jumps_female")]
    groups, tables = dict(countries[["population", "group"]].values), []
    for event, methods in wanted:
        odds = jm.odds_ratios(projections if methods == "all" else projections[methods], event, groups=groups)
        fit = pd.DataFrame(
            {"factor": "fit", "level": ["rho", "-loglik"], "odds_ratio": [odds.rho, -odds.loglik]}
        )
        tables.append(pd.concat([odds.table, fit]).assign(event=event, methods=methods))
    return pd.concat(tables)


def show_wide(title: str, table: pd.DataFrame, values: str, rows: list[str], columns: str) -> None:
    wide = table.pivot_table(values, rows, columns, aggfunc="first", sort=False)
    show(title, wide.rename_axis(columns=None).reset_index())


def main(arguments: argparse.Namespace) -> None:
    countries = published("gu-pelletier-sawyer-countries")
    data = jm.read(arguments.data, list(countries["population"]))
    blend = {"blend": arguments.patterns, "family": arguments.family} if arguments.family else {}
    projections = {name: jm.project(data, arguments.data, name) for name in METHODS[:3]}
    projections["pmd"] = jm.project(data, arguments.data, "pmd", patterns=arguments.patterns, **blend)
    own = jm.read(arguments.data, data.populations, table="projected").select(
        years=range(data.years[-1], 2100)
    )

    rates = occurrence(projections | {"wpp": own}, countries)
    pairs = rates.assign(
        text=[f"{ours:.1f} ({paper:.1f})" for ours, paper in rates[["jaxmort", "published"]].values]
    )
    for event, title in TITLES.items():
        heading = f"{title}, per cent; the paper's in brackets"
        show_wide(heading, pairs[pairs["event"] == event], "text", ["countries"], "method")
    odds = regressions(projections, countries)
    crossing, terms = odds["event"] == "crossovers", ["factor", "level"]
    show_wide("Table A2: odds ratios of a crossover", odds[crossing], "odds_ratio", terms, "methods")
    show_wide("Table A3: odds ratios of a jump", odds[~crossing], "odds_ratio", terms, "event")

    best = jm.best_methods({name: projections[name] for name in METHODS[:3]})
    best = best.merge(countries[countries["group"] == "HMDa"].rename(columns={"method": "used"}))
    show(
        "The best Lee-Carter variant (columns) against the UN's choice",
        pd.crosstab(best["used"], best["method"]).reset_index(),
    )
    save(rates, arguments.out, "gu-pelletier-sawyer-rates")
    save(odds, arguments.out, "gu-pelletier-sawyer-odds")


if __name__ == "__main__":
    command_line = parser(__doc__, "a folder of the World Population Prospects 2017")
    command_line.add_argument(
        "--patterns", type=Path, help="a folder of the UN's patterns (default: built-in)"
    )
    command_line.add_argument("--family", help="blend PMD towards this family of that folder's MLTlookup.csv")
    run(main, command_line)
