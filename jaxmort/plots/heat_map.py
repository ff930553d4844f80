"""A table of scenarios as a heat map."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm

from jaxmort.messages import InputError, listing
from jaxmort.plots import style
from jaxmort.sweeps.result_columns import unknown_column

USUAL_VALUES = ("theta", "theta_max", "value")
LABELS = {
    "alpha": "Female level, α",
    "beta": "Female slope, β (per year of age)",
    "delta_alpha": "Male excess in level, Δα",
    "delta_beta": "Male excess in slope, Δβ (per year of age)",
    "rho": "Rate of improvement, ρ (per year)",
    "t": "Time, t (years)",
    "theta": "Gap, θ (years)",
    "theta_dot": "Change in the gap (years per year)",
    "theta_max": "Gap at the zenith (years)",
    "a_max": "Female life expectancy at the zenith (years)",
    "e_female": "Female life expectancy (years)",
    "e_male": "Male life expectancy (years)",
}


def pivot(table: pd.DataFrame, x: str | None, y: str | None, value: str | None) -> tuple[pd.DataFrame, str]:
    """One column's values with y down and x across, and its name. What is None is found from the table."""
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("A heat map needs a DataFrame with a row for each scenario, as `sweep` returns.")
    for name in (x, y, value):
        if name is not None and name not in table:
            raise unknown_column(name, table.columns)
    # A sweep's axes are its first columns.
    varying = [name for name in table if name not in (x, y, value, "status") and table[name].nunique() > 1]
    y = varying.pop(0) if y is None and varying else y
    x = varying.pop(0) if x is None and varying else x
    if x is None or y is None or x == y or table[x].nunique() * table[y].nunique() >= max(2 * len(table), 2):
        raise InputError("A heat map needs a sweep over a grid of two axes. Name them with x= and y=.")
    if table.duplicated([x, y]).any():
        raise InputError(
            f"Several rows have the same {x} and {y}. Keep one value of every other axis "
            f"(these columns vary too: {listing(varying) or 'none'}), or name other axes with x= and y=."
        )
    if value is None:
        value = next(
            (name for name in (*USUAL_VALUES, *varying) if name in table and name not in (x, y)), None
        )
    if value is None or not pd.api.types.is_numeric_dtype(table[value]):
        raise InputError("A heat map needs a column of numbers to colour by. Name it with value=.")
    return table.pivot(index=y, columns=x, values=value).astype(float), value


def draw_heat_map(ax: Axes, grid: pd.DataFrame, label: str, bar: Axes | None = None) -> None:
    """Colour the cells, and put their scale in `bar` or beside `ax`. Cells with no value are hatched.

    Values of both signs get a scale centred on zero, and a line where they cross it.
    """
    x, y = _positions(grid.columns, ax.xaxis), _positions(grid.index, ax.yaxis)
    values = np.ma.masked_invalid(grid.to_numpy())
    signed = bool((values < 0).filled(False).any() and (values > 0).filled(False).any())
    mesh = ax.pcolormesh(
        _edges(x),
        _edges(y),
        values,
        cmap=colormaps[style.DIVERGING if signed else style.SEQUENTIAL],
        norm=CenteredNorm() if signed else None,
        rasterized=True,
    )
    if signed and min(values.shape) > 1:
        ax.contour(x, y, values, levels=[0], colors=style.INK, linewidths=1.4)
    if np.ma.is_masked(values):
        ax.patch.set(hatch="xxx", edgecolor=style.GREY)
    ax.grid(False)
    ax.figure.colorbar(mesh, cax=bar, ax=ax, label=label).outline.set_visible(False)  # type: ignore[operator]


def column_label(name: object) -> str:
    """What to call a column of a sweep."""
    return LABELS.get(str(name), style.plain(name))


def _positions(labels: pd.Index, axis: Axis) -> Float[np.ndarray, " cell"]:
    if pd.api.types.is_numeric_dtype(labels) and len(labels) > 1:
        return labels.to_numpy(float)
    axis.set_ticks(np.arange(len(labels)), [style.plain(label) for label in labels])
    return np.arange(len(labels), dtype=float)


def _edges(centres: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " edge"]:
    half = np.diff(centres) / 2 if len(centres) > 1 else np.full(1, 0.5)
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]])
