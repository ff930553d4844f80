"""The first step of the functional models: each period's log rates, smoothed over age."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.messages import InputError
from jaxmort.models.window import Grid, Window
from jaxmort.numerics.count_splines import smooth_log_rates

Surface = Float[Array, "sex year age"]

FEWEST_AGES = 5
# An open group's rate is far above the curve at its first age, unless that age is very high.
OPEN_GROUP_JOINS_AT = 100
# The standard deviation, in years of age, of the kernel that smooths the splines' mean residual.
RESIDUAL_SPREAD = 1.5


def smoothed(window: Window, monotone_from: int | None = 65) -> Surface:
    """A penalised spline in age^0.4, weighted by deaths, that does not fall after age `monotone_from`.

    This is the smoothing of Hyndman and Ullah (2007). The weights are the expected deaths, not the observed
    ones, so that a cell with no deaths counts. An open group below age 100 stays as observed, and so do
    fewer than five ages.

    Where deaths are few, one period's spline cuts across the trough of childhood and the hump of youth. All
    the periods together show both, so in a `sparse` window the splines get back their mean residual.
    """
    grid, log_rates = window.grid, jnp.asarray(window.log_rates)
    count = len(grid.ages) - (np.isinf(grid.widths[-1]) and grid.ages[-1] < OPEN_GROUP_JOINS_AT)
    if count < FEWEST_AGES:
        return log_rates
    if jnp.result_type(float) != jnp.float64:
        raise InputError("The functional models need float64: float32 loses the data in their smoothing.")
    ages = np.array(grid.ages[:count]) + (_closed_widths(grid)[:count] - 1) / 2
    first = count if monotone_from is None else int(np.searchsorted(grid.ages[:count], monotone_from))
    x = tuple((ages**0.4).tolist())
    deaths, exposures = (cells[..., :count].reshape(-1, count).T for cells in _counts(window))
    curves = smooth_log_rates(
        x,
        deaths.astype(jnp.float64),
        exposures.astype(jnp.float64),
        rising_from=x[first] if first < count else np.inf,
        dispersion=np.inf if window.deaths is None else 1.0,
    ).astype(log_rates.dtype)
    # The spline's constraint is a stiff spring, which gives way in the sixth decimal.
    curves = (
        jnp.concatenate([curves[:first], lax.cummax(curves[first:], axis=0)]) if first < count else curves
    )
    surface = jnp.concatenate(
        [curves.T.reshape(*log_rates.shape[:2], count), log_rates[..., count:]], axis=-1
    )
    if window.sparse is not None:
        spread = _residual_weights(grid, first).astype(surface.dtype)
        surface += jnp.where(window.sparse, window.centre(log_rates - surface)[0] @ spread, 0)[:, None]
    return jnp.where(window.present[None, :, None], surface, 0)


def _residual_weights(grid: Grid, count: int) -> Float[np.ndarray, "age smoothed"]:
    """A normal kernel for the first `count` ages, which leaves infants on their own."""
    ages = np.where(np.array(grid.ages) > 0, grid.ages, -100)
    weights = np.exp(-(((ages[:, None] - ages) / RESIDUAL_SPREAD) ** 2) / 2)
    return weights / weights.sum(axis=0) * (np.arange(len(ages)) < count)


def _closed_widths(grid: Grid) -> Float[np.ndarray, " age"]:
    return np.where(np.isinf(grid.widths), grid.widths[-2], grid.widths)


def _counts(window: Window) -> tuple[Surface, Surface]:
    """The stand-ins' deaths, and positive exposures. For rates alone, those of a stationary population."""
    rates = jnp.exp(window.log_rates)
    if window.deaths is None or window.exposures is None:
        widths = jnp.asarray(_closed_widths(window.grid), rates.dtype)[None, None]
        hazard = jnp.cumsum(rates * widths, axis=-1) - rates * widths / 2
        exposures = widths * jnp.maximum(jnp.exp(-hazard), 1e-3)
        return rates * exposures, exposures
    exposures = jnp.where(window.exposures > 0, window.exposures, 1)
    return rates * exposures, exposures
