"""What drove the gap: its ratio and level effects, up to its highest point and since."""

import warnings

import numpy as np
import pandas as pd

from jaxmort.analysis.decomposition.decompose import decompose
from jaxmort.analysis.results import has_figures
from jaxmort.data.mortality import Mortality
from jaxmort.messages import InputError, Note
from jaxmort.plots import style
from jaxmort.plots.decomposition import age_name, plot_decomposition
from jaxmort.plots.draw import dated
from jaxmort.plots.picture import canvas, picture
from jaxmort.plots.sections.content import Content, Download, Panel, Table, number
from jaxmort.plots.sections.study import Study

TITLE = "What drove the gap"
PERIOD, GROUP_WIDTH, FEWEST_PERIODS = 5, 20, 3
SUMS = ["ratio_effect", "level_effect", "total"]


def build(study: Study) -> Content:
    data = _pooled(study.data)
    groups = data.ages[data.ages % GROUP_WIDTH == 0]
    with warnings.catch_warnings():
        # The table's columns and the panels say what these notes would, for this section's own periods.
        warnings.simplefilter("ignore", Note)
        table = decompose(data, steps=True, age=study.age, groups=groups)
    ax = canvas()

    def panel(name: str) -> Panel:
        own = table[table["population"] == name]
        rows = _last_unbroken(own[has_figures(own)])
        links = rows.drop_duplicates("start")
        peak = links["end"].iloc[links["gap_end"].argmax()]
        if links["gap_start"].iloc[0] >= links["gap_end"].max():
            peak = links["start"].iloc[0]
        phases = [
            _summed(part) for part in (rows[rows["end"] <= peak], rows[rows["end"] > peak]) if len(part)
        ]
        spans = [" to ".join(dated(data, name, p[key].iloc[0]) for key in ("start", "end")) for p in phases]
        stories = [_story(span, phase) for span, phase in zip(spans, phases, strict=True)]
        text = stories[:-1]
        if rows["start"].iloc[0] != data.years[data.present[data.populations.index(name)]][0]:
            text.append("Earlier dates are left out, since missing data breaks the chain of periods.")
        if rows["zero_cells"].any():
            text.append("Some cells have no deaths. Their rates move linearly, and the sums stay exact.")
        cells = [
            [span, *(number(p[c].sum(), 2, True) for c in SUMS)]
            for span, p in zip(spans, phases, strict=True)
        ]
        figure = plot_decomposition(phases[-1], ax=ax)
        return Panel(
            stories[-1],
            text=text,
            table=Table(["Span", "Ratio effect", "Level effect", "Change"], cells),
            picture=picture(figure, f"The change in the gap from {spans[-1]}, by age."),
        )

    introduction = [
        "The ratio effect is the part of a change in the gap that comes from male death rates moving against "
        "female ones. The level effect comes from the change that both sexes share: the sex whose deaths are "
        "more spread out over age gains more from the same fall in rates. The two add up exactly.",
        f"The effects on the gap {style.at_age(study.age)} are added over successive "
        f"{'years' if data.period == 1 else f'{data.period}-year periods'}, up to the highest gap and from "
        "there on, with a constant hazard within each age group.",
    ]
    description = "ratio and level effects by age group, for each pair of successive periods"
    return Content(introduction, panel, {"decomposition.csv": Download(description, table)})


def _pooled(data: Mortality) -> Mortality:
    """In five-year periods that end with the last year, if there are enough single years for that."""
    if data.period > 1 or len(data.years) < PERIOD * FEWEST_PERIODS or np.diff(data.years).min() > 1:
        return data
    return data.regroup(period=PERIOD, origin=int(data.years[-1]) + 1)


def _last_unbroken(rows: pd.DataFrame) -> pd.DataFrame:
    if rows.empty:
        raise InputError("A decomposition needs complete life tables for two successive periods.")
    return rows[rows["start"] >= np.setdiff1d(rows["start"], rows["end"]).max()]


def _summed(rows: pd.DataFrame) -> pd.DataFrame:
    by_age = rows.groupby(["population", "period", "age", "age_width"], as_index=False)[SUMS].sum()
    return by_age.assign(start=rows["start"].iloc[0], end=rows["end"].iloc[-1])


def _story(span: str, phase: pd.DataFrame) -> str:
    ratio, level, change = phase[SUMS].sum()
    if max(abs(ratio), abs(level)) < 0.005:
        return f"From {span} the gap did not move."
    causes = [
        (ratio, f"male death rates {'rose' if ratio > 0 else 'fell'} relative to female ones"),
        (
            level,
            "the change in death rates that both sexes shared was worth more to "
            f"{'women' if level > 0 else 'men'}",
        ),
    ]
    (main, cause), (other, _) = sorted(causes, key=lambda pair: -abs(pair[0]))
    effects = ("ratio", "level") if main == ratio else ("level", "ratio")
    ages = phase.loc[(phase["total"] * np.sign(change)).idxmax()]
    return (
        f"From {span} the gap {'rose' if change > 0 else 'fell'} by {number(abs(change), 2)} years, mainly "
        f"because {cause} (a {effects[0]} effect of {number(main, 2, True)}). The {effects[1]} effect, "
        f"{number(other, 2, True)}, worked the {'same' if main * other >= 0 else 'other'} way. "
        f"Ages {age_name(ages['age'], ages['age_width'])} did most, with {number(ages['total'], 2, True)}."
    )
