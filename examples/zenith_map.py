"""Map the zenith over (beta, delta_alpha, delta_beta), and test Jallbjørn and Jarner's "30 to 50 years".

They find that the gap typically peaks when female life expectancy is between 30 and 50. The grid is
synthetic: it spans the parameters of their Figure 4, and beyond.
"""

import argparse

import common
import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.plots import style

BETAS = (0.08, 0.09, 0.10, 0.11, 0.12, 0.13)
PAPERS_CASES = {"delta_alpha": (1.25, 2.2), "delta_beta": (-0.012, -0.021)}


def peak(beta: jax.Array, delta_alpha: jax.Array, delta_beta: jax.Array) -> tuple[jax.Array, ...]:
    female = jm.Gompertz(-10.0, beta)  # The level only shifts the zenith in time.
    return jm.zenith(jm.CoherentSurface(female, female * jm.Gompertz(delta_alpha, delta_beta)))


def shares(rows: pd.DataFrame) -> pd.DataFrame:
    """Where the zenith lies, by the age at which the male excess has shrunk to nothing."""
    with np.errstate(divide="ignore"):
        crossing = rows["delta_alpha"] / np.abs(rows["delta_beta"])
    bands = pd.cut(crossing, [0, 60, 90, 120, 150, 200, np.inf]).rename("age at which c(x) = 1")
    groups = rows["a_max"].groupby(bands, observed=True)
    table = groups.agg(scenarios="size", lowest="min", median="median", highest="max")
    return table.assign(
        per_cent_30_to_50=groups.apply(lambda a: 100 * a.between(30, 50).mean())
    ).reset_index()


def draw(rows: pd.DataFrame) -> Figure:
    panels = style.panels(len(BETAS), 3, (3.8, 3.2), sharex=True, sharey=True)
    for ax, (beta, some) in zip(panels, rows.groupby("beta"), strict=True):
        grid = some.pivot(index="delta_beta", columns="delta_alpha", values="a_max")
        filled = ax.contourf(grid.columns, grid.index, grid, np.arange(0, 101, 10), cmap=style.SEQUENTIAL)
        ax.clabel(ax.contour(grid.columns, grid.index, grid, [30, 50], colors="white"))
        ax.plot(*PAPERS_CASES.values(), "o", color="white", mec=style.INK, label="The paper's two cases")
        figure = style.finish(
            ax, title=f"β = {beta:.2f}", x="Δα", y="Δβ", legend=beta == BETAS[0] and "lower left"
        )
    figure.colorbar(filled, ax=panels, label="Female life expectancy at the zenith (years)")
    return figure


def main(arguments: argparse.Namespace) -> None:
    steps = arguments.steps
    rows = jm.sweep(
        peak, beta=BETAS, delta_alpha=np.linspace(0.2, 2.6, steps), delta_beta=np.linspace(-0.026, 0, steps)
    )
    common.show(f"a_max in {len(rows):,} synthetic Gompertz scenarios", table := shares(rows), 1)
    common.save(table, arguments.out, "zenith_map")
    common.save(draw(rows), arguments.out, "zenith_map")


if __name__ == "__main__":
    parser = common.parser(__doc__, data=None)
    parser.add_argument("--steps", type=int, default=200, help="along each delta (default: 200)")
    common.run(main, parser)
