"""Drawing results that are already computed. The public figures and the report both come through here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmort.data.mortality import Mortality
from jaxmort.data.sides import Sides, capitalised
from jaxmort.gap.theta import Trajectory
from jaxmort.messages import InputError, listing
from jaxmort.plots import style

Point = tuple[float, float]
Ages = Float[np.ndarray, " age"]
MOST_MARKED_YEARS = 25


def refuse_table_options(age: int | None, method: str) -> None:
    """A table's life expectancies cannot be taken at another age or by other rules."""
    if age is not None or method != "constant":
        raise InputError("A table is drawn as it is. Give age and method to the function that made it.")


def draw_gap(
    ax: Axes,
    table: pd.DataFrame,
    *,
    age: float | None,
    cohort: bool = False,
    level: float | None = None,
    sides: Sides | None = None,
) -> Figure:
    """The columns population, year and gap: a line each, broken where years are missing.

    With gap_lower and gap_upper, each coloured line has its band, and the title names their `level`.
    """
    groups = dict(list(table.groupby("population", sort=False, observed=True)))
    lines = {name: _broken(rows, "gap") for name, rows in groups.items()}
    drawn = len(ax.get_legend_handles_labels()[0])
    if len(lines) > len(style.COLOURS):
        year, gap = np.concatenate(
            [np.pad(line, ((0, 0), (0, 1)), constant_values=np.nan) for line in lines.values()], 1
        )
        look = {"color": style.GREY, "alpha": 0.6, "linewidth": 0.7, "marker": "o", "markersize": 3}
        ax.plot(year, gap, markevery=_isolated(gap), label=f"{len(lines):,} populations", **look)  # type: ignore[arg-type]
    else:
        for number, (name, (year, gap)) in enumerate(lines.items(), drawn):
            marked = _isolated(gap) if len(gap) > MOST_MARKED_YEARS else None
            look = {"marker": "o", "markersize": 4, "markevery": marked, **style.series(number)}  # type: ignore[dict-item]
            ax.plot(year, gap, label=style.plain(name), **look)  # type: ignore[arg-type]
            if {"gap_lower", "gap_upper"} <= set(table.columns):
                _, lower, upper = _broken(groups[name], "gap_lower", "gap_upper")
                lone, colour = _isolated(gap), look["color"]
                ax.fill_between(year, lower, upper, color=colour, alpha=0.18, linewidth=0)
                ax.vlines(year[lone], lower[lone], upper[lone], color=colour, alpha=0.4, linewidth=3)
    if (table["gap"] < 0).any():
        ax.axhline(0, color=style.GREY, linewidth=0.8)
    style.year_axis(ax)
    alone = len(lines) == 1 and not drawn
    bands = f", with {level:g}% intervals" if level and len(lines) <= len(style.COLOURS) else ""
    what = "Gap in life expectancy"
    if sides and not sides.are_sexes:
        what = style.brief(sides).say("Female less male")
    return style.finish(
        ax,
        title=(f"{style.plain(next(iter(lines)))}: observed gap" if alone else "Observed gap") + bands,
        x="Year of birth" if cohort else "Year",
        y=f"{what}{'' if age is None else ' ' + style.at_age(age)} (years)",
        legend=not alone,
    )


def draw_curves(
    ax: Axes, data: Mortality, population: str, year: int, x: Ages, fitted: Mapping[str, Ages], title: str
) -> Figure:
    """One year's observed rates as points, and each sex's `fitted` rates at the ages x as a line."""
    closed = np.isfinite(data.widths)
    # Each group stands where the fit puts it: at the mean of its whole ages.
    middles = data.ages[closed] + (data.widths[closed] - 1) / 2
    rates = data.rates[data.populations.index(population), :, np.searchsorted(data.years, year)]
    for sex, curve in fitted.items():
        observed, name = rates[data.roles.index(sex), closed], side_label(data, sex)
        points = middles[observed > 0], observed[observed > 0]
        ax.plot(*points, alpha=0.6, label=f"{name}, observed", **style.SEX_POINTS[sex])
        ax.plot(x, curve, label=f"{name}, fitted", **style.SEX_LINES[sex])
    style.rate_axis(ax)
    return style.finish(
        ax, title=title, x="Age (years)", y="Deaths per person-year (log scale)", legend="lower right"
    )


def draw_trajectory(
    ax: Axes,
    path: Trajectory,
    *,
    peak: Point,
    today: Point,
    today_name: str,
    age: float,
    title: str,
    sides: Sides,
    observed: pd.DataFrame | None = None,
) -> Figure:
    """A trajectory with its zenith (NaN if it has none) and today's place, over a table of observed gaps."""
    ax.plot(path.e_female, path.theta, color=style.BLUE, linewidth=2, label="Implied trajectory")
    if observed is not None and observed["gap"].notna().any():
        look = {**style.SEX_POINTS["female"], "color": style.GREY, "alpha": 0.7}
        ax.plot(observed["e_female"], observed["gap"], label="Observed years", **look)
    marks = (
        (peak, "^", style.INK, f"Zenith: {peak[1]:.1f} at {peak[0]:.1f}"),
        (today, "D", style.VERMILION, f"{today_name}: {today[1]:.1f} at {today[0]:.1f}"),
    )
    for point, marker, colour, label in marks:
        if np.isfinite(point).all():
            ax.plot(*point, marker, color=colour, markersize=9, markeredgecolor="white", label=label)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    # Room for the legend, which would otherwise lie on one branch of the hill or the other.
    low, high = ax.dataLim.intervaly
    span = (high - low) or 1
    ax.set_ylim(low - 0.04 * span, high + 0.3 * span)
    return style.finish(
        ax,
        title=title,
        **trajectory_axes(sides, age),
        legend="upper center",
        ncols=2,
    )


def trajectory_axes(sides: Sides, age: float) -> dict[str, Any]:
    """The labels for `finish` of the gap against the first side's life expectancy."""
    say = style.brief(sides).say
    return {
        "x": say(f"Female life expectancy {style.at_age(age)} (years)"),
        "y": say("Gap, female less male (years)"),
    }


def side_label(data: Mortality, role: str) -> str:
    """What a legend calls the sex or group that has this role."""
    return style.plain(capitalised(dict(zip(data.roles, data.sexes, strict=True)).get(role, role)))


def dated(data: Mortality, population: str, year: int) -> str:
    """The name of the period that starts in `year`, which says if this population covers only part of it."""
    whole = style.period_name(year, data.period)
    covered = data.spans[data.populations.index(population), np.searchsorted(data.years, year)]
    return whole if covered == data.period else f"{whole} (in part)"


def _broken(rows: pd.DataFrame, *columns: str) -> Float[np.ndarray, "column point"]:
    line = rows.sort_values("year")[["year", *columns]].to_numpy(float).T
    steps = np.diff(line[0])
    return np.insert(line, np.flatnonzero(steps > steps.min(initial=np.inf)) + 1, np.nan, axis=1)


def _isolated(values: Float[np.ndarray, " point"]) -> list[int]:
    """The points with no neighbour, which a line alone would not show."""
    known = np.pad(np.isfinite(values), 1)
    return np.flatnonzero(known[1:-1] & ~known[:-2] & ~known[2:]).tolist()


def chosen(data: Mortality, population: str | None) -> str:
    """The name of the one population that a figure shows."""
    names = data.select(populations=population).populations
    if len(names) > 1:
        raise InputError(f"This figure shows one population. Set population= to one of {listing(names)}.")
    return names[0]
