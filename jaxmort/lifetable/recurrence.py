"""The survival recurrence e(x) = lived(x) + p(x) e(x + 1), from the last age back to the first.

It is scanned over age with the batch in the vector lanes, which is several times faster than the
textbook's cumulative sum. On a GPU each step of a loop is a kernel launch, and the unrolled loop takes
minutes to compile, so there the same sums are taken from `cumulative.py`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.lifetable import cumulative
from jaxmort.numerics.special import mean_survival
from jaxmort.runtime.plan import by_plan

Scalar = Float[Array, ""]
ByAge = Float[Array, " age"]


class Expectancy(NamedTuple):
    """A life expectancy with its first two derivatives, in time or in the log improvement of all rates."""

    value: Scalar
    slope: Scalar
    curvature: Scalar


def with_derivatives(fn: Callable[[Scalar], Scalar], at: Scalar) -> Expectancy:
    """`fn` and its first two derivatives, by nested forward-mode autodiff."""
    one = jnp.ones_like(at)
    (value, slope), (_, curvature) = jax.jvp(lambda x: jax.jvp(fn, (x,), (one,)), (at,), (one,))
    return Expectancy(value, slope, curvature)


def _backwards(step: Callable[[Any, Any], tuple[Any, Any]], last: Any, by_age: tuple[ByAge, ...]) -> Any:
    return lax.scan(step, last, tuple(map(_age_major, by_age)), reverse=True)


def expectancies(lived: ByAge, survive: ByAge) -> ByAge:
    """Life expectancy at every age, from the years lived in, and the chance of surviving, each interval."""

    def step(later: Scalar, interval: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        here = interval[0] + interval[1] * later
        return here, here

    def scanned(*by_age: ByAge) -> ByAge:
        return _backwards(step, jnp.zeros((), lived.dtype), by_age)[1]

    return by_plan(lived, survive, cpu=scanned, gpu=cumulative.expectancies)


def through_interval(hazard: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """For an interval with this total hazard, held constant: the share of it lived, and p."""
    mean = mean_survival(hazard)
    # Below rounding the difference is noise, which a derivative would multiply by the huge hazard.
    return mean, jnp.where(hazard > -math.log(jnp.finfo(hazard.dtype).eps), 0, 1 - hazard * mean)


def stepwise_expectancy(rates: ByAge, widths: ByAge, beyond: Scalar | float = 0.0) -> Scalar:
    """Life expectancy under a constant hazard in each finite interval, with `beyond` left after the last.

    Jallbjørn and Jarner (2022), Equation 2.
    """

    def step(later: Scalar, interval: tuple[Scalar, Scalar]) -> tuple[Scalar, None]:
        mean, survive = through_interval(interval[0] * interval[1])
        return interval[1] * mean + survive * later, None

    def scanned(rates: ByAge, widths: ByAge, beyond: Scalar) -> Scalar:
        return _backwards(step, beyond, (rates, widths))[0]

    arguments = (rates, widths, jnp.asarray(beyond, rates.dtype))
    return by_plan(*arguments, cpu=scanned, gpu=cumulative.expectancy)


def grouped_expectancy(rates: ByAge, widths: tuple[float, ...]) -> Scalar:
    """`stepwise_expectancy` of age groups whose last may be open, and then closes with 1 / m."""
    closed = int(np.isfinite(widths).sum())
    beyond = 1 / rates[-1] if closed < len(widths) else 0.0
    return stepwise_expectancy(rates[:closed], jnp.asarray(widths[:closed], rates.dtype), beyond)


def plain_improved_expectancy(rates: ByAge, widths: ByAge, improvement: Scalar) -> Expectancy:
    """`improved_expectancy` by autodiff."""
    return with_derivatives(lambda u: stepwise_expectancy(rates * jnp.exp(-u), widths), improvement)


@jax.custom_jvp
def improved_expectancy(rates: ByAge, widths: ByAge, improvement: Scalar) -> Expectancy:
    """`stepwise_expectancy` of rates * exp(-u), and its derivatives in u = `improvement`, in one pass.

    With I the cumulative hazard, the pass carries the integrals of S, I S and I^2 S. The derivatives are
    the second, and the third less the second (Equations A17 and A18).
    """
    scale = jnp.exp(-improvement)

    def step(later: tuple[Scalar, ...], interval: tuple[Scalar, Scalar]) -> tuple[tuple[Scalar, ...], None]:
        zeroth, first, second = later
        total, width = interval
        hazard = total * scale
        mean, survive = through_interval(hazard)
        lived = width * mean
        shifted = hazard * zeroth + (first - width)
        return (
            lived + survive * zeroth,
            lived + survive * shifted,
            2 * lived + survive * hazard * (shifted + first) + survive * (second - 2 * width),
        ), None

    def scanned() -> tuple[Scalar, Scalar, Scalar]:
        zero = jnp.zeros_like(scale)
        return _backwards(step, (zero, zero, zero), (rates * widths, widths))[0]

    zeroth, first, second = by_plan(cpu=scanned, gpu=lambda: cumulative.moments(rates * scale, widths))
    return Expectancy(zeroth, first, second - first)


improved_expectancy.defjvp(partial(jax.jvp, plain_improved_expectancy))


@jax.custom_batching.custom_vmap
def _stored_age_major(values: Array) -> Array:
    return values


@_stored_age_major.def_vmap
def _store_batch_last(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    flat = lax.optimization_barrier(jnp.moveaxis(values, 0, -1).ravel())
    return jnp.moveaxis(flat.reshape(*values.shape[1:], size), -1, 0), True


@jax.custom_jvp
def _age_major(values: ByAge) -> ByAge:
    """The identity. Under `vmap` it makes XLA compute the values with the batch last, as the scan reads
    them, where it would otherwise compute them batch first and then transpose, a fifth of the run time.
    """
    return _stored_age_major(values)


_age_major.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
