"""The sex gap in life expectancy, its derivatives in time, and its trajectory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmort.checks import whole_number
from jaxmort.gap.surfaces import AnySurface
from jaxmort.gap.times import spanning_times
from jaxmort.laws.schedule import checked_age
from jaxmort.lifetable.recurrence import Expectancy
from jaxmort.messages import InputError
from jaxmort.numerics.arrays import refuse
from jaxmort.numerics.batching import over_batch
from jaxmort.numerics.display import shows_values
from jaxmort.runtime.blocks import each
from jaxmort.runtime.compiler import compiled

Batch = Float[Array, "*batch"]


@shows_values
class SexGap(NamedTuple):
    """theta = e_female - e_male, in years, and its first and second derivatives in time."""

    theta: Batch
    theta_dot: Batch
    theta_ddot: Batch
    e_female: Batch
    e_male: Batch


@shows_values
class Trajectory(NamedTuple):
    """The pairs of female life expectancy and gap that a surface passes through, and when."""

    t: Float[Array, "*batch point"]
    e_female: Float[Array, "*batch point"]
    theta: Float[Array, "*batch point"]


def sex_gap(surface: AnySurface, t: ArrayLike = 0.0, *, age: ArrayLike = 0) -> SexGap:
    """The gap in life expectancy at `age` and time t (Jallbjørn and Jarner's Equation 6).

    The surface's batch axes, t and `age` broadcast against each other.
    """
    start = checked_surface_age(surface, age)
    return _sex_gap(surface, surface.checked_time(t), start)


def trajectory(surface: AnySurface, *, age: ArrayLike = 0, points: int = 200) -> Trajectory:
    """The curve (e_female(t), theta(t)) of Equation 27, from life expectancies near 0 to near omega.

    A fitted model's surface gives it at even steps over all the years that it covers.
    """
    return _trajectory(surface, checked_surface_age(surface, age), whole_number("points", points, 2))


def checked_surface_age(surface: AnySurface, age: ArrayLike) -> Batch:
    """The age as an array, or an error if either argument is not what it should be."""
    if not isinstance(surface, AnySurface):
        raise InputError(
            f"Expected a CoherentSurface or a Surface, as from fit.surface(), not {type(surface).__name__}."
        )
    checked, start = checked_age(age, surface.omega), surface.start()
    refuse(age, lambda x: x < start, f"A table starts at age {start:g}, so `age` must be at least that")
    return checked


def difference(female: Expectancy, male: Expectancy) -> SexGap:
    """The gap between two life expectancies."""
    theta, theta_dot, theta_ddot = (f - m for f, m in zip(female, male, strict=True))
    return SexGap(theta, theta_dot, theta_ddot, female.value, male.value)


@compiled
def _sex_gap(surface: AnySurface, t: Batch, age: Batch) -> SexGap:
    def one(surface: AnySurface, t: Batch, age: Batch) -> SexGap:
        gap = difference(*surface.expectancies(age)(t))
        return jax.tree.map(lambda value: jnp.where(age <= surface.omega, value, jnp.nan), gap)

    return over_batch(one, surface, t, age)


@compiled
def _trajectory(surface: AnySurface, age: Batch, points: int) -> Trajectory:
    def one(surface: AnySurface, age: Batch) -> Trajectory:
        times = spanning_times(surface, age, points)
        gap = difference(*each(surface.expectancies(age), times))
        return Trajectory(times, gap.e_female, gap.theta)

    return over_batch(one, surface, age, block=32)
