"""Stationary long-memory models, by the exact likelihood of the observed values (Sowell 1992)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.messages import unknown
from jaxmort.numerics.descent import MAX_EVALUATIONS, Descent, descend, start_descent
from jaxmort.numerics.linalg import swept
from jaxmort.numerics.minimise import at_minimum
from jaxmort.runtime.blocks import each
from jaxmort.runtime.compiler import compiled
from jaxmort.series.batched_fit import Kernel, fit_in_chunks, searched
from jaxmort.series.bounds import MOST_MEMORY
from jaxmort.series.estimate import estimate, request
from jaxmort.series.haslett_raftery import approximate_errors
from jaxmort.series.memory import autocovariances, convolved, fractional_weights
from jaxmort.series.observed import Series, advanced, as_series, ends, value_at
from jaxmort.series.polynomials import MAX_ORDER, ROOT_MARGIN, from_partials, monic, to_partials
from jaxmort.series.process import Process, fitted
from jaxmort.series.search import free_angles

ESTIMATORS = ("exact", "two-stage")
# A trend has one maximum with a high AR root and one with d near 0.5. R's search in d starts near the first.
_PERSISTENT = np.arcsin([0.8, *[0] * (2 * MAX_ORDER - 1), -0.25])
_SHRINK = ROOT_MARGIN ** -np.arange(MAX_ORDER + 1.0)


def arfima(series: Any, *, estimator: str = "exact") -> Process:
    """Fit ARFIMA(p, d, q) around a mean, with 0 <= d < 0.5 and the orders chosen automatically.

    As in Hyndman, Booth and Yasmeen (2013), d is first estimated beside an AR(2), and p and q are those
    that `auto_arima` finds in the series differenced by it. Roots have a modulus of at least 1.01.
    d is the result's `fractional`. Time is the last axis, and NaN marks a missing value.

    Args:
        estimator: with `"exact"`, all parameters then maximise the exact likelihood together, and fractional
            noise alone is kept instead if its AICc is lower. `"two-stage"` goes on as that paper and R's
            forecast package do: the mean is the sample's, d maximises Haslett and Raftery's approximate
            likelihood, and the ARMA part is fitted to the series differenced by d. Fractional noise is kept
            only if that fails.
    """
    if estimator not in ESTIMATORS:
        raise unknown("estimator", estimator, ESTIMATORS)
    series, staged = as_series(series), estimator == "two-stage"
    limits = request((MAX_ORDER, 0, MAX_ORDER), False, series.dtype, stepwise=True, corrected=True)

    def fit(kernel: Kernel, p: Any, q: Any, angles: Any, held: bool = False, of: Series = series) -> Process:
        return fit_in_chunks(kernel, of, _Start(p, q, angles, limits.epsilon, held), times=72)

    none, origin = np.int32(0), np.zeros((*series.shape[:-1], 2 * MAX_ORDER + 1), series.dtype)
    noise = fit(_exactly, none, none, origin)
    kernel, start = (_roughly, origin + _PERSISTENT) if staged else (_exactly, origin)
    fixed = lax.stop_gradient(series)  # These two give only the orders and a start.
    pilot = fit(kernel, np.int32(2), none, start, of=fixed)
    short = fit_in_chunks(estimate, _differenced(fixed, pilot), limits)
    p, q, angles = _start_from(pilot, short, 0.9)
    if not staged:
        return _better(noise, fit(_exactly, p, q, angles), True)
    pilot = fit(_roughly, p, q, angles)
    orders = request((p, 0, q), False, series.dtype, stepwise=False)
    short = fit_in_chunks(estimate, _differenced(series, pilot), orders)
    return _better(noise, fit(_exactly, *_start_from(pilot, short, 1.0), held=True), False)


class _Start(NamedTuple):
    """Orders and angles. If they are `held`, nothing is optimised, and the mean is the sample's."""

    p: Any
    q: Any
    angles: Any
    epsilon: Any
    held: Any


class _Solution(NamedTuple):
    """The model at one point, and the generalised least squares of the values on a constant."""

    fractional: Float[Array, ""]
    polynomials: Float[Array, "6 2"]
    mean: Float[Array, ""]
    information: Float[Array, ""]
    log_determinant: Float[Array, ""]
    innovations: Float[Array, " time"]
    weights: Float[Array, "2 time"]


Evaluate = Callable[[Array, Array, _Start, Array | None], tuple[Array, Array, _Solution]]
"""Its last argument may say where the values end, which is quicker but cannot be differentiated."""


@compiled
def _differenced(series: Series, pilot: Process) -> Series:
    """(1 - B)^d (y - mean), with unobserved values at the mean."""
    centred = series - pilot.constant[..., None]
    weights = fractional_weights(-pilot.fractional, series.shape[-1])
    return jnp.where(jnp.isnan(centred), jnp.nan, convolved(weights, jnp.nan_to_num(centred)))


