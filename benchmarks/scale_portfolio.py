"""100,000 synthetic pensioners over 10,000 paths, from a fit and a DataFrame to the mean and 99.5% quantile.

Run: python benchmarks/scale_portfolio.py
"""

import resource
import sys
import warnings

import numpy as np
import pandas as pd
from timing import print_machine, print_ratios, race, timed

import jaxmort as jm
from jaxmort.readers.lives_table import synthetic_lives

LIVES, PATHS, INTEREST, LAST = 100_000, 10_000, 0.03, 99
BLOCK = 1024  # Paths at a time. Fewer are slower, and more gain nothing.


def numpy_paths(k: np.ndarray, years: int) -> np.ndarray:
    """Correlated walks with uncertain drifts, as (sex, year, path)."""
    changes = np.diff(k)
    normal = np.random.default_rng(0).standard_normal((2, (1 + years) * PATHS))
    shocks = (np.linalg.cholesky(np.cov(changes)) @ normal).reshape(2, 1 + years, PATHS)
    drifts = changes.mean(axis=1)[:, None, None] + shocks[:, :1] / np.sqrt(changes.shape[1])
    return k[:, -1, None, None] + np.cumsum(drifts + shocks[:, 1:], axis=1)


def numpy_groups(lives: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The amounts by sex and age, and what goes on to spouses by the wife's age and the husband's."""
    male, amount = (lives["sex"] == "male").to_numpy(), lives["amount"].to_numpy()
    wed = lives["spouse_age"].notna().to_numpy()
    age, other = lives["age"].to_numpy(int), lives["spouse_age"].to_numpy()[wed].astype(int)
    first = min(age.min(), other.min())
    age, other, count = age - first, other - first, LAST + 1 - first
    left, husband = (amount * lives["share"].to_numpy())[wed], male[wed]
    singly = np.bincount(male * count + age, amount, 2 * count)
    singly += np.bincount(~husband * count + other, left, 2 * count)
    pair = np.where(husband, other * count + age[wed], age[wed] * count + other)
    return singly.reshape(2, count), np.bincount(pair, left, count**2).reshape(count, count)


def numpy_values(
    a: np.ndarray, b: np.ndarray, k: np.ndarray, singly: np.ndarray, jointly: np.ndarray
) -> np.ndarray:
    """Each path's value: in place, with BLAS for the couples, and only the rates that a cohort meets."""
    count, v = singly.shape[1], 1 / (1 + INTEREST)
    a, b, values = a[:, -count:, None], b[:, -count:, None], np.zeros(k.shape[-1])
    wives, husbands = np.nonzero(jointly)
    for start in range(0, len(values), BLOCK):
        index, total = k[..., start : start + BLOCK], values[start : start + BLOCK]
        alive, p, product = np.ones((3, 2, count, len(total)))
        for t in range(count):
            np.matmul(jointly, alive[1], out=product[0])
            both = np.einsum("xp,xp->p", alive[0], product[0])
            total += v**t * (singly.ravel() @ alive.reshape(2 * count, -1) - both)
            moving = p[:, : count - t]
            np.multiply(b[:, t:], index[:, t, None], out=moving)
            moving += a[:, t:]
            np.exp(np.negative(np.exp(moving, out=moving), out=moving), out=moving)
            alive *= p
        both = alive[0, wives] * alive[1, husbands] / (1 - v * p[0, wives] * p[1, husbands])
        rest = singly.ravel() @ (alive / (1 - v * p)).reshape(2 * count, -1)
        total += v**count * (rest - jointly[wives, husbands] @ both)
    return values


def main() -> None:
    warnings.simplefilter("ignore", jm.Note)
    print_machine()
    lives, fit = synthetic_lives(LIVES), jm.fit(jm.load_sample("denmark"), "lee-carter")
    terms = fit.terms()
    a, b, k = (np.stack([of["value"] for _, of in terms[terms["term"] == x].groupby("sex")]) for x in "abk")

    def ours() -> np.ndarray:
        table = jm.value_lives(fit.forecast(1, paths=PATHS), lives, INTEREST, quantiles=0.995)
        return table[["central", "mean", "q99.5"]].to_numpy()[0]

    def theirs() -> np.ndarray:
        singly, jointly = numpy_groups(lives)
        values = numpy_values(a, b, numpy_paths(k, len(jointly)), singly, jointly)
        return np.array([values.mean(), np.quantile(values, 0.995)])

    (central, *found), first_call = timed(ours)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    trend = k[:, -1:] + np.diff(k).mean(axis=1, keepdims=True) * np.arange(1, LAST + 2)
    np.testing.assert_allclose(
        central, numpy_values(a, b, trend[..., None], *numpy_groups(lives)), rtol=1e-10
    )
    np.testing.assert_allclose(found, theirs(), rtol=5e-3)  # The random numbers differ.
    seconds = race({"jaxmort": ours, "NumPy, with the same grouping": theirs})
    print_ratios(f"{LIVES:,} lives x {PATHS:,} paths, Lee-Carter", seconds, first_call)
    print(f"  the process's peak memory after that call: {peak:.2f} GB")


if __name__ == "__main__":
    main()
