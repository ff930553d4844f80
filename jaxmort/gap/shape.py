"""Condition 18: the two sexes' hazards, compared at equal cumulative hazard."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmort.gap.surfaces import AnySurface, CoherentSurface
from jaxmort.gap.theta import checked_surface_age
from jaxmort.gap.times import is_gompertz_pair
from jaxmort.laws.gompertz import Gompertz
from jaxmort.lifetable.continuous import age_panels, usable
from jaxmort.numerics.arrays import floats
from jaxmort.numerics.batching import over_batch
from jaxmort.numerics.quadrature import Panels, gauss_legendre
from jaxmort.runtime.compiler import compiled

Scalar = Float[Array, ""]
Points = Float[Array, " point"]

SINGULAR_YEARS = 3
"""The years left out after a first age at which the hazard is 0 or infinite."""


class Profile(NamedTuple):
    """One sex's hazard at one time, with its cumulative hazard at some `ages` and the inverse of that.

    A hazard that starts at 0 or infinity is a power of age there, which polynomials follow poorly. Its
    cumulative hazard is then used only from `least` on, and may be off by `doubt`.
    """

    hazard: Callable[[Array], Array]
    ages: Points
    cumulative: Points
    age_at: Callable[[Points], Points]
    smooth: Bool[Array, ""]
    least: Scalar | float = 0.0
    doubt: Scalar | float = 0.0

    def covers(self, z: Float[Array, "*point"]) -> Bool[Array, "*point"]:
        """Whether the steepness is known at these cumulative hazards."""
        return (z >= self.least) & (z <= self.cumulative[-1])

    def steepness(self, x: Points) -> Points:
        """mu' / mu^2: the slope of log mu against the cumulative hazard."""
        rate, slope = jax.jvp(self.hazard, (x,), (jnp.ones_like(x),))
        return slope / rate / rate


def condition_18(
    surface: AnySurface, z: ArrayLike, t: ArrayLike = 0.0, *, age: ArrayLike = 0
) -> Float[Array, "*batch"]:
    """The left side of Jallbjørn and Jarner's condition 18 at the cumulative hazard z.

    It is mu'/mu^2 for males less that for females, each at the age where their cumulative hazard is z.
    The condition holds where it is at most 0. It is NaN where either sex reaches omega before z, and
    in the first three years of a hazard that starts at 0 or infinity.
    """
    start = checked_surface_age(surface, age)
    return _condition_18(surface, floats(z), surface.checked_time(t), start)


def profiles(surface: AnySurface, age: Scalar, t: Scalar) -> tuple[Profile, Profile]:
    """The female and the male profile of one surface at time t."""
    if isinstance(surface, CoherentSurface) and is_gompertz_pair(surface):
        level = Gompertz(-t * floats(surface.rho), jnp.zeros_like(t))
        female, male = (cast(Gompertz, law * level) for law in (surface.female, surface.male))
        return _gompertz(female, age, surface.omega), _gompertz(male, age, surface.omega)
    grid = age_panels(surface.texture(), age, surface.omega)
    return _numerical(lambda x: surface.rates(x, t)[0], grid), _numerical(
        lambda x: surface.rates(x, t)[1], grid
    )


def _gompertz(law: Gompertz, age: Scalar, omega: Scalar) -> Profile:
    # The ratio is monotone in age and the condition has one sign (Equation 26), so few ages are needed.
    ages = age + (omega - age) * jnp.linspace(0, 1, 5, dtype=age.dtype)
    return Profile(law.hazard, ages, law.cumulative(age, ages), lambda z: law.age_at(age, z), jnp.array(True))


def _numerical(hazard: Callable[[Array], Array], grid: Panels) -> Profile:
    rates, slopes = jax.jvp(hazard, (grid.nodes,), (jnp.ones_like(grid.nodes),))
    at_nodes, at_edges = grid.accumulate(usable(rates, grid.weights))
    # Each panel's first edge, then its nodes, and omega last.
    ages, cumulative = (
        jnp.append(jnp.concatenate([edges[None, :-1], nodes]).T.ravel(), edges[-1])
        for edges, nodes in ((grid.edges, grid.nodes), (at_edges, at_nodes))
    )
    nodes, weights = (jnp.asarray(values, ages.dtype)[:, None] for values in gauss_legendre(4))

    def age_at(z: Points) -> Points:
        after = jnp.clip(jnp.searchsorted(cumulative, z), 1, len(ages) - 1)
        start, rest = ages[after - 1], z - cumulative[after - 1]

        def newton(_: int, x: Points) -> Points:
            reached = (x - start) * jnp.sum(weights * hazard(start[None] + nodes * (x - start)[None]), axis=0)
            return jnp.clip(x + (rest - reached) / hazard(x), start, ages[after])

        return jax.lax.fori_loop(0, 5, newton, start)

    # A jump shows as a change in log mu over a panel that its derivative does not account for.
    explained = jnp.sum(grid.weights * slopes / rates, axis=0)
    log_rates = jnp.log(hazard(grid.edges))
    unexplained = jnp.abs(jnp.diff(log_rates) - explained)
    singular = jnp.isinf(log_rates[0])
    skipped = singular & (grid.edges[:-1] < grid.edges[0] + SINGULAR_YEARS)
    smooth = (skipped | (unexplained <= float(jnp.finfo(ages.dtype).eps) ** 0.4)).all() & (
        len(grid.nodes) > 1
    )
    least = jnp.max(jnp.where(skipped, at_edges[1:], 0))
    first_panel = jnp.min(jnp.where(grid.edges > grid.edges[0], at_edges, jnp.inf))
    return Profile(hazard, ages, cumulative, age_at, smooth, least, jnp.where(singular, first_panel, 0))


@compiled
def _condition_18(surface: AnySurface, z: Array, t: Array, age: Array) -> Float[Array, "*batch"]:
    def one(surface: AnySurface, z: Scalar, t: Scalar, age: Scalar) -> Scalar:
        female, male = profiles(surface, age, t)
        value = male.steepness(male.age_at(z[None])) - female.steepness(female.age_at(z[None]))
        defined = female.covers(z) & male.covers(z)
        return jnp.where(defined & female.smooth & male.smooth, value[0], jnp.nan)

    return over_batch(one, surface, z, t, age, block=32)