@compiled
def _start_from(pilot: Process, short: Process, reach: float) -> tuple[Array, Array, Array]:
    both = monic(jnp.moveaxis(jnp.stack([-short.ar, short.ma], -2), -1, 0))
    # Roots within the margin are all moved out by the least of these factors that will do.
    factors = np.linspace(1, 1.011, 23) ** -np.arange(MAX_ORDER + 1.0)[:, None]
    factors = factors.reshape(len(both), *[1] * (both.ndim - 1), -1).astype(both.dtype)
    tried = to_partials(both[..., None] * factors, ROOT_MARGIN)
    least = (jnp.abs(tried) < 1).all(0, keepdims=True).argmax(-1, keepdims=True)
    partials = jnp.take_along_axis(tried, least, -1)[..., 0]
    partials = jnp.moveaxis(partials, 0, -1).reshape(*pilot.fractional.shape, -1)
    sines = jnp.concatenate([partials, 2 * pilot.fractional[..., None] / MOST_MEMORY - 1], -1)
    # At a right angle the gradient vanishes, whichever way the likelihood leans. So a search starts within
    # a `reach` below 1, which also keeps its starting variance moderate.
    sines = jnp.nan_to_num(sines)
    sines = jnp.where(jnp.abs(sines) < reach, sines, lax.stop_gradient(sines.clip(-reach, reach)))
    return short.order[..., 0], short.order[..., 2], jnp.arcsin(sines)


@compiled
def _better(noise: Process, full: Process, by_score: bool) -> Process:
    wins = full.aicc < noise.aicc if by_score else full.status == 0
    return jax.tree.map(
        lambda a, b: jnp.where(wins.reshape(wins.shape + (1,) * (a.ndim - wins.ndim)), a, b), full, noise
    )


def _exactly(series: Float[Array, "item time"], start: _Start, used: Int[Array, ""] | None) -> Process:
    return _estimate(_evaluate, series, start, used)


def _roughly(series: Float[Array, "item time"], start: _Start, used: Int[Array, ""] | None) -> Process:
    """Only the coefficients and the mean of this process are of use."""
    return _estimate(_approximate, series, start, used)


def _estimate(
    evaluate: Evaluate, series: Float[Array, "item time"], start: _Start, used: Int[Array, ""] | None
) -> Process:
    first, last = ends(series)
    origin = value_at(series, first)
    origin += jnp.nanmean(series - origin[:, None], -1)
    spread = jnp.nanmax(jnp.abs(series - origin[:, None]), -1)
    exact = spread <= 4 * start.epsilon * jnp.abs(origin)
    scale = lax.stop_gradient(jnp.where(exact, 1, spread))  # No result depends on it.
    values = (advanced(series, first) - origin[:, None]) / scale[:, None]
    free = jnp.pad(free_angles(jnp.stack([start.p, start.q])).T, ((0, 0), (0, 1)), constant_values=True)
    start = start._replace(angles=start.angles.astype(series.dtype) * free)

    # On a CPU one series at a time: its matrix fills the vector lanes, and it waits for no other.
    search = partial(each, lambda one: _maximise(evaluate, *one))
    angles, best, converged = searched(search, (values, start, free), used)
    if used is None:
        best = each(lambda one: _following(evaluate, *one), (values, start, free, angles))
    innovations = jnp.where(jnp.isnan(values), jnp.nan, scale[:, None] * best.innovations)
    innovations = jnp.where(exact[:, None], 0 * values, innovations)
    best = jax.tree.map(lambda x: jnp.where(exact.reshape(-1, *[1] * (x.ndim - 1)), 0, x), best)
    latest_first = jnp.nan_to_num(
        advanced(best.weights[..., ::-1], (series.shape[-1] - 1 - last + first)[:, None])
    )
    mean = origin + scale * best.mean
    return fitted(
        series,
        advanced(innovations, -first),
        log_determinant=best.log_determinant,
        coefficients=start.p + start.q + 2,
        constant_variance=1 / jnp.where(exact, 1, best.information),
        exact=exact,
        converged=converged | exact,
        order=jnp.stack([start.p, 0 * start.p, start.q], -1),
        ar=0 - best.polynomials[:, 1:, 0],
        ma=best.polynomials[:, 1:, 1],
        fractional=jnp.where(exact, 0, best.fractional.clip(1e-30)),  # Only d > 0 forecasts from `memory`.
        constant=mean,
        level=mean,
        memory=latest_first * jnp.stack([scale, -jnp.ones_like(scale)], -1)[..., None],
    )


