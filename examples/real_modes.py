"""Which real graduated curves imply a gap with several modes, and is it the data or the graduation?

The modes are counted densely, apart from jaxmort's own search: on the graduated curves, on the observed
rates, on Poisson resamples of those, on two other graduations, and on the curves with the observed rates in
their place below age 5.
"""

import argparse
import warnings
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.signal import find_peaks

import jaxmort as jm
from jaxmort.analysis.observed.curves import Curves
from jaxmort.analysis.results import only_where
from jaxmort.plots import style

FALLS, DRAWS = np.linspace(-9, 9, 241), 20
EDGES = np.concatenate([np.linspace(0, 1, 17)[:-1] ** 2, np.arange(1, 5, 0.25), np.arange(5, 110.1, 0.5)])
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
"""A curve is taken as constant over these steps, which are finest where it is steepest."""
SHORTEST = 0.1
"""As in jaxmort, modes at a lower life expectancy are not counted."""
DIPS = (0, 0.01, 0.1, 0.5, np.inf)


def expectancy(rates: jax.Array, step: float) -> jax.Array:
    """Of rates that are constant over steps of age."""
    hazards = jnp.maximum(rates * step, 1e-100)
    return step * jnp.sum(jnp.exp(hazards - jnp.cumsum(hazards)) * -jnp.expm1(-hazards) / hazards)


def gap(female: jax.Array, male: jax.Array, step: float) -> jax.Array:
    return expectancy(female, step) - expectancy(male, step)


def peaks(theta: np.ndarray) -> list[tuple[int, float]]:
    """Each mode's position, and how far it rises above the dip beside it; the most prominent first."""
    places, found = find_peaks(
        np.nan_to_num(theta, nan=np.append(theta[~np.isnan(theta)], 0)[0]), prominence=1e-9
    )
    return sorted(zip(places, found["prominences"], strict=True), key=lambda peak: -peak[1])


