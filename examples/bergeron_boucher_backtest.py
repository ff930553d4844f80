"""Bergeron-Boucher and others (2018), Figures 6 and 7, and a table of every model on their design.

Each model is fitted to 18 countries from 1960 to the jump-off, starts from the observed rates, and is
scored on life expectancy at birth in the next 15 years. The paper's jump-off is 1998; 1983 is a second test.

The scores are saved after each model, and a model that the file holds is not run again. So an interrupted
run goes on where it stopped, and a finished one is redrawn at once. Delete the file to start afresh.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bergeron_boucher_design import SMOOTH_FROM, countries
from common import parser, run, save, show
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.output import TABLE_SUFFIXES, checked_file, write_table
from jaxmort.plots import style

JUMP_OFF, EARLIER, HORIZON = 1998, 1983, 15
SERIES, SCORES = ("female", "male", "gap"), ("mae", "me")
PRIORS = ("lee-carter", "li-lee-country", "fda", "coda", "coda-country")
SEX_COHERENT = ("li-lee", "coda-sex", "product-ratio", "mfdm")
IN_THE_PAPER = (*PRIORS, "un", *SEX_COHERENT)
MALE_FIRST = "sex-ratio(first=male)"
MODELS = (
    *("naive", "gompertz", "lee-carter-poisson", *IN_THE_PAPER, "apc-skew:lee-carter"),
    *(f"{head}:{prior}" for head in ("sex-ratio", MALE_FIRST) for prior in PRIORS),
)


def model(name: str) -> Any:
    """The model of a name in `MODELS`. All other options are the defaults."""
    head, _, prior = name.partition(":")
    return jm.model(f"sex-ratio:{prior}", first="male") if head == MALE_FIRST else jm.model(name)


def scored(folder: Path, names: list[str], path: Path) -> pd.DataFrame:
    """The back-test's rows for these models, from the file if it has them."""
    checked_file(path, TABLE_SUFFIXES)
    scores = pd.read_csv(path) if path.exists() else pd.DataFrame({"model": []})
    if lacking := [name for name in names if name not in set(scores["model"])]:
        data = countries(folder)
        for name in lacking:
            rows = jm.backtest(
                data,
                model(name),
                [EARLIER, JUMP_OFF],
                HORIZON,
                jump_off="observed",
                paths=0,
                smooth_from=SMOOTH_FROM,
            ).round(4)
            scores = pd.concat([scores, rows], ignore_index=True) if len(scores) else rows
            write_table(scores, path)
            print(f"Scored {name}", flush=True)
    return scores[scores["model"].isin(names)]


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    """One row a model: the mean MAE and mean error, for each series."""
    means = scores.pivot_table(list(SCORES), "model", "sex")
    table = pd.DataFrame({f"{sex}_{x}": means[x, sex] for x in SCORES for sex in SERIES})
    table["countries"] = scores[scores["sex"] == "gap"].groupby("model")["mae"].count()
    return table.loc[[name for name in MODELS if name in table.index]].reset_index()


def compared(scores: pd.DataFrame, sex: str, column: str) -> pd.DataFrame:
    """Countries by the paper's models for this sex: the sex-ratio models start from the other one."""
    head = "sex-ratio" if sex == "male" else MALE_FIRST
    grid = scores[scores["sex"] == sex].pivot(index="population", columns="model", values=column)
    return grid[[name for name in (*IN_THE_PAPER, *(f"{head}:{x}" for x in PRIORS)) if name in grid]]


def figure(scores: pd.DataFrame, column: str, title: str) -> Figure:
    """For each sex a grid of countries and models, with each model's mean and its number of wins."""
    grids = {sex: compared(scores, sex, column) for sex in SERIES[:2]}
    top = max(grid.abs().max(axis=None) for grid in grids.values())
    look = {"cmap": "Oranges", "vmin": 0} if column == "mae" else {"cmap": style.DIVERGING, "vmin": -top}
    for ax, (sex, grid) in zip(style.panels(2, 1, (12, 5)), grids.items(), strict=True):
        best = grid.abs().eq(grid.abs().min(axis=1), axis=0)
        cells = grid.T.assign(Mean=grid.mean())
        image = ax.imshow(cells, vmax=top, aspect="auto", **look)
        for (row, place), value in np.ndenumerate(cells):
            weight = "bold" if place < len(best) and best.iloc[place, row] else "normal"
            colour = "white" if abs(value) > 0.6 * top else style.INK
            ax.text(
                place, row, f"{value:z.2f}", ha="center", va="center", size=8, weight=weight, color=colour
            )
        ax.set_xticks(range(cells.shape[1]), [name[:3] if name.isupper() else name for name in cells])
        ax.set_yticks(range(len(cells)), [f"{name} ({best[name].sum()})" for name in cells.index])
        ax.axvline(len(grid) - 0.5, color="white", linewidth=3)
        ax.grid(False)
        result = style.finish(
            ax, title=f"{sex.capitalize()}s. Each country's best is bold, and counted in brackets"
        )
    result.colorbar(image, ax=result.axes, shrink=0.4, label="Years")
    result.suptitle(f"{title} of life expectancy at birth, {JUMP_OFF + 1}–{JUMP_OFF + HORIZON}")
    return result


def main(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.scores or arguments.out / "bergeron-boucher-scores.csv"
    scores = scored(arguments.data, arguments.models, path)
    for year in (JUMP_OFF, EARLIER):
        table = summary(scores[scores["jump_off"] == year])
        show(f"Tested on {year + 1}-{year + HORIZON}: errors in years", table)
        save(table, arguments.out, f"bergeron-boucher-table-{year}")

    for year in (JUMP_OFF, EARLIER):
        males = compared(scores[scores["jump_off"] == year], "male", "mae")
        if {"lee-carter", "sex-ratio:lee-carter"} <= set(males):
            wins = (males["sex-ratio:lee-carter"] < males["lee-carter"]).sum()
            best = males.idxmin(axis=1).str.startswith("sex-ratio").sum()
            print(f"From {year}, for males, sex-ratio:lee-carter beats lee-carter in {wins} of {len(males)}.")
            paper = " (the paper: 15)" if year == JUMP_OFF else ""
            print(f"Of {males.shape[1]} of the paper's models, a sex-ratio one is best in {best}{paper}.")
    scores = scores[scores["jump_off"] == JUMP_OFF]
    if scores["model"].isin(IN_THE_PAPER).any():
        save(figure(scores, "mae", "Mean absolute error"), arguments.out, "bergeron-boucher-figure6")
        save(figure(scores, "me", "Mean error"), arguments.out, "bergeron-boucher-figure7")


if __name__ == "__main__":
    command_line = parser(__doc__)
    command_line.add_argument(
        "--models", nargs="+", choices=MODELS, default=MODELS, metavar="MODEL", help="default: all"
    )
    command_line.add_argument("--scores", type=Path, help="the CSV file of scores (default: in --out)")
    run(main, command_line)