def _maximise(
    evaluate: Evaluate, values: Float[Array, " time"], start: _Start, free: Bool[Array, " 11"]
) -> tuple[Float[Array, " 11"], _Solution, Bool[Array, ""]]:
    length = ends(values)[1] + 1

    def step(carry: tuple[Descent, _Solution]) -> tuple[Descent, _Solution]:
        now, kept = carry
        loss, gradient, solution = evaluate(values, now.point + now.step, start, length)
        now, accepted = descend(now, loss, jnp.where(free & ~start.held, gradient, 0))
        taken = accepted | (now.evaluations == 1)
        return now, jax.tree.map(lambda new, old: jnp.where(taken, new, old), solution, kept)

    def going(carry: tuple[Descent, _Solution]) -> Bool[Array, ""]:
        count = carry[0].evaluations
        return (count == 0) | (~carry[0].settled() & (count < MAX_EVALUATIONS))

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, values, start.angles, start, length)[2])
    begun = start_descent(start.angles, (~jnp.isnan(values)).sum().astype(values.dtype) / 2)
    end, solution = lax.while_loop(going, step, (begun, empty))
    return end.point, solution, end.converged()


def _following(
    evaluate: Evaluate, values: Float[Array, " time"], start: _Start, free: Bool[Array, " 11"], angles: Array
) -> _Solution:
    """The solution at the angles that were found, as a function of the values that can be differentiated."""
    # A constant has no likelihood, and must pass on no NaN.
    values = jnp.where(jnp.nansum(values**2) > 0.5, values, lax.stop_gradient(values))

    def gradient(angles: Array, data: tuple[Array, _Start]) -> Array:
        return evaluate(data[0], angles, data[1], None)[1]

    moving = at_minimum(gradient, angles, free & ~start.held, (values, start))
    return evaluate(values, jnp.where(start.held & free, start.angles, moving), start, None)[2]


def _model(angles: Float[Array, " 11"]) -> tuple[Float[Array, ""], Float[Array, "6 2"]]:
    """d, and the AR and MA polynomials."""
    sines = jnp.sin(angles)
    both = from_partials(sines[:-1].reshape(2, MAX_ORDER).T)[0] * _SHRINK[:, None].astype(sines.dtype)
    return MOST_MEMORY * (1 + sines[-1]) / 2, both


@jax.jit
def _approximate(
    values: Float[Array, " time"], angles: Float[Array, " 11"], start: _Start, length: Array | None
) -> tuple[Array, Array, _Solution]:
    """Haslett and Raftery's concentrated loss and its gradient."""

    def loss(angles: Array) -> tuple[Array, _Solution]:
        d, both = _model(angles)
        errors, log_determinant = approximate_errors(values, d, both, jnp.maximum(start.p, start.q))
        count, zero = (~jnp.isnan(values)).sum().astype(values.dtype), jnp.zeros_like(d)
        solution = _Solution(d, both, zero, 1 + zero, log_determinant, errors, jnp.stack([0 * errors] * 2))
        return (count * jnp.log(errors @ errors) + log_determinant) / 2, solution

    (value, solution), gradient = jax.value_and_grad(loss, has_aux=True)(angles)
    return value, gradient, solution


@jax.jit
def _evaluate(
    values: Float[Array, " time"], angles: Float[Array, " 11"], start: _Start, length: Array | None
) -> tuple[Array, Array, _Solution]:
    """The concentrated loss and its gradient. A missing value gets a row of the identity."""
    seen, time = ~jnp.isnan(values), np.arange(len(values))
    pairs, identity = seen[:, None] & seen, jnp.eye(len(values), dtype=values.dtype)

    def covariance(angles: Array) -> tuple[Array, Any]:
        d, both = _model(angles)
        lags = autocovariances(d, both[:, 0], both[:, 1], len(values))
        return jnp.where(pairs, lags[abs(time[:, None] - time)], identity), (d, both)

    matrix, to_angles, model = jax.vjp(covariance, angles, has_aux=True)
    sides = jnp.stack([jnp.where(seen, values, 0), seen.astype(values.dtype)])
    table, turns = swept(jnp.hstack([matrix, sides.T]), length)
    inverse, solved, variances = table[:, :-2], table[:, -2:].T, turns[0]
    own, unit = turns[1:] * lax.rsqrt(variances)
    mean = jnp.where(start.held, 0, own @ unit / (unit @ unit))
    innovations, weights = own - mean * unit, jnp.stack([solved[0] - mean * solved[1], solved[1]])
    squares, count = innovations @ innovations, seen.sum().astype(values.dtype)
    # Where the variance dwarfs the innovations', too few digits survive the elimination: refuse the point.
    sound = matrix[0, 0] < float(jnp.finfo(values.dtype).eps) ** -0.5
    log_determinant = jnp.where(sound, jnp.log(variances).sum(), jnp.nan)
    (gradient,) = to_angles((inverse - count / squares * jnp.outer(weights[0], weights[0])) / 2)
    solution = _Solution(model[0], model[1], mean, unit @ unit, log_determinant, innovations, weights)
    return (count * jnp.log(squares) + log_determinant) / 2, gradient, solution
