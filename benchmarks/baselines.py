"""The gap and the zenith without JAX, each written to be as fast as its library allows.

A scenario has the female rates exp(ALPHA + beta x) at single ages, the male ones that times
exp(delta_alpha + delta_beta x), and all scaled by exp(-RHO t). The derivatives are by hand: with I the
cumulative hazard, e' = rho * integral(I S) and e'' = rho^2 * integral((I^2 - I) S).
"""

import math

import numba
import numpy as np
from jaxtyping import Float
from scipy import integrate, optimize

ALPHA, RHO, AGES = -10.0, 0.02, 110
Column = Float[np.ndarray, " scenario"]
Gaps = Float[np.ndarray, "3 scenario"]


def numpy_arrays(beta: Column, delta_alpha: Column, delta_beta: Column, t: Column) -> Gaps:
    """Vectorised over scenarios and ages at once, with cumulative sums, as NumPy is usually written."""

    def of_sex(level: Column, slope: Column) -> Gaps:
        m = np.exp(level[:, None] + slope[:, None] * np.arange(AGES))
        total = np.cumsum(m, axis=1)
        before = total - m
        alive = np.exp(-before)
        dying = -np.expm1(-m)
        lived = alive * dying / m
        after = alive - alive * dying
        first = lived + before * lived - after
        second = 2 * first + before * before * lived - after * (total + before)
        zeroth, first, second = lived.sum(axis=1), first.sum(axis=1), second.sum(axis=1)
        return np.stack([zeroth, RHO * first, RHO**2 * (second - first)])

    level = ALPHA - RHO * t
    return of_sex(level, beta) - of_sex(level + delta_alpha, beta + delta_beta)


def numpy_recurrence(beta: Column, delta_alpha: Column, delta_beta: Column, t: Column) -> Gaps:
    """jaxmort's own recurrence over age, vectorised over blocks of scenarios that stay in the cache."""

    def of_sex(level: Column, slope: Column) -> Gaps:
        zeroth, first, second = np.zeros((3, len(level)))
        for age in range(AGES - 1, -1, -1):
            m = np.exp(level + slope * age)
            change = np.expm1(-m)
            lived, survive = -change / m, 1 + change
            shifted = m * zeroth + (first - 1)
            second = 2 * lived + survive * (m * (shifted + first) + (second - 2))
            zeroth, first = lived + survive * zeroth, lived + survive * shifted
        return np.stack([zeroth, RHO * first, RHO**2 * (second - first)])

    level = ALPHA - RHO * t
    blocks = [slice(start, start + 8192) for start in range(0, len(t), 8192)]
    return np.hstack(
        [
            of_sex(level[b], beta[b]) - of_sex(level[b] + delta_alpha[b], beta[b] + delta_beta[b])
            for b in blocks
        ]
    )


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _numba_sex(level: float, slope: float) -> tuple[float, float, float]:
    zeroth = first = second = 0.0
    for age in range(AGES - 1, -1, -1):
        m = math.exp(level + slope * age)
        change = math.expm1(-m)
        lived, survive = -change / m, 1 + change
        shifted = m * zeroth + (first - 1)
        second = 2 * lived + survive * (m * (shifted + first) + (second - 2))
        zeroth, first = lived + survive * zeroth, lived + survive * shifted
    return zeroth, RHO * first, RHO**2 * (second - first)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_parallel(beta: Column, delta_alpha: Column, delta_beta: Column, t: Column) -> Gaps:
    """The same recurrence, compiled, on all cores."""
    gaps = np.empty((3, len(t)))
    for i in numba.prange(len(t)):
        level = ALPHA - RHO * t[i]
        female = _numba_sex(level, beta[i])
        male = _numba_sex(level + delta_alpha[i], beta[i] + delta_beta[i])
        gaps[0, i], gaps[1, i], gaps[2, i] = female[0] - male[0], female[1] - male[1], female[2] - male[2]
    return gaps


def scipy_zenith(beta: float, delta_alpha: float, delta_beta: float) -> tuple[float, float]:
    """a_max and theta_max of the continuous laws, by adaptive quadrature and Brent's method."""

    def expectancy(level: float, slope: float) -> float:
        scale = math.exp(level) / slope
        return integrate.quad(lambda x: math.exp(-scale * math.expm1(slope * x)), 0, AGES)[0]

    def narrowness(level: float) -> float:
        return expectancy(level + delta_alpha, beta + delta_beta) - expectancy(level, beta)

    best = optimize.minimize_scalar(narrowness, bounds=(-12, -1), method="bounded", options={"xatol": 1e-6})
    return expectancy(best.x, beta), -best.fun
