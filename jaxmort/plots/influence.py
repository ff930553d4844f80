"""A forecast figure's gradient in the deaths, as Lexis heat maps."""

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxmort.analysis.forecasting.influence import Influence
from jaxmort.messages import InputError, unknown
from jaxmort.plots import style

VALUES = {"per_cent": "Change for 1% more deaths", "gradient": "Change for one more death"}


def plot_influence(influence: Influence, value: str = "per_cent") -> Figure:
    """By sex, year and age, the change in the figure for 1% more deaths in a cell, or the `"gradient"`.

    The colours' scale is linear near 0 and logarithmic beyond, since a few years often dwarf the rest.
    """
    if not isinstance(influence, Influence):
        raise InputError(f"Expected the result of jaxmort.influence, not {type(influence).__name__}.")
    if value not in VALUES:
        raise unknown("value", value, VALUES)
    cells, step = influence.cells, influence.period
    most = cells[value].abs().max() or 1.0
    scale = AsinhNorm(most / 100, -most, most)
    years, starts = (
        np.arange(cells["year"].min(), cells["year"].max() + step + 1, step),
        np.unique(cells["age"]),
    )
    last = cells["age_width"].iloc[cells["age"].argmax()]
    ages = np.append(starts, starts[-1] + (last if np.isfinite(last) else np.diff([0, *starts])[-1] or 1))
    sexes = dict(list(cells.groupby("sex", sort=False)))
    axes = style.panels(len(sexes), 2, (4.6 if len(sexes) > 1 else style.SIZE[0], style.SIZE[1]), sharey=True)
    for ax, (sex, own) in zip(axes, sexes.items(), strict=True):
        grid = own.pivot(index="age", columns="year", values=value).reindex(index=starts, columns=years[:-1])
        mesh = ax.pcolormesh(years, ages, grid, cmap=style.DIVERGING, norm=scale, rasterized=True)
        ax.grid(False)
        style.year_axis(ax)
        title = f"{sex.capitalize()} deaths: {own['variance_share'].sum():.0%} of the variance"
        figure = style.finish(ax, title=title, x="Year", y="Age (years)" * (ax is axes[0]))
    ticks = 10.0 ** (np.floor(np.log10(most)) - np.arange(2))
    bar = figure.colorbar(
        mesh, ax=axes, label=VALUES[value], ticks=[*-ticks, 0, *ticks], format=FuncFormatter(_tick)
    )
    bar.minorticks_off()
    bar.outline.set_visible(False)  # type: ignore[operator]
    found = f"{influence.value:.4g}, standard error {influence.standard_error:.2g}"
    figure.suptitle(f"{style.plain(influence.population)}, {influence.figure}: {found}", color=style.INK)
    return figure


def _tick(value: float, position: int | None) -> str:
    return f"{value:g}".replace("-", "−")
