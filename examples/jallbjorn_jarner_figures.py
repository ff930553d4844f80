"""Figures 1, 6 and A1 of Jallbjørn and Jarner (2022): the observed gap, Ireland in 1950, and graduation.

python examples/jallbjorn_jarner_figures.py HMD_FOLDER
"""

import argparse
from pathlib import Path

import common
import numpy as np
import pandas as pd
from jaxtyping import Float

import jaxmort as jm
from jaxmort.plots import style

Series = Float[np.ndarray, " year"]
POOLED = "All, pooled"
PUBLISHED_TURNS = {"GBR_NP": "first, about 1970", "ESP": "last, late 1990s"}


def loess(x: Series, y: Series, span: float = 0.75) -> Series:
    """Local quadratic regression with tricube weights. The paper does not give its span."""
    if len(x) < 8:
        return y

    def at(centre: float) -> float:
        distance = np.abs(x - centre)
        weights = np.clip(1 - (distance / np.sort(distance)[int(span * len(x)) - 1]) ** 3, 0, None) ** 3
        return float(np.polyfit(x - centre, y, 2, w=np.sqrt(weights))[-1])

    return np.array([at(centre) for centre in x])


def figure_1(data: jm.Mortality, out: Path) -> None:
    table = pd.concat([jm.gaps(data), jm.gaps(data.pool(POOLED))]).dropna(subset="gap")
    groups, turns = list(table.groupby("population", sort=False)), []
    for ax, (name, rows) in zip(
        style.panels(len(groups), 6, (2.2, 2), sharex=True, sharey=True), groups, strict=True
    ):
        year, gap = rows["year"].to_numpy(), rows["gap"].to_numpy()
        smooth = loess(year, gap)
        ax.plot(year, gap, ".", color=style.INK, markersize=3, label="Observed")
        ax.plot(year, smooth, color=style.BLUE, label="LOESS")
        figure = style.finish(ax, title=style.plain(name), legend=name == POOLED)
        turns.append(
            (name, year[smooth.argmax()], PUBLISHED_TURNS.get(name), year[-1], gap[-1], "about 3 to 6")
        )
    figure.supxlabel("Year")
    figure.supylabel("Gap in life expectancy at birth (years)")
    columns = ["population", "turn", "turn_published", "last_year", "gap", "gap_published"]
    common.show(
        "Figure 1: when the smoothed gap turns, and the last gap", pd.DataFrame(turns, columns=columns)
    )
    common.save(figure, out, "jallbjorn-jarner-figure1")


def figure_6(data: jm.Mortality, out: Path) -> None:
    ireland = data.select(populations="IRL", years=1950)
    left, right = style.panels(2, 2)
    jm.plot_curves(ireland, ax=left)
    figure = jm.plot_trajectory(ireland, ax=right)
    peak = jm.zenith(jm.CoherentSurface(*jm.curves(ireland).at()))
    paper = common.published("jallbjorn-jarner-table1").set_index(["population", "year", "curve"])
    table = {
        "figure": ["a_max", "theta_max", "observed e_female"],
        "ours": [float(peak.a_max), float(peak.theta_max), jm.gaps(ireland)["e_female"].item()],
        "published": [*paper.loc["IRL", 1950, "gompertz"], 66.7],
    }
    common.show("Figure 6: Ireland in 1950 is short of its zenith", pd.DataFrame(table))
    common.save(figure, out, "jallbjorn-jarner-figure6")


def figure_a1(data: jm.Mortality, population: str, out: Path) -> None:
    chosen = data.select(populations=population)
    years = dict.fromkeys(chosen.years[[0, len(chosen.years) // 2, -1]].tolist())
    for ax, year in zip(style.panels(len(years), 3, (4.6, 3.8), sharey=True), years, strict=True):
        figure = jm.plot_curves(chosen, "graduated", year=year, ax=ax)
    common.save(figure, out, "jallbjorn-jarner-figureA1")


def main(arguments: argparse.Namespace) -> None:
    countries = common.published("jallbjorn-jarner-table1")["population"]
    data = common.read_populations(arguments.data, countries).select(years=range(1950, 2021))
    figure_1(data, arguments.out)
    if "IRL" in data.populations:
        figure_6(data, arguments.out)
    else:
        print("Figure 6 is left out: it needs Ireland (IRL).")
    figure_a1(data, arguments.population or data.populations[0], arguments.out)


if __name__ == "__main__":
    command_line = common.parser(__doc__)
    command_line.add_argument("--population", help="whose rates Figure A1 graduates (default: the first)")
    common.run(main, command_line)
