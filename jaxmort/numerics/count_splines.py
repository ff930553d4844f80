"""Penalised cubic splines for the logarithms of many curves of rates at once.

B-splines make the normal equations banded. They are eliminated a row at a time, with the curves in the
vector lanes.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.numerics.splines import Knots, b_splines, roughness_matrix

Curves = Float[Array, "point curve"]
# Row j holds the matrix's entries (j, j) to (j, j + 3).
Bands = Float[Array, "basis 4 *lane"]

MOST_KNOTS = 28
_LOG_PENALTIES = np.linspace(-16, 8, 17)
_CHOOSING_STEPS, _STEPS = 5, 13


@cache
def knots_for(x: tuple[float, ...]) -> Knots:
    """Up to 28 of the points, spaced as the leading terms of a thin-plate basis would resolve them."""
    count = min(len(x), MOST_KNOTS)
    reach = np.concatenate([[0], np.cumsum(np.diff(x) ** 0.75)])
    nearest = np.interp(np.linspace(0, reach[-1], count), reach, np.arange(len(x))).round().astype(int)
    skipped = np.maximum.accumulate(nearest - np.arange(count)).clip(max=len(x) - count)
    return tuple(x[i] for i in skipped + np.arange(count))


def smooth_log_rates(
    x: tuple[float, ...], deaths: Curves, exposures: Curves, *, rising_from: float, dispersion: float
) -> Curves:
    """For each curve, the spline f that minimises Poisson deviance + penalty * integral f''^2, at x.

    Each Newton step is a least-squares spline weighted by the expected deaths. In the first five, the penalty
    is the one with the greatest restricted likelihood. Then it is held, and the B-spline coefficients that
    bear on x > `rising_from` are kept from falling. Deaths and exposures must be positive.

    Args:
        dispersion: the most that the variance of the counts is taken to be, as a multiple of Poisson's.
    """
    dtype, knots = deaths.dtype, knots_for(x)
    design = b_splines(knots)(np.array(x))
    size = design.shape[1]
    products = jnp.asarray(bands_of(np.einsum("pi,pj->ijp", design, design)), dtype)
    roughness = jnp.asarray(bands_of(roughness_matrix(knots)), dtype)[..., None]
    basis = jnp.asarray(design, dtype)
    # The slope's coefficient between B-splines j and j + 1 ends at knot j + 1.
    bound = (np.array([*knots[1:], *[knots[-1]] * 2]) > rising_from)[:, None]
    stiffness = float(jnp.finfo(dtype).eps) ** (-1 / 3)
    unit = deaths.mean(axis=0)

    def step(state: tuple[Array, Array, Array], number: Array) -> tuple[tuple[Array, Array, Array], None]:
        fitted, penalty, falling = state
        weights = exposures * jnp.exp(fitted) / unit[None]
        working = fitted + deaths / unit[None] / weights - 1
        level = jnp.sum(weights * working, axis=0, keepdims=True) / weights.sum(axis=0, keepdims=True)
        working = working - level  # The sum of squares then keeps more of its digits.
        gram, moment = products @ weights, basis.T @ (weights * working)
        squares = jnp.sum(weights * working**2, axis=0)
        penalty = lax.cond(
            number < _CHOOSING_STEPS,
            lambda: _likeliest_penalty(gram, roughness, moment, squares, len(x), dispersion / unit),
            lambda: penalty,
        )
        matrix = gram + penalty[None, None] * roughness
        ties = jnp.where(falling, stiffness * (matrix[1:, 0] + matrix[:-1, 0]), 0)
        after, before = jnp.pad(ties, ((0, 1), (0, 0))), jnp.pad(ties, ((1, 0), (0, 0)))
        matrix += jnp.stack([after + before, -after, 0 * after, 0 * after], axis=1)
        coefficients = banded_solve(matrix, moment)
        falling = (jnp.diff(coefficients, axis=0) < 0) & bound & (number >= _CHOOSING_STEPS - 1)
        # From far below its root, Newton's step for an exponential overshoots.
        return (jnp.minimum(basis @ coefficients + level, fitted + 3), penalty, falling), None

    start = jnp.log(jnp.maximum(deaths, jnp.minimum(unit, 0.5)[None] * (dispersion < np.inf)) / exposures)
    state = (start, jnp.ones_like(unit), jnp.zeros((size - 1, len(unit)), bool))
    return lax.scan(step, state, jnp.arange(_STEPS))[0][0]


def bands_of(matrix: Float[np.ndarray, "basis basis ..."]) -> Float[np.ndarray, "basis 4 ..."]:
    """The `Bands` of a symmetric matrix."""
    padded = np.concatenate([matrix, np.zeros_like(matrix[:, :3])], axis=1)
    return np.stack([padded[j, j : j + 4] for j in range(len(matrix))])


def _likeliest_penalty(
    gram: Bands, roughness: Bands, moment: Array, squares: Array, points: int, most_variance: Array
) -> Float[Array, " curve"]:
    """The vertex of the parabola through the three best restricted likelihoods on a grid."""
    grid = jnp.asarray(_LOG_PENALTIES, gram.dtype)[:, None]
    penalties = jnp.exp(grid)

    def row(state: Any, given: Any) -> tuple[Any, None]:
        bands = [g[None] + penalties * r[None] for g, r in zip(given[0], given[1], strict=True)]
        owed, pivot, _, value = _eliminate(state[2:], bands, given[2][None])
        return (state[0] + jnp.log(pivot), state[1] + value**2 * pivot, *owed), None

    zeros = (jnp.zeros((len(grid), len(squares)), gram.dtype),) * 11
    (log_determinant, explained, *_), _ = lax.scan(row, zeros, (gram, roughness, moment))
    left = jnp.maximum(squares[None] - explained, 1e3 * jnp.finfo(gram.dtype).eps * (1 + squares[None]))
    variance = jnp.minimum(left / (points - 2), most_variance[None])
    scores = left / variance + (points - 2) * jnp.log(variance) + log_determinant - (len(gram) - 2) * grid
    scores = jnp.where(jnp.isfinite(scores), scores, 1e30)
    best = jnp.argmin(scores, axis=0).clip(1, len(grid) - 2)
    below, middle, above = (jnp.take_along_axis(scores, best[None] + i, axis=0)[0] for i in (-1, 0, 1))
    shift = ((below - above) / jnp.maximum(2 * (below - 2 * middle + above), 1e-9)).clip(-1, 1)
    return jnp.exp(grid[0, 0] + (best.astype(gram.dtype) + shift) * (grid[1, 0] - grid[0, 0]))


def _eliminate(owed: tuple[Array, ...], bands: list[Array], right: Array) -> tuple[Any, ...]:
    """One row of L D L'. `owed` is what earlier rows take from the next three and from their right sides."""
    s00, s01, s02, s11, s12, s22, r0, r1, r2 = owed
    pivot, e1, e2, e3, right = bands[0] - s00, bands[1] - s01, bands[2] - s02, bands[3], right - r0
    l1, l2, l3, value = e1 / pivot, e2 / pivot, e3 / pivot, right / pivot
    matrix = (s11 + e1 * l1, s12 + e1 * l2, e1 * l3, s22 + e2 * l2, e2 * l3, e3 * l3)
    return (*matrix, r1 + e1 * value, r2 + e2 * value, e3 * value), pivot, (l1, l2, l3), value


def banded_solve(matrix: Bands, right: Float[Array, "basis curve"]) -> Float[Array, "basis curve"]:
    """Each curve's solution of its positive definite system."""

    def down(owed: Any, given: tuple[Array, Array]) -> tuple[Any, tuple]:
        owed, _, factors, value = _eliminate(owed, list(given[0]), given[1])
        return owed, (factors, value)

    def up(later: Any, given: tuple) -> tuple[Any, Array]:
        value = given[1] - sum(factor * known for factor, known in zip(given[0], later, strict=True))
        return (value, *later[:2]), value

    zero = jnp.zeros_like(right[0])
    return lax.scan(up, (zero,) * 3, lax.scan(down, (zero,) * 9, (matrix, right))[1], reverse=True)[1]
