"""Positive rates for years with empty cells, which keep the number of deaths.

These are pure functions of arrays. Given NumPy's they compile nothing, and given JAX's they work under `jit`,
`vmap` and `grad`. A year's result depends on that year and earlier ones alone, and on no other sex.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.models.window import Grid
from jaxmort.numerics.arrays import for_some, namespace, unless

Surface = Float[Any, "*batch year age"]
ByAge = Float[Any, "*batch age"]
Recent = Float[Any, "row memory age"]
"""A year's counts with those of earlier years, as each of the `HALF_LIVES` weighs them."""

BANDS = (65, 80)
"""No death is moved across these ages."""
PRIOR_DEATHS = 10.0
"""A cell in which so many deaths are expected keeps half of its own."""
HALF_LIVES = (30, 3)
"""For a long memory and a short one, the years in which a past year's weight halves."""
PASSES = ((0, 200), (0, 24), (0, 24), (1, 24))
"""Each refines the expected rates: its memory, and the deaths, from the nearest ages, on which a rate
rests."""
NEAR, MOST_SCALING = 0.03, 0.3
"""A miss in life expectancy that is left, in years, and the most that a log rate moves to mend another."""


def positive_rates(
    rates: Surface, exposures: Surface | None, grid: Grid, years: Int[np.ndarray, " year"]
) -> Surface:
    """In each year and band of ages that has a rate of 0, the cells pool part of their deaths.

    A cell with D deaths, where L are expected, gives up the share w = 10 / (10 + L) of them, and the pool is
    shared out in proportion to w L. So the band keeps its deaths, a cell with many hardly moves, and the
    logarithm of a small count is not biased low. For that last reason the year's older bands pool too, if
    any L in them is below 10. A band with no deaths at all gets less than half of one.

    A cell with no exposure, or whose rate is NaN, gives and takes nothing, and gets the expected rate.
    """
    xp = namespace(rates, exposures)
    known, rates = ~xp.isnan(rates), unless(xp.isnan(rates), 0, rates)
    exposures = xp.where(known, implied_exposures(rates, grid) if exposures is None else exposures, 0)
    half_lives, ago = np.array(HALF_LIVES)[:, None, None], years[:, None] - years[None]
    memories = np.where(ago >= 0, 0.5 ** (np.abs(ago) / half_lives), 0).astype(rates.dtype)
    memories = memories.reshape((1,) * (rates.ndim - 2) + memories.shape)
    recent = [memories @ x[..., None, :, :] for x in (rates * exposures, exposures)]

    def filled(rates: ByAge, exposures: ByAge, dead: Recent, exposed: Recent) -> ByAge:
        return _pooled(rates, exposures, _usual_rates(dead, exposed, grid), grid)

    by_year = (xp.swapaxes(x, -2, -3) for x in recent)
    return for_some((rates <= 0).any(axis=-1), filled, rates, exposures, *by_year, otherwise=rates)


def _pooled(rates: ByAge, exposures: ByAge, usual: ByAge, grid: Grid) -> ByAge:
    xp, exposed, deaths = namespace(rates, exposures), exposures > 0, rates * exposures
    expected, together = usual * exposures, _same_band(grid.ages).astype(rates.dtype)
    empty = exposed & (rates == 0)
    thin = empty | (exposed & (expected < PRIOR_DEATHS) & (xp.cumsum(empty, axis=-1) > 0))
    share = xp.where(in_band_with(thin, grid.ages), PRIOR_DEATHS / (PRIOR_DEATHS + expected), 0)
    given, claimed = (share * deaths) @ together, (share * expected) @ together
    level = xp.where(given > 0, given / xp.where(given > 0, claimed, 1), 1 / (1 + 2 * claimed))
    return xp.where(exposed, (1 - share) * rates + share * level * usual, xp.where(rates > 0, rates, usual))


def in_band_with(cells: Bool[Any, "*batch age"], ages: Any) -> Bool[Any, "*batch age"]:
    """The cells that share a band of ages with any of these."""
    return cells.astype(np.float32) @ _same_band(ages).astype(np.float32) > 0


def implied_exposures(rates: ByAge, grid: Grid) -> ByAge:
    """For rates without counts, the smallest stationary population in which no cell has a part of a death.

    The oldest ages, which fewer than a quarter reach, may have one.
    """
    xp, widths = namespace(rates), _like(_closed_widths(grid), rates)
    hazards = rates * widths
    alive = xp.exp(hazards - xp.cumsum(hazards, axis=-1))
    lived = widths * xp.maximum(alive, 1e-6) / (1 + hazards / 2)
    counted = (rates > 0) & (alive > 0.25)
    return lived * xp.max(xp.where(counted, 1 / xp.where(counted, rates * lived, 1), 0), -1, keepdims=True)


def to_expectancies(rates: ByAge, observed: ByAge, grid: Grid) -> ByAge:
    """The change in each band's log rates that gives the `observed` life expectancy at its first age.

    It is 0 if all of those are `NEAR` already, as in a large population. A missing rate is taken as given.
    """
    xp, step, position = namespace(rates, observed), 1e-3, np.arange(len(grid.ages))
    observed = xp.where(xp.isnan(observed), rates, observed)
    bands, both = list(pairwise(_edges(grid))), xp.stack([rates, observed])
    own, targets = xp.stack([expectancy(both, grid, start) for start, _ in bands], axis=-1)

    def newton(rates: ByAge, start: int, band: ByAge, target: Any, change: ByAge, _: tuple) -> tuple:
        here, longer = expectancy(rates[None] * xp.exp(xp.stack([change, change - step * band])), grid, start)
        move = step * (here - target) / xp.maximum(longer - here, 1e-12)
        return xp.clip(change + move[..., None] * band, -MOST_SCALING, MOST_SCALING), ()

    def solved(rates: ByAge, targets: Float[Any, "row band"]) -> ByAge:
        change = xp.zeros_like(rates)
        for i, (start, stop) in reversed(list(enumerate(bands))):
            band = _like((position >= start) & (position < stop), rates)
            change = _scan(partial(newton, rates, start, band, targets[:, i]), change, (xp.arange(3),))[0]
        return change

    missed = xp.abs(own - targets).max(axis=-1) > NEAR
    return for_some(missed, solved, rates, targets, otherwise=xp.zeros_like(rates))