@jax.jit
def trajectories(rates: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Female life expectancy and the gap at each of `FALLS`, from rates by row, sex and age or step."""

    def one(pair: jax.Array) -> tuple[jax.Array, jax.Array]:
        step, factors = np.diff(EDGES) if pair.shape[-1] > 110 else 1, np.exp(-FALLS)[:, None]
        hazards = jnp.maximum(pair * step, 1e-100)[:, None]
        before = (jnp.cumsum(hazards, axis=-1) - hazards) * factors
        female, male = jnp.sum(
            step * jnp.exp(-before) * -jnp.expm1(-hazards * factors) / (hazards * factors), -1
        )
        return female, jnp.where(female > SHORTEST, female - male, jnp.nan)

    return jax.lax.map(one, rates)


def graduated(curves: Curves) -> np.ndarray:
    return np.stack([curve(MIDDLES) for curve in curves[1:]], axis=1)


def observed(data: jm.Mortality) -> np.ndarray:
    """The life tables' rates, in which the oldest ages are pooled where they lack deaths."""
    rates = jm.life_tables(data)["mx"].to_numpy().reshape(-1, len(data.ages))[:, :110]
    cells = np.full((*data.rates.shape[:3], 110), np.nan)
    cells[~np.isnan(data.rates).all(axis=-1)] = rates
    return cells.swapaxes(1, 2)[data.present]


def dips(rates: np.ndarray) -> np.ndarray:
    """How far the second mode rises above its dip; 0 if there is none."""
    return np.array(
        [found[1][1] if len(found := peaks(theta)) > 1 else 0 for theta in np.asarray(trajectories(rates)[1])]
    )


def shoulder(female: np.ndarray, theta: np.ndarray) -> float:
    """The flattest that a flank of the gap gets before it steepens again. At 0 a second mode appears."""
    slope = np.abs(np.diff(theta) / np.diff(female))
    places = [i for i in find_peaks(-slope)[0] if np.ptp(np.sign(np.diff(theta)[i - 1 : i + 2])) == 0]
    return min((slope[i] for i in places if theta[i] > 0.1 * np.nanmax(theta)), default=np.inf)


def resampled(data: jm.Mortality, random: np.random.Generator) -> jm.Mortality:
    deaths = np.where(np.isnan(data.deaths), np.nan, random.poisson(np.nan_to_num(data.deaths)))
    labels = {name: getattr(data, name) for name in ("populations", "sexes", "years", "ages", "widths")}
    return jm.Mortality.from_counts(deaths=deaths, exposures=data.exposures, **labels)


def study(data: jm.Mortality, out: Path) -> None:
    data = data.both_sexes()
    if data.deaths is None or not np.array_equal(data.ages, np.arange(111)):
        raise jm.InputError("The study needs deaths and exposures by single age, from 0 to 110+.")
    curves, seen = jm.curves(data, "graduated"), observed(data)
    smooth = graduated(curves)
    female, theta = map(np.asarray, trajectories(smooth))
    found = [peaks(row) for row in theta]
    table = curves.labels[["population", "year", "graduation"]].assign(
        modes=list(map(len, found)),
        dip=[one[1][1] if len(one) > 1 else 0 for one in found],
        second_at=[e[one[1][0]] if len(one) > 1 else np.nan for e, one in zip(female, found, strict=True)],
        second_gap=[t[one[1][0]] if len(one) > 1 else np.nan for t, one in zip(theta, found, strict=True)],
        shoulder=[
            shoulder(*row) if len(one) == 1 else np.nan
            for *row, one in zip(female, theta, found, strict=True)
        ],
        observed_dip=dips(seen),
    )
    several = (table["modes"] > 1).to_numpy()
    print(f"{several.sum():,} of {len(table):,} graduated curves have several modes.")
    print(f"Of the others, {(table['observed_dip'][~several] > 0).sum():,} have several on observed rates.")
    if several.any():
        kept = data.present.copy()
        kept[data.present] = several
        childhood = np.where(MIDDLES < 5, seen[several][..., MIDDLES.astype(int)], smooth[several])
        table.loc[several, "observed_under_5_dip"] = dips(childhood)
        table = table.join(_other_counts(only_where(data, kept).select()).set_index(table.index[several]))
        common.show(
            "Those curves by the depth of the dip (years), and the share that keep it",
            _summary(table[several]),
        )
    shown = pd.concat(
        [
            table.nsmallest(3, "shoulder"),
            table[table["year"] >= 1950].nlargest(1, "dip"),
            table.nlargest(1, "dip"),
        ]
    )
    shown = shown.drop_duplicates(["population", "year"])
    checks = [
        jm.check_unimodality(jm.CoherentSurface(*curves.at(row.population, row.year)))
        for row in shown.itertuples()
    ]
    columns = ["population", "year", "modes", "shoulder", "dip", "observed_dip"]
    shown = shown[columns].assign(checked_modes=[int(check.modes) for check in checks])
    common.show("The nearest to having two modes, and the deepest dips (from 1950, and of all)", shown, 5)
    common.save(table, out, "real_modes")
    common.save(
        _draw(shown, (female[shown.index], theta[shown.index]), trajectories(seen[shown.index])),
        out,
        "real_modes",
    )


def _other_counts(data: jm.Mortality) -> pd.DataFrame:
    random = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=jm.Note):  # They would repeat those on the data.
        return pd.DataFrame(
            {
                "p_spline_dip": dips(graduated(jm.curves(data, "graduated", graduation="p-spline"))),
                "mid_ages_dip": dips(graduated(jm.curves(data, "graduated", mid_ages=True))),
                "resampled": np.mean(
                    [dips(observed(resampled(data, random))) > 0 for _ in range(DRAWS)], axis=0
                ),
            }
        )


def _summary(rows: pd.DataFrame) -> pd.DataFrame:
    shares = {
        name: rows[f"{name}_dip"] > 0 for name in ("observed", "observed_under_5", "p_spline", "mid_ages")
    }
    rows = rows.assign(**shares, from_1950=rows["year"] >= 1950, depth=pd.cut(rows["dip"], DIPS).astype(str))
    return (
        pd.concat([rows, rows.assign(depth="all")])
        .groupby("depth", as_index=False)
        .agg(
            curves=("dip", "size"),
            from_1950=("from_1950", "sum"),
            **{name: (name, "mean") for name in (*shares, "resampled")},
            **{f"median_{name}": (name, "median") for name in ("second_at", "second_gap")},
        )
    )


def _draw(rows: pd.DataFrame, smooth: tuple, seen: tuple) -> Figure:
    for i, (ax, row) in enumerate(zip(style.panels(len(rows), 2, (4, 2.9)), rows.itertuples(), strict=True)):
        for number, (label, (female, theta)) in enumerate(
            {"Graduated": smooth, "Observed rates": seen}.items()
        ):
            ax.plot(female[i], theta[i], label=label, **style.series(number))
        title = f"{style.plain(row.population)} {row.year}"
        figure = style.finish(
            ax, title=title, x="Female life expectancy (years)", y="Gap (years)", legend=not i
        )
    return figure


def main(arguments: argparse.Namespace) -> None:
    study(jm.read(arguments.data), arguments.out)


if __name__ == "__main__":
    common.run(main, common.parser(__doc__))
