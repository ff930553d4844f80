"""Tables 1 and 2 of Glei and Horiuchi (2007): the gap, its onset of narrowing, and H, G and b by sex.

python examples/glei_horiuchi_tables.py HMD_FOLDER
"""

import argparse
from dataclasses import replace

import common
import numpy as np
import pandas as pd

import jaxmort as jm

PERIODS = (1900, 1925, 1950, 1975, 2000)


def table_1(data: jm.Mortality, e0: pd.DataFrame, paper: pd.DataFrame) -> pd.DataFrame:
    """In the years that the paper had: gaps from pooled periods, and onsets from HMD's life expectancies."""
    ends = paper.loc[list(data.populations), ["first_year", "last_year"]].to_numpy()
    kept = (data.years >= ends[:, :1]) & (data.years <= ends[:, 1:]) & np.isin(data.years // 5 * 5, PERIODS)
    cells = {name: getattr(data, name) for name in ("rates", "deaths", "exposures")}
    then = replace(data, **{name: np.where(kept[:, None, :, None], c, np.nan) for name, c in cells.items()})
    gaps = jm.gaps(then.regroup(period=5)).pivot(index="population", columns="year", values="gap")
    onsets = jm.onsets(e0[e0["year"] <= e0["population"].map(paper["last_year"])]).set_index("population")
    return gaps.reindex(columns=PERIODS).add_prefix("gap_").assign(onset=onsets["onset"].astype(float))


def table_2(data: jm.Mortality) -> pd.DataFrame:
    """From the deaths and exposures of 1975-79, pooled."""
    pooled = data.select(years=range(1975, 1980)).regroup(period=5)
    patterns = jm.age_patterns(pooled).rename(columns={"slope": "b"})
    table = patterns.pivot(index="population", columns="sex", values=["H", "G", "b"])
    return table.set_axis([f"{figure}_{sex}" for figure, sex in table.columns], axis=1)


def main(arguments: argparse.Namespace) -> None:
    paper = common.published("glei-horiuchi-tables").set_index("population")
    data = common.read_populations(arguments.data, paper.index).both_sexes()
    tables = {1: table_1(data, jm.read_e0(arguments.data, data.populations), paper), 2: table_2(data)}
    for number, table in tables.items():
        ours = table.reindex(data.populations).rename_axis("population")
        theirs = paper.loc[ours.index, ours.columns]
        printed = ours.round(1).astype(str).replace("nan", "-") if number == 1 else ours
        if number == 1:
            printed["onset"] = ours["onset"].astype("Int64").astype("string").fillna("-")
        common.show(f"Table {number}", printed.reset_index(), decimals=3)
        off = (ours - theirs).abs().agg(["count", "median", "max"]).T.astype({"count": int})
        common.show("Absolute differences from the paper", off.reset_index(names="column"), decimals=4)
        both = ours.join(theirs.add_suffix("_published")).reset_index()
        common.save(both, arguments.out, f"glei-horiuchi-table{number}")
    same = tables[1]["onset"].fillna(0) == paper.loc[tables[1].index, "onset"].fillna(0)
    print(f"The onset is the paper's in {same.sum()} of {len(same)} populations.")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__, f"{common.HMD_FOLDER}, and E0per.txt"))
