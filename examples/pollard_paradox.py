"""Pollard's paradox and its converse (Jallbjørn and Jarner, 2022, Equations 8 and 9), on the USA in 1980.

The difference between the sexes' death rates can shrink at every age while the gap in life expectancy widens;
and their ratio can grow at every age while the gap narrows.

python examples/pollard_paradox.py
"""

import argparse

import common
import numpy as np
import pandas as pd

import jaxmort as jm


def main(arguments: argparse.Namespace) -> None:
    usa = jm.load_sample("usa").both_sexes().select(years=1980, ages=range(100))
    female, male = usa.rates[0, :, 0]
    cut = 0.9 * female.min()
    disparity = jm.dispersion(np.stack([female, male])).disparity
    # Women may improve up to this many times as fast as men before the gap stops narrowing.
    limit = float(disparity[1] / disparity[0])
    scenarios = {
        "Every difference in rates shrinks": (female - 0.9 * cut, male - cut),
        "Every ratio of rates grows": (female * np.exp(-0.05 * (1 + limit) / 2), male * np.exp(-0.05)),
    }
    rows = []
    for name, (new_female, new_male) in scenarios.items():
        effects = jm.gap_effects(female, male, new_female, new_male)
        rows.append(
            {
                "scenario": name,
                "differences_shrunk": np.sum(new_male - new_female < male - female),
                "ratios_grown": np.sum(new_male / new_female > male / female),
                "ratio_effect": float(effects.ratio.sum()),
                "level_effect": float(effects.level.sum()),
                "gap_change": float(effects.gap_end - effects.gap_start),
            }
        )
    common.show(
        "Synthetic changes to the rates at 100 ages, and their effects in years", pd.DataFrame(rows), 4
    )
    print(f"Men's lifespan disparity is {limit:.3f} times women's.")
    common.save(pd.DataFrame(rows), arguments.out, "pollard-paradox")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__, data=None))
