"""The most turning points that a surface's gap can have, and whether that bound is rigorous."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.gap.gompertz_turns import pair_turns
from jaxmort.gap.sign_changes import most_turns
from jaxmort.gap.surfaces import AnySurface, ByAge, ByTime, CoherentSurface
from jaxmort.laws.gompertz import Gompertz
from jaxmort.laws.schedule import Constant, Product, Rated, Schedule, Tabulated
from jaxmort.lifetable.continuous import age_panels, usable, within

Scalar = Float[Array, ""]
Count = Int[Array, ""]

NO_BOUND = 2**31 - 1
"""`turns_at_most` where nothing is known. Unlike -1, it passes no test such as `turns_at_most <= 1`."""


class _Line(NamedTuple):
    """log mu(x) = alpha + shift + beta x. Only `shift` is rounded, and `size` is that of its terms."""

    alpha: Scalar
    beta: Scalar
    shift: Scalar | float = 0.0
    size: Scalar | float = 0.0


def turning_bound(
    surface: AnySurface, age: Scalar, times: Float[Array, " time"], turns: Count, finite: Bool[Array, ""]
) -> tuple[Count, Bool[Array, ""]]:
    """For one surface, the bound and whether it is rigorous, given the `turns` that a scan found."""
    if not isinstance(surface, CoherentSurface) or isinstance(surface.rho, ByAge):
        return jnp.int32(NO_BOUND), jnp.array(False)
    bound, rigorous = _of_schedules(*lax.stop_gradient((surface.female, surface.male, age, surface.omega)))
    if isinstance(surface.rho, ByTime):
        bound, rigorous = jnp.where(_changes_sign(surface.rho, times), NO_BOUND, bound), False
    else:
        bound = jnp.where(surface.rho == 0, 0, bound)
    # A bound that rests on samples is withdrawn if the scan shows that they missed something.
    bound = jnp.where(finite & (rigorous | (turns <= bound)), bound, NO_BOUND).astype(jnp.int32)
    return bound, rigorous & (bound < NO_BOUND)


def _of_schedules(female: Schedule, male: Schedule, age: Scalar, omega: Scalar) -> tuple[Count, bool]:
    if (one := _line(female)) and (other := _line(male)):
        apart = other.alpha - one.alpha
        size = jnp.abs(apart) + one.size + other.size
        return pair_turns(apart + (other.shift - one.shift), size, (one.beta, other.beta), age, omega), True
    # The allowance for float32's rounding would leave most signs open.
    wide = jnp.result_type(float)
    if (edges := _edges(female, male)) is not None:
        limits = within(jnp.asarray(np.array(sorted({-np.inf, np.inf} | edges)), age.dtype), age, omega)
        ages, widths = limits[:-1], jnp.diff(limits.astype(wide))
    else:
        # Each node of the quadrature stands for a step as long as its weight.
        grid = age_panels(female.texture().merge(male.texture()), age, omega)
        ages, widths = grid.nodes.T.ravel(), grid.weights.T.ravel().astype(wide)
    rates = usable(jnp.stack([female.hazard(ages), male.hazard(ages)]).astype(wide), widths[None])
    sound = jnp.isfinite(rates.sum() * omega.astype(wide) ** 2)
    return jnp.where(sound, most_turns(widths, rates), NO_BOUND), edges is not None


def _line(schedule: Schedule) -> _Line | None:
    """A Gompertz law, perhaps rated or times a number; None for any other schedule."""
    if isinstance(schedule, Gompertz):
        return _Line(schedule.alpha, schedule.beta)
    if not isinstance(schedule, Product | Rated) or (line := _line(schedule.schedule)) is None:
        return None
    if isinstance(schedule, Rated):
        shift = line.beta * schedule.years
    elif isinstance(schedule.ratio, Constant):
        shift = jnp.log(schedule.ratio.rate)
    else:
        return None
    return line._replace(shift=line.shift + shift, size=line.size + jnp.abs(shift))


def _edges(*schedules: Schedule) -> set[float] | None:
    """The ages between which all these schedules are constant; None unless they are made of tables."""
    edges: set[float] = set()
    for schedule in schedules:
        if isinstance(schedule, Tabulated):
            edges |= set(schedule.edges)
        elif isinstance(schedule, Product) and (own := _edges(schedule.schedule, schedule.ratio)) is not None:
            edges |= own
        elif not isinstance(schedule, Constant):
            return None
    return edges


def _changes_sign(rho: ByTime, times: Float[Array, " time"]) -> Bool[Array, ""]:
    """Whether rho(t) takes both signs: at 16 points between each two of the times, or far beyond them."""
    shares = jnp.linspace(0, 1, 17, dtype=times.dtype)
    between = times[:-1, None] + jnp.diff(times)[:, None] * shares[None]
    far = jnp.sinh(jnp.linspace(-16, 16, 1025, dtype=times.dtype)) / 32
    rates = rho.rate(jnp.concatenate([between.ravel(), far]))
    return (rates > 0).any() & (rates < 0).any()
