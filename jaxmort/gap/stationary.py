"""The stationary points of the gap, and the highest of them: its zenith."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmort.gap.surfaces import AnySurface, Expectancies, is_uniform
from jaxmort.gap.theta import SexGap, checked_surface_age, difference
from jaxmort.gap.times import is_gompertz_pair, scanning_times
from jaxmort.numerics.batching import over_batch
from jaxmort.numerics.display import shows_values
from jaxmort.numerics.roots import bracketed_root
from jaxmort.numerics.status import Status, first_failure
from jaxmort.runtime.blocks import each
from jaxmort.runtime.compiler import compiled

Scalar = Float[Array, ""]
Times = Float[Array, " time"]

MOST_POINTS = 8
"""How many stationary points are listed. All are counted."""


@shows_values
class Zenith(NamedTuple):
    """The time of the widest gap, with female life expectancy and the gap then. NaN unless `status` is OK."""

    t: Float[Array, "*batch"]
    a_max: Float[Array, "*batch"]
    theta_max: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


@shows_values
class StationaryPoints(NamedTuple):
    """The times at which the gap stands still, in order, padded with NaN.

    `sign` is that of the second derivative: -1 at a maximum, 1 at a minimum, and 0 in the padding.
    """

    t: Float[Array, "*batch point"]
    e_female: Float[Array, "*batch point"]
    theta: Float[Array, "*batch point"]
    theta_ddot: Float[Array, "*batch point"]
    sign: Int[Array, "*batch point"]


class Scan(NamedTuple):
    """The gap on a grid of times. Where `turn` is -1 (or 1), a maximum (or minimum) lies after `since`."""

    times: Times
    female: Times
    male: Times
    since: Times
    turn: Int[Array, " time"]

    @property
    def theta(self) -> Times:
        return self.female - self.male


class Turns(NamedTuple):
    """Some of a scan's turns by their `place` in it, where they `exist`."""

    place: Int[Array, " point"]
    exists: Bool[Array, " point"]


class Refined(NamedTuple):
    """Turns made exact: their times, the gap there, and whether each search converged."""

    t: Float[Array, " point"]
    gap: SexGap
    converged: Bool[Array, " point"]


def zenith(surface: AnySurface, *, age: ArrayLike = 0) -> Zenith:
    """The global maximum of the gap over time (Jallbjørn and Jarner's Equation 29).

    The result is differentiable in every parameter of the surface. The status is NO_MAXIMUM if the gap
    never changes, or if it is widest in the limit, as when men outlive women throughout.
    """
    return _zenith(surface, checked_surface_age(surface, age))


