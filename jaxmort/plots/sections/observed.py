"""The gap in life expectancy that the life tables show."""

import pandas as pd

from jaxmort.analysis.results import has_figures
from jaxmort.messages import InputError
from jaxmort.numerics.status import meaning
from jaxmort.plots import style
from jaxmort.plots.draw import dated, draw_gap
from jaxmort.plots.picture import Picture, canvas, picture
from jaxmort.plots.sections.content import Content, Download, Panel, Table, number
from jaxmort.plots.sections.study import Study, no_result

TITLE = "Observed gap"
METHOD_NAMES = {
    "constant": "a constant hazard within each age group",
    "hmd": "the Human Mortality Database's protocol",
    "un": "the United Nations' rules",
    "chiang": "Chiang's second method, as in the UK's public health tools",
}


def build(study: Study) -> Content:
    data, table, where = study.data, study.gaps, style.at_age(study.age)
    ax = canvas()

    def panel(name: str) -> Panel:
        rows = study.observed(name)
        known, failed = rows[has_figures(rows)], rows[~has_figures(rows)]
        if known.empty:
            raise InputError(no_result("There is no life expectancy", rows))
        first, widest, last = known.iloc[0], known.loc[known["gap"].idxmax()], known.iloc[-1]
        when = {row.year: dated(data, name, row.year) for row in (first, widest, last)}
        finding = (
            f"In {when[last.year]} female life expectancy {where} was {number(abs(last.gap), 2)} years "
            f"{'above' if last.gap >= 0 else 'below'} male."
        )
        if study.level:
            finding = (
                f"{finding[:-1]} ({study.level:g}% interval for the gap: "
                f"{number(last.gap_lower, 2)} to {number(last.gap_upper, 2)})."
            )
        if last.status != "ok":
            finding += f" Do not rely on this: {meaning(last.status)}."
        if widest.year != last.year:
            finding += f" The gap was highest in {when[widest.year]}, at {number(widest.gap, 2)} years."
        marked = {"First": first, "Highest": widest, "Latest": last} if len(known) > 1 else {"Observed": last}
        cells = [
            [
                f"{label}, {when[row.year]}",
                *(_with_interval(row, column) for column in ("e_female", "e_male", "gap")),
            ]
            for label, row in marked.items()
        ]
        figure = draw_gap(ax, rows, age=study.age, cohort=data.cohort, level=study.level, sides=study.sides)
        flagged = {"There is no gap": failed, "The gap is unreliable": known[known["status"] != "ok"]}
        return Panel(
            finding,
            text=[no_result(what, which) for what, which in flagged.items() if len(which)],
            table=Table([f"Life expectancy {where}", "Female", "Male", "Gap"], cells),
            picture=picture(figure, f"Female less male life expectancy {where}."),
            columns={"Latest year": when[last.year], "Observed gap": number(last.gap, 2)},
        )

    def comparison() -> Picture:
        figure = draw_gap(
            canvas(), table, age=study.age, cohort=data.cohort, level=study.level, sides=study.sides
        )
        return picture(figure, f"Female less male life expectancy {where}, one line for each population.")

    introduction = (
        f"The gap is female less male life expectancy {where}, from {'cohort' if data.cohort else 'period'} "
        f"life tables made with {METHOD_NAMES[study.method]}."
    )
    if study.level:
        introduction += f" Bands and ± are {study.level:g}% intervals, for chance in the number of deaths."
    if data.period > 1:
        introduction += f" Each {data.period}-year period is drawn at its first year."
    downloads = {
        "gaps.csv": Download("life expectancies and their gap, for every year", study.sides.table(table))
    }
    return Content([introduction], panel, downloads, comparison)


def _with_interval(row: pd.Series, column: str) -> str:
    upper = row.get(f"{column}_upper")
    return number(row[column], 2) + (
        "" if upper is None else f" ±\N{NO-BREAK SPACE}{number(upper - row[column], 2)}"
    )