def expectancy(rates: ByAge, grid: Grid, start: int = 0) -> Float[Any, " *batch"]:
    """Life expectancy under a constant hazard, from the age group at the position `start`."""
    xp, rates = namespace(rates), rates[..., start:]
    is_open = _like(np.isinf(grid.widths[start:]), rates) > 0
    rates = xp.maximum(rates, 1e-15)
    hazards = rates * _like(_closed_widths(grid)[start:], rates)
    alive = xp.exp(hazards - xp.cumsum(hazards, axis=-1))
    return xp.sum(alive * xp.where(is_open, 1, -xp.expm1(-hazards)) / rates, axis=-1)


def _usual_rates(deaths: Recent, exposures: Recent, grid: Grid) -> Float[Any, "row age"]:
    """The rates of the recent years, this one included, smoothed over age as far as their deaths are few.

    A standard schedule is bent to all the years so far, which show the population's own shape, and then to
    the latest.
    """
    xp, (memory, neighbours) = namespace(deaths, exposures), np.array(PASSES).T

    def refined(rates: ByAge, one: tuple) -> tuple[ByAge, tuple]:
        dead, expected = one[0], rates * one[1]
        level = (dead.sum(axis=-1, keepdims=True) + 0.5) / (expected.sum(axis=-1, keepdims=True) + 0.5)
        return rates * level * _smooth_ratio(dead, level * expected, one[2]), ()

    standard = xp.broadcast_to(_like(_standard(grid), deaths[:, 0]), deaths[:, 0].shape)
    passes = *(x.swapaxes(0, 1)[memory] for x in (deaths, exposures)), xp.asarray(neighbours, deaths.dtype)
    return _scan(refined, standard, passes)[0]


def _smooth_ratio(deaths: ByAge, expected: ByAge, neighbours: Any) -> ByAge:
    """The z that minimises the sum of (deaths - expected z)^2 / expected + tie (z - next z)^2.

    Each tie is inversely proportional to the deaths expected beside it, so that every z rests on about
    `neighbours` of them. A trace of a death in each cell keeps z positive.
    """
    xp = namespace(deaths, expected)
    if deaths.shape[-1] == 1:
        return (deaths + 1e-3) / (expected + 1e-3)
    deaths, expected = (xp.moveaxis(x + 1e-3, -1, 0).copy() for x in (deaths, expected))
    zero, ties = xp.zeros_like(expected[0]), neighbours**2 / 8 / (expected[1:] + expected[:-1])

    def older(carried: tuple, cell: tuple) -> tuple[tuple, tuple]:
        dead, weight = carried[0] + cell[0], carried[1] + cell[1]
        passed = cell[2] / (cell[2] + weight)
        dead = passed * dead
        return (dead, passed * weight), (dead, passed)

    def younger(z: Any, cell: tuple) -> tuple[Any, tuple]:
        z = cell[0] + cell[1] * z
        return z, (z,)

    (dead, weight), (kept, passed) = _scan(older, (zero, zero), (deaths[:-1], expected[:-1], ties))
    oldest = (dead + deaths[-1]) / (weight + expected[-1])
    rest = _scan(younger, oldest, ((kept / ties)[::-1], passed[::-1]))[1][0]
    return xp.moveaxis(xp.concatenate([rest[::-1], oldest[None]]), 0, -1)


def _standard(grid: Grid) -> Float[np.ndarray, " age"]:
    """A rough human schedule: infancy, childhood, the accidents of youth, and ageing."""
    ages, widths = np.array(grid.ages), np.array(grid.widths)
    x = ages + np.where(np.isinf(widths), np.maximum((95 - ages) / 2, 1), (widths - 1) / 2)
    young = (
        3e-3 * (ages == 0) / widths + 3e-4 * np.maximum(x, 1) ** -0.7 + 3e-4 / (1 + np.exp((17 - x) / 1.5))
    )
    return young + 1 / (1 + np.exp(11.4 - 0.108 * x))


def _edges(grid: Grid) -> list[int]:
    return sorted({0, *np.searchsorted(grid.ages, BANDS).tolist(), len(grid.ages)})


def _same_band(ages: Any) -> Bool[np.ndarray, "age age"]:
    band = np.searchsorted(BANDS, ages, side="right")
    return band[:, None] == band[None]


def _closed_widths(grid: Grid) -> Float[np.ndarray, " age"]:
    return np.where(np.isinf(grid.widths), 5, grid.widths)


def _like(by_age: np.ndarray, cells: Any) -> np.ndarray:
    return by_age.astype(cells.dtype).reshape(*[1] * (cells.ndim - 1), -1)


def _scan(step: Callable[[Any, tuple], tuple[Any, tuple]], carried: Any, rows: tuple) -> tuple:
    if namespace(*rows) is not np:
        return jax.lax.scan(step, carried, rows)
    results = []
    for row in zip(*rows, strict=True):
        carried, result = step(carried, row)
        results.append(result)
    return carried, tuple(map(np.array, zip(*results, strict=True)))
