"""The rule for windows with too few deaths to tell each age's own trend.

There the Poisson maximum can lie at infinity, and the leading singular term is mostly chance, which a drift
carries on until whole ages die out. A sex's fit is irregular if it has no finite maximum, or if the rate of
an age with few deaths rises steeply. Only then, every cell gets pseudo-deaths that follow the trend of all
ages together. Ages with many deaths of their own hardly move.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmort.models.terms import Factors
from jaxmort.models.window import Window
from jaxmort.numerics.bilinear import Cells
from jaxmort.numerics.low_rank import leading_terms

FEW_DEATHS = 10
STEEPEST_RISE = 0.1
"""Of a log rate, in a year."""
DAMPING = 4
"""Stand-ins damp the chance in log rates, so with them a rise this many times slower is steep."""
TREND_SPREAD = 0.02
"""The prior standard deviation of an age's yearly change of log rate around that of all ages."""
FEWEST_PSEUDO_DEATHS = 0.1

SHRUNK = (
    "some ages have too few deaths to tell their own trend, so the trends were shrunk towards that of all "
    "ages. A longer window or wider age groups would avoid it. The model's option shrink=False "
    "turns this off."
)
STEEP = (
    f"the fitted rates of some ages rise by more than {STEEPEST_RISE:.0%} a year, and a forecast will carry "
    "that on. If it is chance, select more years or wider age groups."
)


def irregular(
    window: Window, deaths: Cells, exposures: Cells, b: Float[Array, " age"], k: Float[Array, " year"]
) -> Bool[Array, ""]:
    """Whether b(x) k(t) rises steeply at an age that has `FEW_DEATHS` or fewer in some period.

    In an open group a steep fall counts too, since life expectancy there is 1 / m.
    """
    sparse = jnp.any((deaths <= FEW_DEATHS) & (exposures > 0), axis=0)
    change = b * (k[-1] - k[jnp.argmax(window.present)])
    return jnp.any(sparse & _steep(window, jnp.where(np.isinf(window.grid.widths), jnp.abs(change), change)))


def irregular_squares(
    window: Window, deaths: Cells, exposures: Cells, b: Float[Array, " age"], k: Float[Array, " year"]
) -> Bool[Array, ""]:
    """`irregular` for a term fitted to log rates, which in a `sparse` window are stand-ins."""
    damped = False if window.sparse is None else window.sparse
    return irregular(window, deaths, exposures, jnp.where(damped, DAMPING * b, b), k)


def pseudo_deaths(window: Window) -> Float[Array, ""]:
    """The deaths in each cell that would tell an age's trend to within `TREND_SPREAD`."""
    years = window.grid.period * jnp.arange(len(window.present), dtype=window.log_rates.dtype)
    squares = jnp.sum(window.centre(years[:, None])[1] ** 2)
    return jnp.maximum(1 / (TREND_SPREAD**2 * jnp.maximum(squares, 1)), FEWEST_PSEUDO_DEATHS)


def shrunk_log_rates(window: Window) -> Float[Array, "sex year age"]:
    """Each age's changes of log rate, averaged with those of all ages by its deaths and pseudo-deaths."""
    assert window.deaths is not None
    centred, own = window.centre(window.log_rates)[1], window.deaths.sum(axis=1, keepdims=True)
    prior = pseudo_deaths(window) * window.present.sum().astype(own.dtype)
    common = jnp.sum(centred * (own + 0.5), axis=-1, keepdims=True) / jnp.sum(own + 0.5, -1, keepdims=True)
    return window.log_rates + prior / (own + prior) * (common - centred)


def steadied(window: Window, shrink: bool) -> tuple[Window, Bool[Array, ""]]:
    """The window with `shrunk_log_rates` for a sex whose leading term is irregular, and whether any is."""
    if window.deaths is None or not shrink:
        return window, jnp.zeros((), bool)

    def of_sex(cells: tuple[Cells, Cells, Cells]) -> Bool[Array, ""]:
        (k,), (b,) = leading_terms(cells[0], 1)
        return irregular_squares(window, *cells[1:], b, k)

    centred = lax.stop_gradient(window.centre(window.log_rates)[1])
    shrunk = lax.map(of_sex, (centred, window.deaths, window.exposures))
    log_rates = jnp.where(shrunk[:, None, None], shrunk_log_rates(window), window.log_rates)
    return window.with_log_rates(log_rates), shrunk.any()


def remarks(window: Window, part: Factors, shrunk: Bool[Array, ""]) -> dict[str, Bool[ArrayLike, ""]]:
    """Whether the fit was shrunk, and whether its drifting indices still make some rate rise steeply."""
    ends = part.indices[:, jnp.array([jnp.argmax(window.present), -1])]
    drifts = np.array([[label.process == "drift"] for label in part.labels])
    log_rates = part.projected(jnp.where(drifts, ends, 0))
    return {SHRUNK: shrunk, STEEP: _steep(window, log_rates[:, 1] - log_rates[:, 0]).any()}


def _steep(window: Window, change: Float[Array, "*ages"]) -> Bool[Array, "*ages"]:
    periods = (len(window.present) - 1 - jnp.argmax(window.present)).astype(change.dtype)
    return change > STEEPEST_RISE * window.grid.period * periods
