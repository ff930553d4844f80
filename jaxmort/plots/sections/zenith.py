"""The trajectory that the latest curves imply, its zenith, and their own place on it."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.analysis.observed.curves import zeniths
from jaxmort.gap.stationary import Zenith
from jaxmort.gap.theta import Trajectory, trajectory
from jaxmort.numerics.status import Status, meaning
from jaxmort.plots import style
from jaxmort.plots.draw import draw_trajectory, trajectory_axes
from jaxmort.plots.picture import Picture, canvas, picture
from jaxmort.plots.sections.content import Content, Download, Panel, number
from jaxmort.plots.sections.study import Study, caveat

TITLE = "Trajectory and zenith"
CUT = 0.1
INTRODUCTION = (
    "Suppose that all death rates, at every age and for both sexes, rise or fall by the same percentage. The "
    "ratio of male to female rates then never changes, as coherent forecasts assume in the long run, but the "
    "gap does: it is nil when nearly everyone dies young, and nil again when nearly everyone reaches the "
    "highest age. Its path between the two is the trajectory, and the highest point is the zenith. The speed "
    "of improvement does not change the path. It is what the curves imply, not a record of the past."
)


def build(study: Study) -> Content:
    peaks = study.implied[0]
    paths = study.each_surface(lambda surface, age: trajectory(surface, age=age))
    gap = study.improved(np.array([0, -np.log1p(-CUT)]))
    # For a lone pair of curves with no zenith, `zeniths` raises; their trajectory is still worth seeing.
    lone = len(study.curves.labels) == 1 and peaks.status[0] != Status.OK
    options: dict[str, Any] = {"age": study.age, "omega": study.omega, **study.fitting}
    table = None if lone else zeniths(study.data, study.curve, **options)
    by_role = None if table is None else table.rename(columns={study.sides.column("e_female"): "e_female"})
    ax = canvas()

    def panel(name: str) -> Panel:
        row, year, when = study.locate(name)
        peak = Zenith(*(values[row] for values in peaks))
        a_max, theta_max = float(peak.a_max), float(peak.theta_max)
        e_female, (now, after) = float(gap.e_female[row, 0]), gap.theta[row].tolist()
        if peak.status == Status.OK:
            finding = (
                f"The implied gap peaks at {number(theta_max)} years when female life expectancy is "
                f"{number(a_max)}. At {number(e_female)}, the curves of {when} are "
                f"{'past' if e_female > a_max else 'short of'} that zenith."
            )
        else:
            finding = f"The curves of {when} have no zenith: {meaning(peak.status)}."
        if study.data.has_groups and now < 0:
            finding += " These curves give male the longer life. For the peak of that lead, put male first."
        text = [
            f"A fall of {CUT:.0%} in all death rates would take the fitted gap from {number(now, 2)} to "
            f"{number(after, 2)} years, a change of {number(after - now, 3, sign=True)}.",
            *([] if by_role is None else _other_years(by_role[by_role["population"] == name])),
            *([] if table is None else caveat(table, name, year, "zenith")),
        ]
        figure = draw_trajectory(
            ax,
            Trajectory(*(values[row] for values in paths)),
            peak=(a_max, theta_max),
            today=(e_female, now),
            today_name=f"Fitted {style.period_name(year, study.data.period)}",
            age=study.age,
            title=f"{style.plain(name)}: implied trajectory",
            sides=study.sides,
            observed=study.observed(name),
        )
        caption = (
            "Falling mortality moves the fitted point to the right along the line. Observed years need not "
            "lie on it: they come from life tables, and each has its own age pattern and sex ratio."
        )
        columns = {"Gap at zenith": number(theta_max), "Female expectancy at zenith": number(a_max)}
        return Panel(finding, text, picture=picture(figure, caption), columns=columns)

    points = study.long_table(log_fall=paths.t, e_female=paths.e_female, theta=paths.theta)
    description = "the latest trajectory; its rates are the fitted ones times exp(−log_fall)"
    downloads = {"trajectories.csv": Download(description, study.sides.table(points))}
    if table is None or by_role is None:
        return Content([INTRODUCTION], panel, downloads)
    downloads["zeniths.csv"] = Download("the zenith and the theorem's verdict, for every year", table)
    return Content([INTRODUCTION], panel, downloads, lambda: _comparison(by_role, study))


def _other_years(years: pd.DataFrame) -> list[str]:
    found = years[years["status"] == "ok"]
    if len(found) < 2:
        return []
    return [
        f"Of the {len(years):,} years or periods in the data, {len(found):,} have curves with a zenith, at "
        f"female life expectancies from {number(found['a_max'].min())} to {number(found['a_max'].max())}. "
        f"In {(found['e_female'] > found['a_max']).sum():,} of these the curves are past it."
    ]


def _comparison(table: pd.DataFrame, study: Study) -> Picture:
    last = table[table["status"] == "ok"].drop_duplicates("population", keep="last")
    ax, breaks = canvas(), np.full(len(last), np.nan)
    x, y = (
        np.c_[last[list(pair)], breaks].ravel() for pair in (("a_max", "e_female"), ("theta_max", "theta"))
    )
    ax.plot(x, y, color=style.GREY, alpha=0.4, linewidth=0.6)
    ax.plot(last["a_max"], last["theta_max"], "^", color=style.INK, markersize=5, mew=0, label="Zenith")
    ax.plot(
        last["e_female"], last["theta"], "D", color=style.VERMILION, markersize=4, mew=0, label="As fitted"
    )
    if len(last) <= len(style.COLOURS):
        for row in last.itertuples():
            place: dict[str, Any] = {"xytext": (0, 5), "textcoords": "offset points", "ha": "right"}
            ax.annotate(style.plain(row.population), (row.e_female, row.theta), fontsize=8, **place)
        ax.margins(0.1)
    figure = style.finish(
        ax,
        title="Latest curves and their zeniths",
        **trajectory_axes(study.sides, study.age),
        legend=True,
    )
    caption = "A line joins each population's zenith to its fitted point, which is past it if to the right."
    return picture(figure, caption)
