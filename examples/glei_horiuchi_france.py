"""Glei and Horiuchi's (2007) experiment: cut all of France's 1975-79 death rates by 35%, and the gap narrows.

python examples/glei_horiuchi_france.py HMD_FOLDER
"""

import argparse

import common
import pandas as pd

import jaxmort as jm

CUT = 0.35
PUBLISHED = {"female_published": [77.6, 82.2], "male_published": [69.5, 75.0]}


def main(arguments: argparse.Namespace) -> None:
    france = common.read_populations(arguments.data, ["FRATNP"]).both_sexes()
    tables = jm.life_tables(france.select(years=range(1975, 1980)).regroup(period=5))
    before = tables["mx"].to_numpy().reshape(2, -1)
    after = (1 - CUT) * before
    female, male = jm.life_expectancy([before, after], widths=france.widths).T
    table = pd.DataFrame(
        {"rates": ["observed", f"cut by {CUT:.0%}"], "female": female, "male": male, "gap": female - male}
    ).assign(**PUBLISHED)
    common.show("Life expectancy in France, 1975-79", table)
    effects = jm.gap_effects(*before, *after, widths=france.widths)
    print(f"Ratio effect {effects.ratio.sum():z.6f} years, level effect {effects.level.sum():.6f} years.")
    common.save(table, arguments.out, "glei-horiuchi-france")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__))
