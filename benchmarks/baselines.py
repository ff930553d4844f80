"""The gap and its derivatives without JAX, each written to be as fast as its library allows.

A scenario has the female rates exp(ALPHA + beta x) at single ages, the male ones that times
exp(delta_alpha + delta_beta x), and all scaled by exp(-RHO t). The derivatives are by hand: with I the
cumulative hazard, e' = rho * integral(I S) and e'' = rho^2 * integral((I^2 - I) S).
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numba.extending
import numpy as np
from jaxtyping import Float

ALPHA, RHO, AGES = -10.0, 0.02, 110
Column = Float[np.ndarray, " scenario"]
Axis = Float[np.ndarray, " value"]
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


def _recurrence(rates: Callable[[int], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    zeroth, first, second = np.zeros((3, *shape))
    for age in range(AGES - 1, -1, -1):
        m = rates(age)
        change = np.expm1(-m)
        lived, survive = -change / m, 1 + change
        shifted = m * zeroth + (first - 1)
        second = 2 * lived + survive * (m * (shifted + first) + (second - 2))
        zeroth, first = lived + survive * zeroth, lived + survive * shifted
    return np.stack([zeroth, RHO * first, RHO**2 * (second - first)])


def numpy_recurrence(beta: Column, delta_alpha: Column, delta_beta: Column, t: Column) -> Gaps:
    """jaxmort's own recurrence over age, vectorised over blocks of scenarios that stay in the cache."""

    def of_sex(level: Column, slope: Column) -> Gaps:
        return _recurrence(lambda age: np.exp(level + slope * age), level.shape)

    level = ALPHA - RHO * t
    blocks = [slice(start, start + 8192) for start in range(0, len(t), 8192)]
    return np.hstack(
        [
            of_sex(level[b], beta[b]) - of_sex(level[b] + delta_alpha[b], beta[b] + delta_beta[b])
            for b in blocks
        ]
    )


def numpy_grid(beta: Axis, delta_alpha: Axis, delta_beta: Axis, t: Axis) -> Gaps:
    """That recurrence on a grid's axes, broadcast so that no rate or female life table is computed twice."""
    scale, ages = np.exp(-RHO * t), np.arange(AGES)[:, None, None]

    def of_rates(rates: Float[np.ndarray, "age shape"]) -> Float[np.ndarray, "3 shape t"]:
        blocks = np.array_split(rates, -(-rates.shape[1] * len(t) // 8192), axis=1)
        return np.hstack(
            [_recurrence(lambda x, m=m: m[x, :, None] * scale, (m.shape[1], len(t))) for m in blocks]
        )

    female = np.exp(ALPHA + beta * ages[..., 0])
    male = female[:, :, None] * np.exp(delta_alpha[:, None] + delta_beta * ages).reshape(AGES, 1, -1)
    gaps = of_rates(female)[:, :, None] - of_rates(male.reshape(AGES, -1)).reshape(3, len(beta), -1, len(t))
    return gaps.reshape(3, -1)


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


_SERIES = tuple((-1) ** k / math.factorial(k + 1) for k in range(11, -1, -1))
_LANES = 64


@numba.extending.intrinsic
def _as_float(typing: Any, bits: Any) -> Any:
    return numba.float64(numba.int64), lambda context, builder, _, given: builder.bitcast(
        given[0], context.get_value_type(numba.float64)
    )


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def lived_and_surviving(m: float) -> tuple[float, float]:
    """(1 - exp(-m)) / m and exp(-m) by a polynomial, as in jaxmort: calls of `expm1` cannot be vectorised."""
    bounded = min(m, 700.0)
    k = np.int64(bounded * (1 / math.log(2)) + 0.5)
    r, series = bounded - k * math.log(2), 0.0
    for term in _SERIES:
        series = series * r + term
    power = _as_float((1023 - k) << 52)
    return ((1 - power) + power * r * series) / m, power - power * r * series


@numba.njit(fastmath=True, error_model="numpy")
def _in_lanes(rates: Float[np.ndarray, "age shape"], scale: Axis) -> Float[np.ndarray, "3 t shape"]:
    zeroth, first, second = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    found, count = np.empty((3, len(scale), rates.shape[1])), rates.shape[1]
    for j in range(len(scale)):
        zeroth[:], first[:], second[:], factor = 0.0, 0.0, 0.0, scale[j]
        for age in range(AGES - 1, -1, -1):
            row = rates[age]
            for i in range(count):
                m = row[i] * factor
                lived, survive = lived_and_surviving(m)
                shifted = m * zeroth[i] + (first[i] - 1)
                second[i] = 2 * lived + survive * (m * (shifted + first[i]) + (second[i] - 2))
                zeroth[i], first[i] = lived + survive * zeroth[i], lived + survive * shifted
        for i in range(count):
            found[0, j, i], found[1, j, i], found[2, j, i] = (
                zeroth[i],
                RHO * first[i],
                RHO**2 * (second[i] - first[i]),
            )
    return found


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_grid(beta: Axis, delta_alpha: Axis, delta_beta: Axis, t: Axis) -> Gaps:
    """All that jaxmort does, by hand for this one job: shared work, vector lanes, and all cores."""
    scale, ages, shapes = np.exp(-RHO * t), np.arange(AGES).reshape(-1, 1), len(delta_alpha) * len(delta_beta)
    ratios = np.exp(
        np.repeat(delta_alpha, len(delta_beta)) + delta_beta[np.arange(shapes) % len(delta_beta)] * ages
    )
    gaps = np.empty((3, len(beta) * shapes * len(t)))
    for b in numba.prange(len(beta)):
        rates = np.exp(ALPHA + beta[b] * ages)
        female = _in_lanes(rates, scale)
        for start in range(0, shapes, _LANES):
            male = _in_lanes(rates * ratios[:, start : start + _LANES], scale)
            for n in range(3):
                for i in range(male.shape[2]):
                    for j in range(len(t)):
                        gaps[n, (b * shapes + start + i) * len(t) + j] = female[n, j, 0] - male[n, j, i]
    return gaps
