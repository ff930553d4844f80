"""What is read from a window: life expectancies with their noise, and a starting schedule."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.laws.old_age import FIRST_AGE
from jaxmort.models.window import Grid, Window
from jaxmort.numerics.count_splines import banded_solve, bands_of
from jaxmort.numerics.special import mean_survival

Cells = Float[Array, "sex year age"]
BySex = Float[Array, "sex age"]

LEAST_RISE = 0.002
"""In an adult's log rate, for a year of age."""
_STEPS, _TRACE = 10, 1e-3
_FEWEST_BIRTHS, _MOST_BIRTHS = 50.0, 1e7


class Observed(NamedTuple):
    """Life expectancy at birth under constant hazards, its sampling variance, and the counts behind them."""

    expectancy: Float[Array, "sex year"]
    variance: Float[Array, "sex year"]
    deaths: Cells
    exposures: Cells


def middles(grid: Grid) -> Float[np.ndarray, " age"]:
    """The mean of each closed group's whole ages, and the first age of the open one."""
    return np.array(grid.ages) + (np.append(grid.widths[:-1], 1) - 1) / 2


def observed(window: Window) -> Observed:
    """The variance is the sum over ages of (d e0 / d log m)^2 / deaths.

    Rates without counts get those of a stationary population as noisy as they are.
    """
    rates, deaths, exposures = jnp.exp(window.log_rates), window.deaths, window.exposures
    lived, effects = _table(rates, window.grid)
    if deaths is None or exposures is None:
        exposures = jnp.where(window.present[None, :, None], _births(window, lived * rates) * lived, 0)
        deaths = exposures * rates
    else:  # Life expectancy needs no logarithm, so the young keep their own counts, zeros included.
        own = (exposures > 0) & (middles(window.grid) < min(FIRST_AGE, window.grid.ages[-1]))[None, None]
        lived = _table(jnp.where(own, deaths / jnp.where(own, exposures, 1), rates), window.grid)[0]
    variance = jnp.sum(effects**2 / jnp.maximum(deaths, 1), axis=-1)
    return Observed(lived.sum(axis=-1), variance, deaths, exposures)


def starting_schedule(
    window: Window, seen: Observed, *, half_life: float, smoothing: float, rising_from: int | None
) -> BySex:
    """Log rates of the latest years, whose counts are summed with weights that halve every `half_life` years.

    Between the first group and the open one they maximise the Poisson likelihood less `smoothing` times the
    integral of their squared second derivative. Those two groups get half a death more than they had.
    """
    grid, dtype = window.grid, window.log_rates.dtype
    ago = grid.period * np.arange(len(window.present))[::-1]
    weights = jnp.where(window.present, (0.5 ** (ago / half_life)).astype(dtype), 0)
    deaths, exposures, usual = (
        jnp.sum(weights[None, :, None] * x, axis=1).T for x in (seen.deaths, seen.exposures, window.log_rates)
    )
    x, usual = middles(grid), usual / weights.sum()
    # A trace of a death at the usual rate gives a maximum even where there are no deaths.
    inner = _smoothed(
        x[1:-1], (deaths + _TRACE)[1:-1], (exposures + _TRACE * jnp.exp(-usual))[1:-1], usual[1:-1], smoothing
    )
    ends = jnp.log((deaths + 0.5) / jnp.maximum(exposures, 0.5))
    schedule = jnp.concatenate([ends[:1], inner, jnp.maximum(ends[-1:], inner[-1:])]).T
    if rising_from is None:
        return schedule
    # Each rate is at least that of every younger adult, and a little more.
    apart = x[:, None] - x[None]
    floors = np.where((apart == 0) | ((apart > 0) & (x[None] >= rising_from)), LEAST_RISE * apart, -np.inf)
    return jnp.max(schedule[:, None] + floors.astype(dtype)[None], axis=-1)


def _table(rates: Cells, grid: Grid) -> tuple[Cells, Cells]:
    """The years lived in each group, and what a fall in its log rate adds to life expectancy."""
    widths = np.append(grid.widths[:-1], 0).astype(rates.dtype)[None, None]
    earlier = np.triu(np.ones((len(grid.ages),) * 2, rates.dtype), 1)
    hazards, closed = rates * widths, widths > 0
    each = jnp.where(closed, widths * mean_survival(hazards), 1 / rates[..., -1:])
    lived = jnp.exp(-hazards @ earlier) * each
    return lived, jnp.where(closed, hazards * (lived @ earlier.T + lived / 2), lived)


def _smoothed(
    x: np.ndarray, deaths: Array, exposures: Array, start: Array, smoothing: float
) -> Float[Array, "age sex"]:
    spans = (x[2:] - x[:-2])[:, None] / 2
    bends = np.diff(np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None], axis=0) / np.sqrt(spans)
    penalty = (2 * smoothing * bends.T @ bends).astype(deaths.dtype)
    bands, diagonal = bands_of(penalty)[..., None], (np.arange(4) == 0)[None, :, None]

    def newton(schedule: Array, _: None) -> tuple[Array, None]:
        expected = exposures * jnp.exp(schedule)
        curvature = bands + jnp.where(diagonal, expected[:, None], 0)
        # From far below its root, Newton's step for an exponential overshoots.
        return schedule + jnp.minimum(
            banded_solve(curvature, deaths - expected - penalty @ schedule), 2
        ), None

    return lax.scan(newton, start, length=_STEPS)[0]


def _births(window: Window, dying: Cells) -> Float[Array, "sex 1 1"]:
    """A period's births in a stationary population whose Poisson noise is that of the rates.

    Noise is what remains of a log rate's change in a period after second differences over the ages 40 to 90.
    """
    x, pairs = middles(window.grid)[1:-1], window.present[1:] & window.present[:-1]
    used = pairs[None, :, None] & ((x >= 40) & (x <= 90))[None, None]
    rough = jnp.diff(jnp.diff(window.log_rates, axis=1), 2)
    inverse = 1 / jnp.maximum(dying[:, 1:], 1e-6)
    for_one = 2 * (inverse[..., :-2] + 4 * inverse[..., 1:-1] + inverse[..., 2:])
    noise = jnp.where(used, rough**2 / for_one, 0).sum(axis=(1, 2), keepdims=True)
    return 1 / jnp.clip(
        noise / jnp.maximum(used.sum(), 1).astype(noise.dtype), 1 / _MOST_BIRTHS, 1 / _FEWEST_BIRTHS
    )
