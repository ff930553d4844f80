"""10,000 simulated paths of 50 years, from a fit to the 80% bounds of both life expectancies and the gap.

Run: python benchmarks/speed_paths.py
"""

import warnings
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from timing import print_machine, print_ratios, race, timed

import jaxmort as jm

PATHS, HORIZON, LEVEL = 10_000, 50, 80
COLUMNS = ("e_female", "e_male", "gap")
BLOCK = 16_384  # Life tables at a time, so that NumPy's vectors stay in the cache.


def numpy_expectancies(a: np.ndarray, b: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Life expectancy under exp(a + b k) for each k, by the backward recurrence, in place."""
    result = np.empty(k.size)
    for start in range(0, k.size, BLOCK):
        index, e = k.reshape(-1)[start : start + BLOCK], result[start : start + BLOCK]
        minus_rate, minus_q, term = np.empty((3, len(index)))
        np.exp(-a[-1] - b[-1] * index, out=e)
        for x in reversed(range(len(a) - 1)):
            np.multiply(index, b[x], out=minus_rate)
            np.exp(minus_rate, out=minus_rate)
            minus_rate *= -np.exp(a[x])
            np.expm1(minus_rate, out=minus_q)
            np.reciprocal(minus_rate, out=term)
            term += e
            term *= minus_q
            e += term  # q / m + (1 - q) e
    return result.reshape(k.shape)


def tabled_expectancies(a: np.ndarray, b: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The same from a spline in k, which is how jaxmort treats a model with one index for each sex."""
    knots, width = np.linspace(k.min(), k.max() + 1, 4096, retstep=True)
    powers, result = CubicSpline(knots, numpy_expectancies(a, b, knots)).c, np.empty_like(k)
    for index, value in zip(k, result, strict=True):
        piece = ((index - knots[0]) / width).astype(np.intp)
        x, (third, second, first, constant) = index - knots[piece], powers.take(piece, axis=1)
        value[:] = ((third * x + second) * x + first) * x + constant
    return result


def numpy_bounds(
    a: np.ndarray, b: np.ndarray, k: np.ndarray, expectancies: Any = numpy_expectancies
) -> np.ndarray:
    """The whole task for terms by sex: correlated walks with uncertain drifts, life tables, quantiles."""
    changes = np.diff(k)
    normal = np.random.default_rng(0).standard_normal((2, (1 + HORIZON) * PATHS))
    shocks = (np.linalg.cholesky(np.cov(changes)) @ normal).reshape(2, 1 + HORIZON, PATHS)
    drifts = changes.mean(axis=1)[:, None, None] + shocks[:, :1] / np.sqrt(changes.shape[1])
    future = k[:, -1, None, None] + np.cumsum(drifts + shocks[:, 1:], axis=1)
    female, male = map(expectancies, a, b, future)
    ordered = np.sort([female, male, female - male])
    return ordered[..., [round(PATHS * (0.5 - LEVEL / 200)), round(PATHS * (0.5 + LEVEL / 200))]]


def bounds(fit: Any) -> np.ndarray:
    frame = fit.forecast(HORIZON, paths=PATHS, level=LEVEL).life_expectancy()
    ends = [[frame[f"{name}_{end}"].to_numpy()[1:] for end in ("lower", "upper")] for name in COLUMNS]
    return np.swapaxes(ends, 1, 2)


def main() -> None:
    warnings.simplefilter("ignore", jm.Note)
    print_machine()
    fit = jm.fit(jm.load_sample("denmark"), "lee-carter")
    terms = fit.terms()
    a, b, k = (terms["value"][terms["term"] == name].to_numpy().reshape(2, -1) for name in "abk")
    ours, first_call = timed(lambda: bounds(fit))
    theirs = numpy_bounds(a, b, k)
    apart = np.max(np.abs(ours - theirs) / np.diff(theirs))
    assert apart < 0.05, apart

    # The same paths through both life tables. k is read back from the rates.
    few = fit.forecast(HORIZON, paths=16)
    index = np.log(next(few.rate_paths()).rates[:, 0]).sum(axis=-1) - a[0].sum()
    error = np.abs(
        numpy_expectancies(a[0], b[0], index).ravel() - few.life_expectancy_paths()["e_female"]
    ).max()
    assert error < 1e-10, error

    np.testing.assert_allclose(numpy_bounds(a, b, k, tabled_expectancies), theirs, atol=1e-9)
    bounds(several := jm.fit(fit.data, "li-lee"))

    seconds = race(
        {
            "jaxmort": lambda: bounds(fit),
            "NumPy, a life table for each path and year": lambda: numpy_bounds(a, b, k),
            "NumPy, with jaxmort's interpolation in k": lambda: numpy_bounds(a, b, k, tabled_expectancies),
            "jaxmort, Li-Lee: a life table for each": lambda: bounds(several),
        }
    )
    print_ratios(f"Lee-Carter, {PATHS:,} paths x {HORIZON} years x 2 sexes x 100 ages", seconds, first_call)
    print(f"  On the same paths, life expectancies differ by at most {error:.1e} years.")
    print(
        f"  From their own random numbers, the bounds differ by at most {apart:.1%} of an interval's width."
    )


if __name__ == "__main__":
    main()
