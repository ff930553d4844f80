"""The times at which to look at a surface, from nearly everyone dying young to nearly nobody dying."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmort.gap.surfaces import AnySurface, CoherentSurface, is_uniform
from jaxmort.laws.gompertz import Gompertz
from jaxmort.laws.schedule import Schedule
from jaxmort.lifetable.continuous import age_panels, integrated_expectancy, usable
from jaxmort.runtime.blocks import each

Scalar = Float[Array, ""]
Times = Float[Array, " time"]

LEAST_HAZARD = 1e-3
"""The span ends where the cumulative hazard to omega has fallen to this for both sexes."""
SHORTEST_LIFE = 0.1
"""It begins where life expectancy is about this many years, or a hundredth of the age range if less."""
_IN_A_PERIOD = 8


def is_gompertz_pair(surface: AnySurface) -> bool:
    """Whether this is the dynamic Gompertz model of Equation 28, for which there are closed forms."""
    return (
        isinstance(surface, CoherentSurface)
        and is_uniform(surface)
        and isinstance(surface.female, Gompertz)
        and isinstance(surface.male, Gompertz)
    )


def spanning_times(surface: AnySurface, age: Scalar, count: int) -> Times:
    """Increasing times that cover the surface's trajectory, about evenly in the log of the rates."""
    shares = jnp.linspace(0, 1, count, dtype=age.dtype)
    if isinstance(surface, CoherentSurface) and is_uniform(surface):
        times = _from_levels(surface, age, shares)
    elif surface.periods():
        times = jnp.asarray(np.linspace(*surface.window, count), age.dtype)
    else:
        times = _by_arc_length(surface, age, shares)
    return lax.stop_gradient(times)


def scanning_times(surface: AnySurface, age: Scalar, count: int) -> Times:
    """The times at which to seek the gap's turns: `count`, or more if the rates can turn in every period."""
    periods = surface.periods()
    return spanning_times(surface, age, _IN_A_PERIOD * periods + 1 if periods else count)


def _from_levels(surface: CoherentSurface, age: Scalar, shares: Times) -> Times:
    shortest = jnp.minimum(SHORTEST_LIFE, (surface.omega - age) / 100)

    def hazards(schedule: Schedule) -> tuple[Scalar, Scalar]:
        """The cumulative hazard over the shortest life (or to the first deaths), and to omega."""
        if isinstance(schedule, Gompertz):
            return schedule.cumulative(age, age + shortest), schedule.cumulative(age, surface.omega)
        grid = age_panels(schedule.texture(), age, surface.omega)
        at_edges = grid.accumulate(usable(schedule.hazard(grid.nodes), grid.weights))[1]
        early = jnp.interp(age + shortest, grid.edges, at_edges)
        return jnp.where(
            early > 0, early, jnp.min(jnp.where(at_edges > 0, at_edges, jnp.inf)) / 10
        ), at_edges[-1]

    female, male = hazards(surface.female), hazards(surface.male)
    low = jnp.log(jnp.minimum(female[0], male[0]))
    high = jnp.log(jnp.maximum(female[1], male[1]) / LEAST_HAZARD)
    rho = jnp.where(surface.rho == 0, 1, jnp.asarray(surface.rho))
    return (low + (high - low) * jnp.where(rho > 0, shares, 1 - shares)) / rho


def _by_arc_length(surface: AnySurface, age: Scalar, shares: Times) -> Times:
    """Start from a wide, coarse grid, and twice move its points to where the life expectancies move."""
    grid, span = age_panels(surface.texture(), age, surface.omega), surface.omega - age
    first, last = surface.window
    pilot = jnp.linspace(-1, 1, 257, dtype=age.dtype)
    if np.isfinite(first) and np.isfinite(last):
        times = first + (last - first) * (pilot + 1) / 2
    elif np.isfinite(first) or np.isfinite(last):
        times = first + jnp.exp(16 * pilot) if np.isfinite(first) else last - jnp.exp(-16 * pilot)
    else:
        times = jnp.sinh(16 * pilot) / 32

    def progress(t: Scalar) -> Float[Array, " 2"]:
        both = surface.rates(grid.nodes, t)
        lived = jnp.stack([integrated_expectancy(grid, jnp.minimum(rates, 1e6)) for rates in both])
        shortest = jnp.minimum(SHORTEST_LIFE / span, 0.01)
        return jax.scipy.special.logit(jnp.clip(lived / span, shortest, 1 - LEAST_HAZARD / 10))

    def spread(times: Times, shares: Times) -> Times:
        steps = jnp.nan_to_num(jnp.abs(jnp.diff(each(progress, times), axis=0)).sum(axis=1))
        arc = jnp.concatenate([jnp.zeros(1, age.dtype), jnp.cumsum(steps)])
        # The outermost points stay just inside the stretch in which anything moves.
        margin = float(jnp.finfo(age.dtype).eps) ** 0.5
        moved = jnp.interp(arc[-1] * (margin + (1 - 2 * margin) * shares), arc, times)
        return jnp.where(arc[-1] > 0, moved, jnp.interp(shares, (pilot + 1) / 2, times))

    return spread(spread(times, (pilot + 1) / 2), shares)
