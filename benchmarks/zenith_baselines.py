"""The zenith of two Gompertz laws without JAX, from the closed form.

Each gives female life expectancy and the gap at the zenith. The scenarios are those of `baselines.py`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from baselines import AGES, ALPHA, Column
from jaxtyping import Float
from scipy.special import exp1

from jaxmort.numerics import special

Zeniths = Float[np.ndarray, "2 scenario"]
_SERIES, _TOP, _BOTTOM = (
    tuple(map(float, x[::-1])) for x in (special._SERIES, special._TOP, special._BOTTOM)
)


def numpy_newton(beta: Column, delta_alpha: Column, delta_beta: Column) -> Zeniths:
    """As usually written: whole arrays, `exp1`, and Newton's steps from one start until all converge."""

    def derivatives(level: Column, slope: Column) -> Float[np.ndarray, "3 scenario"]:
        z = np.exp(level) / slope
        total = z * np.expm1(slope * AGES)
        value, alive = np.exp(z) * (exp1(z) - exp1(z + total)) / slope, np.exp(-total)
        first = (1 - alive) / slope - z * value
        return np.stack([value, first, z * (value - first) - total * alive / slope])

    level = np.log(0.03 * beta)
    while True:
        female = derivatives(level, beta)
        gap = female - derivatives(level + delta_alpha, beta + delta_beta)
        move = np.where(gap[2] < 0, np.clip(-gap[1] / gap[2], -1, 1), np.sign(gap[1]))
        if np.abs(move).max() < 1e-5:
            return np.stack([female[0] + move * female[1], gap[0]])
        level = level - move


def _solver(scaled_exp1: Callable[..., Any], wrap: Callable[..., Any]) -> Callable[..., Any]:
    """jaxmort's start and steps of the fourth order, for arrays or for one scenario."""

    @wrap
    def derivatives(log_z: Any, beta: Any, growth: Any) -> tuple[Any, ...]:
        z = np.exp(log_z)
        total = z * growth
        alive = np.exp(-total)
        e0 = (scaled_exp1(z, log_z) - alive * scaled_exp1(z + total, log_z + beta * AGES)) / beta
        e1, lost = (1 - alive) / beta - z * e0, total * alive / beta
        e2 = z * (e0 - e1) - lost
        e3 = -z * (e0 - 2 * e1 + e2) - lost * (total - 1)
        return e0, e1, e2, e3, z * (e0 - 3 * (e1 - e2) - e3) - lost * (total * (total - 3) + 1)

    @wrap
    def solve(beta: Any, delta_alpha: Any, delta_beta: Any) -> tuple[Any, Any]:
        other = beta + delta_beta
        female, male = ALPHA - np.log(beta), ALPHA + delta_alpha - np.log(other)
        growths = np.expm1(beta * AGES), np.expm1(other * AGES)
        odds = -delta_beta / (other * np.exp(0.773 * (male - female)) - beta)
        u = female - np.maximum(np.log(odds / 1.48) / 0.773, 1.5 - beta * AGES)
        for _ in range(2):  # The fewest that reach 1e-8 in these scenarios.
            f, m = derivatives(female - u, beta, growths[0]), derivatives(male - u, other, growths[1])
            curvature = f[2] - m[2]
            move = (m[1] - f[1]) / curvature
            bend, twist = (f[3] - m[3]) / curvature / 2, (f[4] - m[4]) / curvature / 6
            move = move * (1 - move * (bend - move * (2 * bend**2 - twist)))
            u = u + move
        return f[0] + move * (f[1] + move * f[2] / 2), f[0] - m[0] + move * (
            f[1] - m[1] + move * curvature / 2
        )

    return solve


def _with_scipy(z: Column, log_z: Column) -> Column:
    # Past 40 the term is multiplied by a survival of exp(-40), and SciPy need not be asked.
    near = z < 40
    found = 1 / (1 + z)
    found[near] = np.exp(z[near]) * exp1(z[near])
    return found


def _by_polynomials(z: float, log_z: float) -> float:
    top = bottom = 0.0
    if z < 4:
        for term in _SERIES:
            top = top * z + term
        return np.exp(z) * (top - log_z)
    inverse = 1 / z
    if z > 40:
        return inverse
    for term in _TOP:
        top = top * inverse + term
    for term in _BOTTOM:
        bottom = bottom * inverse + term
    return inverse * top / bottom


_compile = numba.njit(fastmath=True, error_model="numpy")
_of_arrays, _of_one = _solver(_with_scipy, lambda fn: fn), _solver(_compile(_by_polynomials), _compile)


def numpy_zeniths(beta: Column, delta_alpha: Column, delta_beta: Column) -> Zeniths:
    """jaxmort's start and steps, with `scipy.special.exp1`, in blocks that stay in the cache."""
    blocks = (slice(start, start + 8192) for start in range(0, len(beta), 8192))
    return np.hstack([_of_arrays(beta[b], delta_alpha[b], delta_beta[b]) for b in blocks])


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_zeniths(beta: Column, delta_alpha: Column, delta_beta: Column) -> Zeniths:
    """jaxmort's steps and polynomials, compiled, on all cores."""
    found = np.empty((2, len(beta)))
    for i in numba.prange(len(beta)):
        found[0, i], found[1, i] = _of_one(beta[i], delta_alpha[i], delta_beta[i])
    return found
