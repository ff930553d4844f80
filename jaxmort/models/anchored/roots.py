"""Log rates moved in one direction until they give a life expectancy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.lifetable.recurrence import grouped_expectancy
from jaxmort.models.window import Grid
from jaxmort.numerics.roots import bracketed_root
from jaxmort.numerics.special import bounded_exp, decay
from jaxmort.runtime.plan import on_gpu

Rates = Float[Array, "#step age"]
Lanes = Float[Array, " step"]

_ENDLESS = 1e20


def moved(start: Rates, direction: Rates, target: Lanes, grid: Grid, ends: tuple[int, int]) -> Rates:
    """start - k direction, with the k between these `ends` that gives the target."""
    zero = jnp.zeros_like(target)

    def miss(k: Lanes) -> Lanes:
        return _plain(start - k[:, None] * direction, grid) - target

    def with_slope(k: Lanes) -> tuple[Lanes, Lanes]:
        value, slope = _fused(start, direction, k, grid)
        return value - target, slope

    k = bracketed_root(
        miss,
        zero + ends[0],
        zero + ends[1],
        with_slope=None if on_gpu() else with_slope,
        start=zero,
        tolerance=float(jnp.finfo(target.dtype).eps) ** 0.3,
    ).x
    return start - k[:, None] * direction


def expectancy(log_rates: Rates, grid: Grid) -> Lanes:
    """Life expectancy, for a comparison: it has no derivative."""
    log_rates = lax.stop_gradient(log_rates)
    zero = jnp.zeros_like(log_rates)
    return _plain(log_rates, grid) if on_gpu() else _fused(log_rates, zero[:1], zero[:, 0], grid)[0]


def _plain(log_rates: Rates, grid: Grid) -> Lanes:
    return jax.vmap(lambda row: grouped_expectancy(jnp.exp(row), grid.widths))(log_rates)


def _fused(start: Rates, direction: Rates, k: Lanes, grid: Grid) -> tuple[Lanes, Lanes]:
    """Life expectancy and its derivative in k, in one pass of the backward recurrence."""

    def younger(later: tuple[Lanes, Lanes], group: tuple[Array, ...]) -> tuple[tuple[Lanes, Lanes], None]:
        (left, slope), (rate, pace, width) = later, group
        survive, die = decay(rate * width)
        lived = die / rate
        slope = pace * (lived + survive * width * (rate * left - 1)) + survive * slope
        return (lived + survive * left, slope), None

    rates = bounded_exp(start.T - k[None] * direction.T)
    widths = jnp.asarray(np.minimum(grid.widths, _ENDLESS), k.dtype)
    return lax.scan(younger, (jnp.zeros_like(k),) * 2, (rates, direction.T, widths), reverse=True)[0]
