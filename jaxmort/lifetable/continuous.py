"""Life expectancy under a hazard that varies continuously with age, by quadrature."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.lifetable.recurrence import Expectancy, improved_expectancy, stepwise_expectancy
from jaxmort.numerics.arrays import unless_negative
from jaxmort.numerics.quadrature import Panels, panels

Scalar = Float[Array, ""]
AtNodes = Float[Array, "order panel"]

ORDER = 8
# Short panels after the first age keep the accuracy where nearly everyone dies within days.
GRADED = (1 / 4096, 1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2)
_SPAN = 120


class Texture(NamedTuple):
    """What quadrature must know of a hazard.

    Attributes:
        breaks: the ages at which it jumps or has a kink.
        panel_years: the longest panel that resolves it; None if it is constant between its breaks.
    """

    breaks: tuple[Float[Array, " _"], ...] = ()
    panel_years: int | None = 3

    def merge(self, other: "Texture") -> "Texture":
        """The texture of a product of the two."""
        years = [n for n in (self.panel_years, other.panel_years) if n is not None]
        return Texture(self.breaks + other.breaks, min(years, default=None))


def age_panels(texture: Texture, age: Scalar, omega: Scalar) -> Panels:
    """Panels from `age` to `omega`: one node each for a step function, which is then exact, or eight."""
    edges = [*texture.breaks, jnp.stack([age, omega])]
    if texture.panel_years is not None:
        # Whole ages are edges, since that is where a user's function is likeliest to have a kink.
        step = texture.panel_years * jnp.ceil((omega - age) / _SPAN)
        counts = jnp.arange(1, _SPAN // texture.panel_years + 1, dtype=age.dtype)
        edges += [jnp.floor(age) + step * counts, age + jnp.asarray(GRADED, age.dtype)]
    return panels(
        within(jnp.sort(jnp.concatenate(edges)), age, omega), 1 if texture.panel_years is None else ORDER
    )


def within(edges: Float[Array, " edge"], age: Scalar, omega: Scalar) -> Float[Array, " edge"]:
    """Clip increasing edges to [age, omega]. At a tie `clip` would halve the derivative in the limit."""
    return jnp.where(edges <= age, age, jnp.where(edges >= omega, omega, edges))


def usable(rates: Float[Array, "*shape"], weights: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The rates, with 0 where they have no weight and NaN where they are negative."""
    return jnp.where(weights > 0, unless_negative(rates), 0)


def integrated_expectancy(grid: Panels, rates: AtNodes) -> Scalar:
    """The integral of the survival curve whose hazard at the grid's nodes is `rates`."""
    rates = usable(rates, grid.weights)
    if len(rates) == 1:
        return stepwise_expectancy(rates[0], grid.widths)
    return grid.integrate(jnp.exp(-jnp.abs(grid.accumulate(rates)[0])))


def improved_integral(grid: Panels, rates: AtNodes, improvement: Scalar) -> Expectancy:
    """`integrated_expectancy` of rates * exp(-u), with its derivatives in u = `improvement`."""
    rates = usable(rates, grid.weights)
    if len(rates) == 1:
        return improved_expectancy(rates[0], grid.widths, improvement)
    return survival_integrals(grid.weights, jnp.abs(grid.accumulate(rates)[0]) * jnp.exp(-improvement))


def survival_integrals(weights: Float[Array, "*nodes"], cumulative: Float[Array, "*nodes"]) -> Expectancy:
    """The integrals of S, I S and (I^2 - I) S, with I the cumulative hazard (Equations A17 and A18)."""
    lived = weights * jnp.exp(-cumulative)
    first = lived * cumulative
    return Expectancy(lived.sum(), first.sum(), jnp.sum(first * (cumulative - 1)))