def scan(expectancies: Expectancies, times: Times) -> Scan:
    """Find where the slope of the gap changes sign, passing over slopes that are only rounding."""
    noise = float(jnp.finfo(times.dtype).eps) ** 0.6

    def at(t: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        female, male = expectancies(t)
        slope = female.slope - male.slope
        clear = jnp.abs(slope) > noise * (jnp.abs(female.slope) + jnp.abs(male.slope))
        return female.value, male.value, jnp.where(clear, slope, 0)

    def step(last: tuple[Scalar, Scalar], now: tuple[Scalar, Scalar]) -> tuple[Any, tuple[Array, Array]]:
        turn = jnp.where(now[1] * last[1] < 0, jnp.where(now[1] < 0, -1, 1), 0).astype(jnp.int32)
        return jax.tree.map(lambda new, old: jnp.where(now[1] != 0, new, old), now, last), (last[0], turn)

    female, male, slopes = lax.stop_gradient(each(at, times))
    return Scan(
        times, female, male, *lax.scan(step, (times[0], jnp.zeros_like(times[0])), (times, slopes))[1]
    )


def first_turns(found: Scan) -> Turns:
    """The turns that are listed as stationary points."""
    order, numbers = jnp.cumsum(found.turn != 0), jnp.arange(1, MOST_POINTS + 1)
    return Turns(jnp.sum(order[None] < numbers[:, None], axis=1) % len(order), numbers <= order[-1])


def highest_turns(surface: AnySurface, found: Scan) -> Turns:
    """The candidates for the zenith. Two Gompertz curves cross at most once, and have at most one."""

    def next_highest(heights: Times, _: None) -> tuple[Times, Turns]:
        index = jnp.argmax(heights)
        return jnp.where(jnp.arange(len(heights)) == index, -jnp.inf, heights), Turns(
            index, heights[index] > -jnp.inf
        )

    heights = jnp.where(found.turn < 0, found.theta, -jnp.inf)
    return lax.scan(next_highest, heights, length=1 if is_gompertz_pair(surface) else 4)[1]


def refine(expectancies: Expectancies, found: Scan, turns: Turns) -> Refined:
    """The stationary point before each of these times of the scan."""

    def one(turn: Turns) -> Refined:
        before, after, rising = found.since[turn.place], found.times[turn.place], found.turn[turn.place] > 0
        root = bracketed_root(
            lambda t: difference(*expectancies(t)).theta_dot,
            jnp.where(rising, before, after),
            jnp.where(rising, after, before),
            with_slope=lambda t: difference(*expectancies(t))[1:3],
            wanted=turn.exists,
        )
        return Refined(root.x, difference(*expectancies(root.x)), root.converged)

    return each(one, turns)


def stationary_points(found: Scan, turns: Turns, exact: Refined) -> StationaryPoints:
    """The `first_turns`, made exact."""
    values = (exact.t, exact.gap.e_female, exact.gap.theta, exact.gap.theta_ddot)
    sign = jnp.where(turns.exists, found.turn[turns.place], 0)
    return StationaryPoints(*(jnp.where(turns.exists, value, jnp.nan) for value in values), sign)  # type: ignore[call-arg]


def is_finite(surface: AnySurface, found: Scan) -> Bool[Array, ""]:
    """Whether the scan can be trusted. A user's function may be undefined at times outside its range."""
    finite = jnp.isfinite(found.theta)
    return finite.all() if is_uniform(surface) else finite.any()


def highest(surface: AnySurface, found: Scan, turns: Turns, exact: Refined) -> Zenith:
    """The zenith, from the `highest_turns` made exact."""
    t, a_max, theta_max = exact.t, exact.gap.e_female, jnp.where(turns.exists, exact.gap.theta, -jnp.inf)
    best = jnp.argmax(theta_max)
    # Under uniform improvement the gap tends to 0 at both ends; otherwise the scan's ends stand for them.
    ends = 0 if is_uniform(surface) else jnp.nanmax(jnp.where(jnp.isnan(found.theta), -jnp.inf, found.theta))
    slack = 0 if is_uniform(surface) else float(jnp.finfo(t.dtype).eps) ** 0.75 * surface.omega
    status = first_failure(
        (~is_finite(surface, found) | jnp.isnan(theta_max[best]), Status.NOT_FINITE),
        (~(theta_max[best] > ends - slack), Status.NO_MAXIMUM),
        (~exact.converged.all(), Status.STEP_LIMIT),
    )
    t, a_max, theta_max = (jnp.where(status == 0, values[best], jnp.nan) for values in (t, a_max, theta_max))
    return Zenith(t, a_max, theta_max, status)


def _zenith_of_one(surface: AnySurface, age: Scalar) -> Zenith:
    expectancies = surface.expectancies(age)
    # The gap of two Gompertz curves is broad.
    found = scan(expectancies, scanning_times(surface, age, 24 if is_gompertz_pair(surface) else 128))
    turns = highest_turns(surface, found)
    return highest(surface, found, turns, refine(expectancies, found, turns))


@compiled
def _zenith(surface: AnySurface, age: Float[Array, "*batch"]) -> Zenith:
    return over_batch(_zenith_of_one, surface, age, block=256 if is_gompertz_pair(surface) else 32)
