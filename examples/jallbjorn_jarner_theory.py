"""Figures 2, 3 and 4 of Jallbjørn and Jarner (2022): condition 18, its failure, Gompertz trajectories.

These are drawn from formulas, and need no data. The paper's text does not give the male excess and the rate
of improvement in Figures 2 and 3, the Gompertz level in Figure 2, or the slopes in Figure 4.
They are set below.

python examples/jallbjorn_jarner_theory.py
"""

import argparse
from pathlib import Path

import common
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

import jaxmort as jm
from jaxmort.plots import style

EXCESS, RHO, OMEGA, BARRIER = 2.0, 1.0, 120.0, 60.0
ALPHA, BETAS = -10.0, np.array([0.09, 0.10, 0.11])
PROFILES = {"Average": (1.25, -0.012), "High": (2.2, -0.021)}
AGES = np.linspace(0, OMEGA, 2401)
RATE = "Deaths per person-year (log scale)"


def two_levels() -> dict[str, jm.Schedule]:
    female = jm.TwoLevel(mu=np.exp(-1), delta=50, x0=BARRIER, epsilon=5)
    return {"female": female, "male": female * EXCESS}


def figure_2(out: Path) -> None:
    female = jm.Gompertz(ALPHA, 0.10)
    gompertz = {"female": female, "male": female * jm.Gompertz(*PROFILES["Average"])}
    panels = style.panels(4, 2, (5, 3.4))
    cases = (("Two levels", two_levels(), 150), ("Gompertz", gompertz, 10))
    for column, (title, pair, most) in enumerate(cases):
        top, bottom = panels[column::2]
        for sex, schedule in pair.items():
            rates = np.asarray(schedule(AGES))
            cumulative = cumulative_trapezoid(rates, AGES, initial=0)
            shown = cumulative <= most
            top.plot(cumulative[shown], AGES[shown], label=sex.capitalize(), **style.SEX_LINES[sex])
            bottom.plot(cumulative[shown], rates[shown], **style.SEX_LINES[sex])
        style.finish(top, title=title, x="Cumulative hazard", y="Age at which it is reached", legend=True)
        figure = style.finish(bottom, x="Cumulative hazard", y="Deaths per person-year at that age")
    common.save(figure, out, "jallbjorn-jarner-figure2")


def figure_3(out: Path) -> None:
    pair, t = two_levels(), np.linspace(-3, 13, 321)
    left, right = style.panels(2, 2)
    for sex, schedule in pair.items():
        left.plot(AGES, schedule(AGES), label=sex.capitalize(), **style.SEX_LINES[sex])
    style.rate_axis(left)
    style.finish(left, title="Death rates at t = 0", x="Age (years)", y=RATE, legend=True)
    for omega, look in ((OMEGA, {"color": style.INK}), (BARRIER, {"color": style.GREEN, "linestyle": "--"})):
        gap = jm.sex_gap(jm.CoherentSurface(**pair, rho=RHO, omega=omega), t)
        right.plot(t, gap.theta, label=f"Truncated at age {omega:g}", **look)
    right.set_ylim(top=1.2 * right.get_ylim()[1])
    figure = style.finish(right, title="Gap", x="Time, t", y="Gap, female less male (years)", legend=True)

    check = jm.check_unimodality(jm.CoherentSurface(**pair, rho=RHO, omega=OMEGA))
    points = pd.DataFrame(
        {name: np.asarray(column) for name, column in check.stationary._asdict().items()}
    ).dropna()
    common.show("Figure 3: where the gap stands still (sign -1 is a maximum)", points)
    verdict = (
        "holds" if check.condition_18.holds else "fails" if check.condition_18.judged else "is not judged"
    )
    print(f"Ours: {check.modes} modes, and condition 18 {verdict}. Published: multimodal, and it fails.")
    common.save(figure, out, "jallbjorn-jarner-figure3")


def figure_4(out: Path) -> None:
    female, tables = jm.Gompertz(ALPHA, BETAS), []
    for ax, (name, excess) in zip(style.panels(2, 2, sharey=True), PROFILES.items(), strict=True):
        surface = jm.CoherentSurface(female, female * jm.Gompertz(*excess), omega=110)
        path, peak = jm.trajectory(surface), jm.zenith(surface)
        for number, (beta, x, y) in enumerate(zip(BETAS, path.e_female, path.theta, strict=True)):
            ax.plot(x, y, label=f"β = {beta:.2f}", **style.series(number))
        ax.plot(peak.a_max, peak.theta_max, "^", color=style.INK, label="Zenith")
        figure = style.finish(
            ax,
            title=f"{name} male excess: Δα = {excess[0]}, Δβ = {excess[1]}",
            x="Female life expectancy at birth (years)",
            y="Gap, female less male (years)",
            legend="upper right",
        )
        columns = {"a_max": peak.a_max, "a_max_published": "30 to 50", "theta_max": peak.theta_max}
        tables.append(pd.DataFrame({"excess": name, "beta": BETAS}).assign(**columns))
    common.show("Figure 4: the zeniths", pd.concat(tables))
    common.save(figure, out, "jallbjorn-jarner-figure4")


def main(arguments: argparse.Namespace) -> None:
    for figure in (figure_2, figure_3, figure_4):
        figure(arguments.out)


if __name__ == "__main__":
    common.run(main, common.parser(__doc__, data=None))
