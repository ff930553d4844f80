"""Search Gompertz scenarios for a counterexample to Jallbjørn and Jarner's Theorem 1.

A counterexample would meet every hypothesis and yet have more than one mode. The search also maps where
the hypotheses fail and the gap is unimodal anyway. The scenarios are synthetic, and no rows are kept.
"""

import argparse

import common
import jax
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import jaxmort as jm
from jaxmort.plots import style

RANGES = {"beta": (0.05, 0.16), "delta_alpha": (-0.5, 3.0), "delta_beta": (-0.035, 0.015)}
VERDICTS = {
    "The theorem applies": ("theorem_applies", style.BLUE),
    "One mode, though c(x) > 1 fails": ("modes == 1 and not ratio_above_one", style.ORANGE),
    "One mode, though only condition 18 fails": (
        "modes == 1 and ratio_above_one and not condition_18",
        style.SKY,
    ),
    "No mode": ("modes == 0", style.FAINT),
    "Several modes": ("modes > 1", style.INK),
}


def verdict(beta: jax.Array, delta_alpha: jax.Array, delta_beta: jax.Array) -> dict[str, jax.Array]:
    female = jm.Gompertz(-10.0, beta)  # Neither the level nor rho changes the trajectory.
    check = jm.check_unimodality(jm.CoherentSurface(female, female * jm.Gompertz(delta_alpha, delta_beta)))
    return {
        "theorem_applies": check.theorem_applies,
        "ratio_above_one": check.ratio_above_one.holds,
        "condition_18": check.condition_18.holds,
        "modes": check.modes,
        "status": check.status,
    }


def draw(found: dict[str, pd.Series], edges: dict[str, np.ndarray]) -> Figure:
    counts = np.stack([found[name].unstack().to_numpy()[1:-1, 1:-1] for name in VERDICTS])
    colours = [colour for _, colour in VERDICTS.values()]
    commonest = np.ma.masked_where(counts.sum(axis=0) == 0, counts.argmax(axis=0))
    ax = style.axes(size=(6.4, 5.4))
    ax.pcolormesh(
        *edges.values(), commonest.T, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5
    )
    figure = style.finish(ax, title="The commonest verdict over β from 0.05 to 0.16", x="Δα", y="Δβ")
    keys = [
        Patch(color=c, label=name) for name, c, n in zip(VERDICTS, colours, counts, strict=True) if n.any()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def main(arguments: argparse.Namespace) -> None:
    bins = int(np.clip(arguments.count**0.5 / 4, 4, 140))
    edges = {name: np.linspace(*RANGES[name], bins + 1) for name in ("delta_alpha", "delta_beta")}
    reductions = {name: jm.Histogram(where=test, **edges) for name, (test, _) in VERDICTS.items()}
    reductions["counts"] = jm.Count(["theorem_applies", "ratio_above_one", "condition_18", "modes", "status"])
    reductions["counterexamples"] = jm.Maximum("modes", 10, where="theorem_applies and modes > 1")
    found = jm.sweep(verdict, jm.draws(arguments.count, seed=1, method="sobol", **RANGES), reduce=reductions)

    common.show(f"{arguments.count:,} synthetic Gompertz scenarios", counts := found["counts"].reset_index())
    if found["counterexamples"].empty:
        print("No scenario meets the hypotheses and has more than one mode.")
    else:
        common.show("Counterexamples", found["counterexamples"], 8)
    common.save(counts, arguments.out, "theorem_search")
    common.save(draw(found, edges), arguments.out, "theorem_search")


if __name__ == "__main__":
    parser = common.parser(__doc__, data=None)
    parser.add_argument("--count", type=int, default=10_000_000, help="scenarios (default: 10 million)")
    common.run(main, parser)
