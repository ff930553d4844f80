"""Table 1 of Jallbjørn and Jarner (2022): the zenith of the sex gap in 17 countries of Western Europe.

python examples/jallbjorn_jarner_table1.py HMD_FOLDER
"""

import argparse

import common
import pandas as pd

import jaxmort as jm

CURVES = ("gompertz", "graduated")
FIGURES = ("a_max", "theta_max")
ROUNDING = 0.051
"""The paper gives one decimal."""


def zeniths(data: jm.Mortality, curve: str) -> pd.DataFrame:
    """Fit all countries and years in one batch. `jm.zeniths` would add the theorem's verdict."""
    fitted = jm.curves(data, curve)
    peak = jm.zenith(jm.CoherentSurface(fitted.female, fitted.male, omega=110))
    return fitted.labels[["population", "year"]].assign(
        curve=curve, a_max=peak.a_max, theta_max=peak.theta_max
    )


def agreement(table: pd.DataFrame) -> pd.DataFrame:
    """How far our figures are from the published ones."""
    rows = []
    for curve, group in table.groupby("curve"):
        for figure in FIGURES:
            off = (group[figure] - group[f"{figure}_published"]).abs().dropna()
            rows.append((curve, figure, len(off), (off <= ROUNDING).sum(), off.median(), off.max()))
    return pd.DataFrame(rows, columns=["curve", "figure", "compared", "within_rounding", "median", "largest"])


def main(arguments: argparse.Namespace) -> None:
    paper = common.published("jallbjorn-jarner-table1")
    data = common.read_populations(arguments.data, paper["population"]).select(years=paper["year"])
    ours = pd.concat([zeniths(data, curve) for curve in CURVES])
    table = paper.merge(ours, "left", ["population", "year", "curve"], suffixes=("_published", ""))
    table = table[table["population"].isin(data.populations)]
    table = table[
        ["population", "year", "curve", "a_max", "a_max_published", "theta_max", "theta_max_published"]
    ]
    for curve in CURVES:
        rows = table[table["curve"] == curve].drop(columns="curve")
        common.show(f"Table 1, {curve} curves: female life expectancy and the gap at the zenith", rows)
    common.show("Absolute differences from the paper, in years", agreement(table), decimals=3)
    common.save(table, arguments.out, "jallbjorn-jarner-table1")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__))
