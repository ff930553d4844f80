"""Brouhns, Denuit and Vermunt (2002): the Lee-Carter model by Poisson maximum likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.models.lee_carter import own_factors, summing_to_one
from jaxmort.models.protocol import Model, Needs, Terms
from jaxmort.models.window import Window
from jaxmort.numerics.bilinear import Bilinear, Cells, maximise, proportional
from jaxmort.numerics.status import Status, first_failure

MAX_STEPS = 5000
STEEPEST_RISE = 0.1
"""The yearly rise of a log rate beyond which the trend of an age with empty cells is put down to chance."""
TREND_SPREAD = 0.02
"""The prior standard deviation of an age's yearly change of log rate around that of all ages."""
FEWEST_PSEUDO_DEATHS = 0.1
SHRUNK = (
    "some ages have too few deaths for a Poisson estimate of their own trend, so the trends were shrunk "
    "towards that of all ages. A longer window or wider age groups would avoid it."
)


class PoissonLeeCarter(Model):
    """D(x, t) ~ Poisson(E(x, t) exp(a(x) + b(x) k(t))), each sex on its own.

    b sums to 1 and k to 0, and k is a random walk with drift. `poisson_terms` has the rule for sparse data.
    """

    @property
    def name(self) -> str:
        return "lee-carter-poisson"

    def needs(self) -> Needs:
        return Needs(counts=True)

    def terms(self, window: Window) -> Terms:
        term, status, shrunk = poisson_terms(window)
        part, parameters = own_factors(window, term)
        return Terms((part,), parameters, status, {SHRUNK: shrunk})


class PoissonTerms(NamedTuple):
    """A term for each sex, the worst status, and whether any was shrunk."""

    term: Bilinear
    status: Int[Array, ""]
    shrunk: Bool[Array, ""]


def poisson_terms(window: Window, offset: Float[Array, "sex year age"] | None = None) -> PoissonTerms:
    """Fit log m = offset + a + b k to each sex's counts.

    The estimate is the exact maximum, unless that is irregular: it lies at or near infinity, or an age with
    a cell without deaths rises faster than `STEEPEST_RISE`. Then every cell gets pseudo-deaths at the rate
    of the `proportional` model, as many as tell an age's trend to within `TREND_SPREAD`. With deaths in
    every cell the maximum is finite, and ages with many deaths of their own hardly move.
    """
    assert window.deaths is not None and window.exposures is not None
    exposures = window.exposures if offset is None else window.exposures * jnp.exp(offset)
    terms, converged, shrunk = lax.map(lambda cells: _of_one_sex(window, *cells), (window.deaths, exposures))
    status = first_failure(
        (~window.deaths.any(axis=(1, 2)).all() | ~exposures.any(axis=1).all(), Status.NO_DATA),
        (~jnp.isfinite(terms.a).all(), Status.NOT_FINITE),
        (~converged.all(), Status.STEP_LIMIT),
    )
    return PoissonTerms(terms, status, shrunk.any())


def _of_one_sex(window: Window, deaths: Cells, exposures: Cells) -> tuple[Bilinear, Array, Array]:
    present = window.present
    years = window.grid.period * jnp.arange(len(present), dtype=deaths.dtype)
    prior = proportional(deaths, exposures)
    exact, converged = maximise(*lax.stop_gradient((deaths, exposures)), prior, MAX_STEPS)

    first = jnp.argmax(present)
    rise = exact.b * (exact.k[-1] - exact.k[first])
    sparse = jnp.any((deaths == 0) & (exposures > 0), axis=0)
    shrunk = ~converged | jnp.any(sparse & (rise > STEEPEST_RISE * (years[-1] - years[first])))

    squares = jnp.sum(window.centre(years[:, None])[1] ** 2)
    each = jnp.maximum(1 / (TREND_SPREAD**2 * jnp.maximum(squares, 1)), FEWEST_PSEUDO_DEATHS)
    pseudo = jnp.where(shrunk & present, each, 0)[:, None]
    exposed = pseudo * jnp.exp(-prior.k)[:, None] * jnp.exp(-prior.a)[None]
    start = Bilinear(*(jnp.where(shrunk, *pair) for pair in zip(prior, exact, strict=True)))
    # A regular fit takes no step here, but gets its derivatives.
    (a, b, k), reached = maximise(deaths + pseudo, exposures + exposed, start, shrunk * MAX_STEPS)

    (mean,), centred = window.centre(k[:, None])
    return summing_to_one(Bilinear(a + b * mean, b, centred[:, 0])), reached | ~shrunk, shrunk
