"""The gap some years on, for each pair of female and male rates of improvement."""

import numpy as np
import pandas as pd

from jaxmort.plots import style
from jaxmort.plots.heat_map import draw_heat_map
from jaxmort.plots.picture import canvas, picture
from jaxmort.plots.sections.content import Content, Download, Panel, Table, number
from jaxmort.plots.sections.study import Study

TITLE = "What if"
HORIZON = 30
PERCENT = np.linspace(0, 4, 17)
EXAMPLES = ((1, 1), (2, 2), (2, 1), (1, 2))
INTRODUCTION = (
    f"What would the gap be in {HORIZON} years if each sex's fitted death rates fell by a steady "
    "percentage a year at all ages? Equal percentages follow the trajectory; unequal ones change the ratio "
    "of male to female rates. These are scenarios, not forecasts."
)


def build(study: Study) -> Content:
    # Each sex's life expectancy depends on its own rate alone, so one row of them gives the whole map.
    later = study.improved(-HORIZON * np.log1p(-PERCENT / 100))
    theta = later.e_female[:, None, :] - later.e_male[:, :, None]
    change = theta - theta[:, :1, :1]
    ax = canvas(right=0.82)
    ax.set(xticks=range(5), yticks=range(5))

    def panel(name: str) -> Panel:
        row, _, when = study.locate(name)
        gap, shift = (pd.DataFrame(values[row], PERCENT, PERCENT) for values in (theta, change))
        cells = [
            [f"Female {f}%, male {m}%", number(gap.loc[m, f], 2), number(shift.loc[m, f], 2, sign=True)]
            for f, m in EXAMPLES
        ]
        draw_heat_map(ax, shift, "Change in the gap (years)", bar=ax.inset_axes((1.04, 0, 0.04, 1)))
        ax.plot(PERCENT[[0, -1]], PERCENT[[0, -1]], ":", color=style.INK, label="Equal improvement")
        ax.plot([], [], color=style.INK, label="Gap unchanged")
        figure = style.finish(
            ax,
            title=f"{style.plain(name)}: {HORIZON} years after {when}",
            x=style.brief(study.sides).say("Fall in female death rates (% a year)"),
            y=style.brief(study.sides).say("Fall in male death rates (% a year)"),
            legend="upper left",
        )
        return Panel(
            "If both sexes' death rates fell by 2% a year, the fitted gap would go from "
            f"{number(gap.loc[0, 0], 2)} to {number(gap.loc[2, 2], 2)} years in {HORIZON} years.",
            table=Table(["Yearly fall in rates", "Gap (years)", "Change"], cells),
            picture=picture(figure, "Orange scenarios raise the gap, and purple ones lower it."),
        )

    table = study.long_table(
        female_percent=PERCENT[None, None], male_percent=PERCENT[None, :, None], theta=theta, change=change
    )
    description = f"the gap after {HORIZON} years, by each sex's yearly fall in death rates"
    return Content([INTRODUCTION], panel, {"what-if.csv": Download(description, study.sides.table(table))})
