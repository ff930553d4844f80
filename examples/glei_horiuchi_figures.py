"""Figures 2 to 6 of Glei and Horiuchi (2007): the smoothed gap, and why it widened and then narrowed.

python examples/glei_horiuchi_figures.py HMD_FOLDER
"""

import argparse

import common
import pandas as pd
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.plots import style

REGIONS = {
    "English-speaking countries": ("GBRTENW", "USA", "CAN", "AUS", "NZL_NP"),
    "Nordic countries": ("SWE", "DNK", "NOR", "ISL", "FIN"),
    "Western Europe": ("NLD", "BEL", "FRATNP", "CHE", "AUT", "DEUTW"),
    "Southern Europe and Japan": ("ITA", "ESP", "PRT", "JPN"),
    "Central and Eastern Europe": ("CZE", "SVK", "HUN", "BGR", "DEUTE"),
    "Former USSR": ("RUS", "UKR", "LVA", "LTU"),
}
PHASES = ((1950, 1975, 3, 5), (1975, 2000, 4, 6))
"""The first years of the two periods, and the numbers of the figures by age and by effect."""


def figure_2(e0: pd.DataFrame) -> Figure:
    smoothed = jm.smoothed_gaps(e0)
    for ax, (region, names) in zip(style.panels(len(REGIONS), 2, sharey=True), REGIONS.items(), strict=True):
        for number, name in enumerate(names):
            if len(rows := smoothed[smoothed["population"] == name]):
                ax.plot(rows["year"], rows["smoothed"], label=name, **style.series(number))
        figure = style.finish(ax, title=region, x="Year", y="Gap, 5-year moving average (years)", legend=True)
    return figure


def main(arguments: argparse.Namespace) -> None:
    paper = common.published("glei-horiuchi-tables").set_index("population")
    data = common.read_populations(arguments.data, paper.index).regroup(open_age=90)
    e0 = jm.read_e0(arguments.data, data.populations)
    e0 = e0[e0["year"] <= e0["population"].map(paper["last_year"])]
    common.save(figure_2(e0), arguments.out, "glei-horiuchi-figure2")
    for start, end, by_age, by_effect in PHASES:
        table = jm.decompose(data, start, end, period=5, abridged=True, groups=20)
        change = table.groupby("population")["total"].transform("sum")
        table = table.loc[change.sort_values(ascending=False, kind="stable").index]
        for number, stack in ((by_age, "age"), (by_effect, "effect")):
            common.save(
                jm.plot_decomposition(table, stack=stack), arguments.out, f"glei-horiuchi-figure{number}"
            )
        sums = table.groupby("population", sort=False)[["ratio_effect", "level_effect", "total"]].sum()
        sums["ratio_per_cent"] = 100 * sums["ratio_effect"] / sums["total"]
        common.show(f"From {style.period_name(start, 5)} to {style.period_name(end, 5)}", sums.reset_index())
        common.save(table, arguments.out, f"glei-horiuchi-effects-{start}")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__, f"{common.HMD_FOLDER}, and E0per.txt"))
