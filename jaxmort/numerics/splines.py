"""Cubic smoothing splines on fixed knots, with the penalty chosen by generalised cross-validation."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.numerics.linalg import positive_inverse
from jaxmort.numerics.quadrature import gauss_legendre
from jaxmort.numerics.roots import bracketed_root
from jaxmort.runtime.blocks import each

Knots = tuple[float, ...]


@cache
def b_splines(knots: Knots) -> Any:
    from scipy.interpolate import BSpline  # SciPy is slow to import, and a cached program needs none of it.

    return BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)


@cache
def _pieces(knots: Knots) -> Float[np.ndarray, "piece 4 basis"]:
    """Each B-spline's cubic from each knot on, with a straight line before the first and after the last."""
    starts = np.array([knots[0], *knots])
    pieces = np.stack([b_splines(knots)(starts, k) / [1, 1, 2, 6][k] for k in range(4)], axis=1)
    pieces[[0, -1], 2:] = 0
    return pieces


@cache
def roughness_matrix(knots: Knots) -> Float[np.ndarray, "basis basis"]:
    """The matrix of the integral of the squared second derivative."""
    nodes, weights = gauss_legendre(2)
    widths = np.diff(knots)[:, None]
    curvature = b_splines(knots)((np.array(knots[:-1])[:, None] + nodes * widths).ravel(), 2)
    return curvature.T @ ((weights * widths).reshape(-1, 1) * curvature)


def evaluate(knots: Knots, coefficients: Float[Array, " basis"], x: Float[Array, "*x"]) -> Float[Array, "*x"]:
    """The spline with these B-spline coefficients at x; linear beyond the outer knots."""
    cubics = jnp.sum(jnp.asarray(_pieces(knots), x.dtype) * coefficients[None, None], axis=-1)
    chosen, start = [jnp.broadcast_to(c, x.shape) for c in cubics[0]], jnp.full_like(x, knots[0])
    for knot, cubic in zip(knots, cubics[1:], strict=True):  # Selects vectorise; a gather does not.
        chosen = [jnp.where(x >= knot, new, old) for new, old in zip(cubic, chosen, strict=True)]
        start = jnp.where(x >= knot, knot, start)
    offset = x - start
    return chosen[0] + offset * (chosen[1] + offset * (chosen[2] + offset * chosen[3]))


def smooth(
    knots: Knots, x: Float[Array, " point"], y: Float[Array, " point"], weights: Float[Array, " point"]
) -> Float[Array, " basis"]:
    """Minimise sum w (y - f)^2 + penalty * integral f''^2, at the penalty with the least RSS / (n - df)^2."""
    identity = jnp.eye(len(knots) + 2, dtype=y.dtype)
    basis = jax.vmap(lambda unit: evaluate(knots, unit, x), out_axes=1)(identity)
    gram, moment = basis.T @ (weights[:, None] * basis), basis.T @ (weights * y)
    roughness = jnp.asarray(roughness_matrix(knots), y.dtype)
    count = jnp.sum(weights > 0).astype(y.dtype)

    def solve(log_penalty: Float[Array, ""]) -> tuple[Float[Array, " basis"], Float[Array, ""]]:
        inverse = positive_inverse(gram + jnp.exp(log_penalty) * roughness)
        return inverse @ moment, jnp.sum(inverse * gram)

    def score(log_penalty: Float[Array, ""]) -> Float[Array, ""]:
        coefficients, freedom = solve(log_penalty)
        return jnp.sum(weights * (y - basis @ coefficients) ** 2) / (count - freedom) ** 2

    def slope(log_penalty: Float[Array, ""]) -> Float[Array, ""]:
        return jax.jvp(score, (log_penalty,), (jnp.ones_like(log_penalty),))[1]

    # The score can have several minima: find the lowest on a grid, then the exact one beside it.
    grid = jnp.arange(-10.0, 18.0, dtype=y.dtype)
    scores = each(score, grid)
    best = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores))
    below, above = grid[best] - 1, grid[best] + 1
    at_ends = jax.vmap(slope)(jnp.stack([below, above]))
    inside = (at_ends[0] < 0) & (at_ends[1] > 0)
    exact = bracketed_root(slope, below, above, wanted=inside).x
    return solve(jnp.where(inside, exact, grid[best]))[0]


@cache
def smoother(count: int, freedom: float) -> Float[np.ndarray, "count count"]:
    """The matrix of the cubic smoothing spline through equally spaced points, whose trace is `freedom`."""
    from scipy.optimize import brentq

    second = np.diff(np.eye(count), 2, axis=0)
    overlap = (4 * np.eye(count - 2) + np.eye(count - 2, k=1) + np.eye(count - 2, k=-1)) / 6
    roughness, vectors = np.linalg.eigh(second.T @ np.linalg.solve(overlap, second))
    roughness[:2] = 0  # Straight lines.
    penalty = np.exp(brentq(lambda p: np.sum(1 / (1 + np.exp(p) * roughness)) - freedom, -30, 30))
    return vectors / (1 + penalty * roughness) @ vectors.T
