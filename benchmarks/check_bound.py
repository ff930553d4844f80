"""`turns_at_most` against a dense count in plain NumPy, for every HMD year from 1950.

    python benchmarks/check_bound.py HMD_FOLDER

It ends with status 1 if the bound is ever below the count, or equals it in less than 95% of any kind.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np

import jaxmort as jm

OMEGA = 110
# From lives of seconds to a cumulative hazard of a millionth, 4% apart where lives are of any likely length.
FACTORS = np.exp(np.r_[-18:-7:0.25, -7:10:0.04, 10:24:0.25])


def sign_changes(slopes: np.ndarray, sizes: np.ndarray) -> int:
    """Of slopes that are clear of rounding."""
    signs = np.sign(slopes[np.abs(slopes) > 1e-9 * sizes])
    return int(np.sum(signs[1:] != signs[:-1]))


def count_for_steps(rates: np.ndarray, widths: float = 1.0) -> int:
    """The gap's turns for step hazards (sex, age), from the exact integral of I exp(-I) over each step."""
    hazards = rates * widths
    before = (np.cumsum(hazards, axis=1) - hazards)[:, None] * FACTORS[:, None]
    h = np.maximum(hazards[:, None] * FACTORS[:, None], 1e-300)
    mean = -np.expm1(-h) / h
    within = np.where(h < 1e-4, h * (1 / 2 - h * (1 / 3 - h / 8)), mean - 1 + mean * h)
    female, male = np.sum(widths * np.exp(-np.minimum(before, 700)) * (before * mean + within), axis=2)
    return sign_changes(female - male, female + male)


def simpson_ages(span: float = OMEGA) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ages that crowd towards the first, their spacing, and Simpson's weights for every other one."""
    v = np.linspace(-22, np.log(np.expm1(span / 1.2)), 1201)
    stretch = 1.2 / (1 + np.exp(-v)) * (v[1] - v[0])
    weights = np.r_[1, np.tile([4, 2], len(v) // 4)[:-1], 1] * 2 / 3 * stretch[::2]
    return np.minimum(1.2 * np.logaddexp(0, v), span), stretch, weights


def count_for_curves(rates: np.ndarray, span: float = OMEGA) -> int:
    """The same for smooth hazards, given at `simpson_ages`, by Simpson's rule twice."""
    ages, stretch, weights = simpson_ages(span)
    f = rates * stretch
    parts = np.c_[rates[:, 0] * ages[0], (f[:, :-2:2] + 4 * f[:, 1::2] + f[:, 2::2]) / 3]
    cumulative = np.cumsum(parts, axis=1)[:, None] * FACTORS[FACTORS < 1e8, None]
    female, male = (cumulative * np.exp(-np.minimum(cumulative, 700))) @ weights
    return sign_changes(female - male, female + male)


def observed(data: jm.Mortality) -> np.ndarray:
    """Rates (row, sex, age) below omega. An age that nobody reached has the rate of the one before."""
    rates = np.moveaxis(np.asarray(data.rates), 1, 2)[np.asarray(data.present)][..., :OMEGA].copy()
    for age in range(1, OMEGA):
        rates[..., age] = np.where(np.isfinite(rates[..., age]), rates[..., age], rates[..., age - 1])
    return rates


def compare(data: jm.Mortality, kind: str) -> tuple[Any, np.ndarray]:
    """The check of every population and year, and the independent counts."""
    if kind == "observed":
        rates = observed(data)
        pair, counts = [jm.Tabulated(rates[:, sex]) for sex in (0, 1)], map(count_for_steps, rates)
    else:
        fitted = jm.curves(data, kind)
        usable = (fitted.labels["status"] == "ok").to_numpy()
        pair = jax.tree.map(lambda values: values[usable], fitted[1:])
        counts = map(count_for_curves, np.stack([curve(simpson_ages()[0]) for curve in pair], axis=1))
    check = jm.check_unimodality(jm.CoherentSurface(*pair, omega=OMEGA))
    return jax.tree.map(np.asarray, check), np.array(list(counts))


def main(folder: str) -> int:
    warnings.simplefilter("ignore", jm.Note)
    data = jm.read(folder).both_sexes()
    data, passed = data.select(years=data.years[data.years >= 1950]), True
    for kind in ("observed", "gompertz", "graduated"):
        check, counts = compare(data, kind)
        below, equal = np.sum(check.turns_at_most < counts), np.mean(check.turns_at_most == counts)
        print(
            f"{kind}: {len(counts):,} years; the bound is below the count in {below} and equals it in "
            f"{equal:.2%}; count_proved in {check.count_proved.mean():.2%}; Theorem 1 applies in "
            f"{check.theorem_applies.mean():.2%}; years by dense count {np.bincount(counts).tolist()}; "
            f"highest bound {check.turns_at_most.max()}",
            flush=True,
        )
        passed &= not below and equal >= 0.95
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
