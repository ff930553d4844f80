"""Bergeron-Boucher and others (2018): correlations, the sex-ratio model's terms, and its forecasts.

Figure 2: the correlation of female and male rates. Figure 3: the model's terms. Figure 8: errors by horizon.
Figures 9 and 10: life expectancy and the gap up to 2050. Figures 6 and 7 are in bergeron_boucher_backtest.py.
"""

import argparse
from pathlib import Path

import pandas as pd
from bergeron_boucher_design import LAST_YEAR, SHOWN, SMOOTH_FROM, countries
from common import parser, run, save, show
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.plots import style

HORIZONS, UNTIL = (5, 10, 15, 20, 25), 2050
PANEL = (3.2, 2.5)


def correlations(data: jm.Mortality, out: Path) -> None:
    """Figure 2, and the RV coefficients of Figures 2 and 12."""
    table, ratio = (jm.sex_correlations(data, against=x, smooth_from=SMOOTH_FROM) for x in ("male", "ratio"))
    grid = table.pivot(index="population", columns="age", values="correlation")
    grid = grid.loc[grid.mean(axis=1).sort_values().index]
    rv = table.groupby("population")["rv"].first()
    ax = style.axes(size=(9, 5))
    image = ax.imshow(grid, cmap=style.DIVERGING, vmin=-1, vmax=1, aspect="auto", origin="lower")
    ax.set_yticks(range(len(grid)), [f"{name[:3]} ({rv[name]:.3f})" for name in grid.index])
    ax.grid(False)
    figure = style.finish(ax, title="Female and male death rates, 1960–2013", x="Age", y="Country (RV)")
    figure.colorbar(image, label="Correlation over time")
    print(f"The lowest RV of female with male rates is {rv.min():.3f} (the paper: above 0.99).")
    print(
        f"The highest of female rates with the sex ratio is {ratio['rv'].max():.3f} (the paper: below 0.12)."
    )
    save(figure, out, "bergeron-boucher-figure2")


def terms(data: jm.Mortality, out: Path) -> None:
    """Figure 3. The ratio's terms are the same under any prior."""
    fit = jm.fit(data.select(populations=list(SHOWN)), "sex-ratio:lee-carter", smooth_from=SMOOTH_FROM)
    table = fit.terms().query("sex == 'male'")
    kinds = {"Mean log sex ratio": ["mu"], "Age profiles": ["phi", "Phi"], "Time indices": ["peak", "hump"]}
    panels = iter(style.panels(len(kinds) * len(SHOWN), len(SHOWN), PANEL, sharey="row"))
    for label, names in kinds.items():
        for place, (code, country) in enumerate(SHOWN.items()):
            ax = next(panels)
            for number, name in enumerate(names):
                # A profile is 0 on the other side of the split.
                rows = table[(table["population"] == code) & (table["term"] == name) & (table["value"] != 0)]
                line = style.series(number) if len(names) > 1 else {"color": style.INK}
                ax.plot(rows["index"], rows["value"], label=("Below 45", "From 45")[number], **line)
            ax.axhline(0, color=style.GREY, linewidth=0.8)
            first, axis = place == 0, rows["axis"].iloc[0].capitalize()
            figure = style.finish(ax, title=country, x=axis, y=label * first, legend=first and len(names) > 1)
    save(figure, out, "bergeron-boucher-figure3")


def horizons(data: jm.Mortality, out: Path) -> None:
    """Figure 8. Every test ends with 2013, and each sex's sex-ratio forecast starts from the other sex."""
    ratios = {"female": jm.model("sex-ratio:lee-carter", first="male"), "male": "sex-ratio:lee-carter"}
    scores = jm.backtest(
        data.select(populations=list(SHOWN)),
        ["lee-carter", "li-lee", *ratios.values()],
        [LAST_YEAR - horizon for horizon in HORIZONS],
        max(HORIZONS),
        jump_off="observed",
        paths=0,
        smooth_from=SMOOTH_FROM,
    )
    other = {"female": "sex-ratio:lee-carter", "male": "sex-ratio(first=male):lee-carter"}
    panels = iter(style.panels(2 * len(SHOWN), len(SHOWN), PANEL, sharex=True, sharey=True))
    for sex in ratios:
        for place, (code, country) in enumerate(SHOWN.items()):
            ax = next(panels)
            own = scores[
                (scores["population"] == code) & (scores["sex"] == sex) & (scores["model"] != other[sex])
            ]
            for number, (name, rows) in enumerate(own.groupby("model", sort=False)):
                label = name.replace("(first=male)", "")
                ax.plot(rows["periods"], rows["mae"], marker="o", label=label, **style.series(number))
            figure = style.finish(ax, title=f"{country}, {sex}s", legend=place == 0)
    figure.supxlabel(f"Years forecast, ending with {LAST_YEAR}")
    figure.supylabel("Mean absolute error (years)")
    save(scores, out, "bergeron-boucher-figure8")
    save(figure, out, "bergeron-boucher-figure8")


def forecasts(data: jm.Mortality, out: Path) -> None:
    """Figures 9 and 10. As in the paper, the paths resample the residuals and take the drifts as known."""
    forecast = jm.fit(data, "sex-ratio:coda-country", smooth_from=SMOOTH_FROM).forecast(
        UNTIL - LAST_YEAR, jump_off="observed", paths=1000, errors="resampled", drift_uncertainty=False
    )

    def panel(ax: Axes, code: str, value: str) -> Figure:
        jm.plot_forecast(forecast, value, population=code, ax=ax)
        return style.finish(ax, title=SHOWN[code], x=ax.get_xlabel(), y=ax.get_ylabel())

    for number, value in ((9, "life_expectancy"), (10, "gap")):
        for ax, code in zip(style.panels(len(SHOWN), 2, (5, 3.5), sharey=True), SHOWN, strict=True):
            figure = panel(ax, code, value)
        save(figure, out, f"bergeron-boucher-figure{number}")
    table = forecast.life_expectancy()
    last = table[table["year"] == UNTIL].set_index("population")
    paper = {"e_male": ("DEU 86.8", "JPN 90.1"), "gap": ("NZL 2.2", "JPN 3.5")}
    rows = [
        (column, end, f"{name[:3]} {last[column][name]:.1f}", published)
        for column, ends in paper.items()
        for end, name, published in zip(
            ("lowest", "highest"), (last[column].idxmin(), last[column].idxmax()), ends, strict=True
        )
    ]
    show(f"The 18 countries in {UNTIL}", pd.DataFrame(rows, columns=["value", "end", "jaxmort", "paper"]))
    save(table, out, "bergeron-boucher-figure9")


FIGURES = {2: correlations, 3: terms, 8: horizons, 9: forecasts, 10: forecasts}


def main(arguments: argparse.Namespace) -> None:
    data = countries(arguments.data)
    for draw in dict.fromkeys(FIGURES[number] for number in arguments.figures):
        draw(data, arguments.out)


if __name__ == "__main__":
    command_line = parser(__doc__)
    command_line.add_argument(
        "--figures", nargs="+", type=int, choices=FIGURES, default=FIGURES, help="default: all"
    )
    run(main, command_line)
