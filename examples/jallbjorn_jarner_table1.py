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
    ours = pd.concat([jm.zeniths(data, curve, omega=110).assign(curve=curve) for curve in CURVES])
    table = paper.merge(ours, "left", ["population", "year", "curve"], suffixes=("_published", ""))
    compared = [f"{figure}{source}" for figure in FIGURES for source in ("", "_published")]
    columns = ["population", "year", "curve", *compared, "theorem_applies", "modes"]
    table = table.loc[table["population"].isin(data.populations), columns]
    for curve in CURVES:
        rows = table[table["curve"] == curve].drop(columns="curve")
        common.show(f"Table 1, {curve} curves: female life expectancy and the gap at the zenith", rows)
    common.show("Absolute differences from the paper, in years", agreement(table), decimals=3)
    common.save(table, arguments.out, "jallbjorn-jarner-table1")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__))
