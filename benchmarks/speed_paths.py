"""10,000 simulated paths of 50 years, from a fit to the 80% bounds of both life expectancies and the gap.

Run: python benchmarks/speed_paths.py
"""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.interpolate import CubicSpline
from timing import print_machine, print_ratios, race, timed

import jaxmort as jm

PATHS, HORIZON, LEVEL = 10_000, 50, 80
COLUMNS = ("e_female", "e_male", "gap")
BLOCK = 16_384  # Life tables at a time, so that NumPy's vectors stay in the cache.


def numpy_expectancies(terms: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Life expectancy under exp(a + b1 k1 + b2 k2 ...), by the backward recurrence, in place.

    `terms` are a, b1, b2 ... by age. This is jaxmort's algorithm for a model with several indices. `exp`
    stands in for the slower `expm1`, at the cost of a few digits.
    """
    lanes, by_age = indices.reshape(len(indices), -1), terms.T.copy()
    result = np.empty(lanes.shape[1])
    for start in range(0, len(result), BLOCK):
        e = result[start : start + BLOCK]
        block = np.vstack([np.ones_like(e), lanes[:, start : start + BLOCK]])
        minus_rate, survive = np.empty((2, len(e)))
        np.exp(-by_age[-1] @ block, out=e)
        for of_age in by_age[-2::-1]:
            np.exp(np.dot(of_age, block, out=minus_rate), out=minus_rate)
            np.exp(np.negative(minus_rate, out=minus_rate), out=survive)
            e *= survive
            survive -= 1
            survive /= minus_rate
            e += survive
    return result.reshape(indices.shape[1:])


def tabled_expectancies(terms: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The same from a spline in k, which is how jaxmort treats a model with one index for each sex."""
    (k,) = indices
    knots, width = np.linspace(k.min(), k.max() + 1, 4096, retstep=True)
    powers, result = CubicSpline(knots, numpy_expectancies(terms, knots[None])).c, np.empty_like(k)
    for index, value in zip(k, result, strict=True):
        piece = ((index - knots[0]) / width).astype(np.intp)
        x, (third, second, first, constant) = index - knots[piece], powers.take(piece, axis=1)
        value[:] = ((third * x + second) * x + first) * x + constant
    return result


def numpy_model(fit: Any) -> tuple[Any, list[tuple[np.ndarray, np.ndarray]]]:
    """The indices' means and responses, and for each sex its terms and the indices that act on it."""
    estimate = jax.tree.map(lambda x: x[0], fit.estimate)
    part, sexes = estimate.parts[0], []
    for level, loadings in zip(part.level, part.loadings.swapaxes(0, 1), strict=True):
        acting = np.flatnonzero(loadings.any(axis=1))
        sexes.append((np.vstack([level, loadings[acting]]), acting))
    sampler = jax.jit(lambda estimate: fit.model.sampler(estimate, HORIZON))(estimate)
    return jax.tree.map(np.asarray, sampler), sexes


def numpy_bounds(sampler: Any, sexes: list[Any], expectancies: Any = numpy_expectancies) -> np.ndarray:
    """The whole task: correlated indices with noise and uncertain drifts, life tables, quantiles."""
    normal = np.random.default_rng(0).standard_normal((sampler.passing.shape[1], 1 + HORIZON, PATHS))
    lag = np.arange(HORIZON)[:, None] - np.arange(HORIZON)

    def mixed(root: np.ndarray) -> np.ndarray:
        shocks = normal[: root.shape[1]].reshape(root.shape[1], -1)
        return (root @ shocks).reshape(-1, 1 + HORIZON, PATHS)[:, 1:]

    future = (lag >= 0).astype(float) @ mixed(sampler.lasting)
    future += mixed(sampler.passing)
    future += sampler.effect @ normal[:, 0]
    future += sampler.mean[..., None]
    if sampler.own:
        future[list(sampler.own)] += np.where(lag >= 0, sampler.psi[:, lag], 0) @ mixed(sampler.root)
    female, male = (expectancies(terms, future[acting]) for terms, acting in sexes)
    ordered = np.sort([female, male, female - male])
    return ordered[..., [round(PATHS * (0.5 - LEVEL / 200)), round(PATHS * (0.5 + LEVEL / 200))]]


def bounds(fit: Any) -> np.ndarray:
    frame = fit.forecast(HORIZON, paths=PATHS, level=LEVEL).life_expectancy()
    ends = [[frame[f"{name}_{end}"].to_numpy()[1:] for end in ("lower", "upper")] for name in COLUMNS]
    return np.swapaxes(ends, 1, 2)


def compare(model: str, opponents: dict[str, Any]) -> None:
    fit = jm.fit(jm.load_sample("denmark"), model)
    (sampler, sexes), (ours, first_call) = numpy_model(fit), timed(lambda: bounds(fit))
    contenders = {name: partial(numpy_bounds, sampler, sexes, fn) for name, fn in opponents.items()}
    theirs, *others = (fn() for fn in contenders.values())
    assert all(np.abs(other - theirs).max() < 1e-8 for other in others)
    apart = np.max(np.abs(ours - theirs) / np.diff(theirs))
    assert apart < 0.05, apart

    # The same paths through both life tables. The indices are read back from the rates.
    few, terms = fit.forecast(HORIZON, paths=16), sexes[0][0]
    changes = np.log(next(few.rate_paths()).rates[:, 0]).reshape(-1, terms.shape[1]) - terms[0]
    indices = np.linalg.lstsq(terms[1:].T, changes.T)[0]
    error = np.abs(numpy_expectancies(terms, indices) - few.life_expectancy_paths()["e_female"]).max()
    assert error < 1e-9, error

    seconds = race({"jaxmort; all cores": lambda: bounds(fit), **contenders}, rounds=4)
    print_ratios(f"{model}, {PATHS:,} paths x {HORIZON} years x 2 sexes x 100 ages", seconds, first_call)
    print(f"  On the same paths, life expectancies differ by at most {error:.1e} years.")
    print(f"  From their own random numbers, the bounds differ by at most {apart:.1%} of an interval.")


def main() -> None:
    warnings.simplefilter("ignore", jm.Note)
    print_machine()
    tabled = {"NumPy, jaxmort's interpolation in k; 1 core": tabled_expectancies}
    compare("lee-carter", tabled | {"NumPy, a life table for each; 1 core": numpy_expectancies})
    compare("li-lee", {"NumPy, jaxmort's recurrence in place; 1 core": numpy_expectancies})


if __name__ == "__main__":
    main()
