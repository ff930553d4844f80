"""Standard errors of observed life expectancies, by the delta method."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmort.analysis.observed.table_rates import SOURCES, TableRates
from jaxmort.data.mortality import Mortality
from jaxmort.laws import old_age
from jaxmort.lifetable.table import life_table
from jaxmort.runtime.program import map_items

ByAge = Float[Array, " age"]


def expectancy_errors(
    data: Mortality,
    tables: TableRates,
    wanted: Bool[np.ndarray, "population sex year"],
    method: str,
    at: slice,
) -> Float[np.ndarray, "population sex year at"]:
    """sqrt(sum over x of (de / dD(x))^2 D(x)) for Poisson deaths, at these positions among the ages.

    The derivative passes through the pooling and smoothing of the oldest ages, and the open group's 1 / m.
    With `"chiang"` the deaths of a closed group are binomial, as in Chiang's second method.
    """
    counts = [np.where(np.isnan(data.rates), 0, cells) for cells in data.counts("An interval")]
    errors = np.full((*wanted.shape, len(data.ages[at])), np.nan)
    grid = (tuple(data.ages.tolist()), tuple(data.widths.tolist()), (at.start, at.stop))
    smoothed = bool((tables.source == SOURCES.index("kannisto")).any())
    for sex, here in data.by_real_sex(wanted):
        cells = jax.tree.map(itemgetter(here), (*tables[:2], *counts, data.ax))
        rules = {"method": method, "sex": "total" if method in ("constant", "chiang") else sex}
        errors[here] = map_items(partial(_of_one, *grid, rules, smoothed), *cells)
    return errors


def _of_one(
    ages: tuple[int, ...],
    widths: tuple[float, ...],
    at: tuple[int | None, int | None],
    rules: dict[str, Any],
    smoothed: bool,
    rates: ByAge,
    source: Int[Array, " age"],
    deaths: ByAge,
    exposures: ByAge,
    ax: ByAge | None,
) -> Float[Array, " at"]:
    pooled, is_open = source == SOURCES.index("pooled"), np.isinf(widths)

    def expectancies(dead: ByAge) -> tuple[Float[Array, " at"], ByAge]:
        moving = jnp.where(
            pooled,
            jnp.sum(dead, where=pooled) / jnp.where(pooled.any(), jnp.sum(exposures, where=pooled), 1),
            dead / jnp.where(exposures > 0, exposures, 1),
        )
        if smoothed:
            wide = is_open & (np.array(ages) < old_age.OPEN_AGE)
            x, exposed = jnp.asarray(ages, dead.dtype), jnp.where(wide, 0, exposures)
            (curve,), _, _ = old_age.smooth_old_ages(x, dead[None], exposed[None])
            moving = jnp.where(source == SOURCES.index("kannisto"), curve, moving)
        # The table is that of `rates`, and `moving` only lends it a derivative.
        moving = rates + jnp.nan_to_num(moving - jax.lax.stop_gradient(moving))
        table = life_table(moving, widths=widths, first_age=ages[0], ax=ax, **rules)
        return table.ex[slice(*at)], table.ax

    slopes, a = jax.jacrev(expectancies, has_aux=True)(deaths)
    variances = deaths
    if rules["method"] == "chiang":  # So that q has the variance q^2 (1 - q) / D.
        binomial = (1 - a * rates) * (1 + (np.where(is_open, 1, widths) - a) * rates)
        variances = deaths * jnp.where(pooled | is_open, 1, binomial)
    return jnp.sqrt(jnp.sum(slopes**2 * variances[None], axis=-1))
