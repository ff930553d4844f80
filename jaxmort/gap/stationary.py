"""The stationary points of the gap, and the highest of them: its zenith."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmort.gap.surfaces import AnySurface, Expectancies, is_uniform
from jaxmort.gap.theta import SexGap, checked_surface_age, difference
from jaxmort.gap.times import is_gompertz_pair, spanning_times
from jaxmort.numerics.batching import over_batch
from jaxmort.numerics.roots import bracketed_root
from jaxmort.numerics.status import Status, first_failure

Scalar = Float[Array, ""]
Times = Float[Array, " time"]

MOST_POINTS = 8
"""How many stationary points are listed. All are counted."""


class Zenith(NamedTuple):
    """The time of the widest gap, with female life expectancy and the gap then. NaN unless `status` is OK."""

    t: Float[Array, "*batch"]
    a_max: Float[Array, "*batch"]
    theta_max: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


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
    theta: Times
    since: Times
    turn: Int[Array, " time"]


def zenith(surface: AnySurface, *, age: ArrayLike = 0) -> Zenith:
    """The global maximum of the gap over time (Jallbjørn and Jarner's Equation 29).

    The result is differentiable in every parameter of the surface. The status is NO_MAXIMUM if the gap
    never changes, or if it is widest in the limit, as when men outlive women throughout.
    """
    return _zenith(surface, checked_surface_age(surface, age))


def scan(expectancies: Expectancies, times: Times) -> Scan:
    """Find where the slope of the gap changes sign, passing over slopes that are only rounding."""
    noise = float(jnp.finfo(times.dtype).eps) ** 0.6

    def step(last: tuple[Scalar, Scalar], t: Scalar) -> tuple[tuple[Scalar, Scalar], tuple[Array, ...]]:
        female, male = expectancies(t)
        slope = female.slope - male.slope
        clear = jnp.abs(slope) > noise * (jnp.abs(female.slope) + jnp.abs(male.slope))
        turn = jnp.where(slope * last[1] < 0, jnp.where(clear, jnp.where(slope < 0, -1, 1), 0), 0)
        seen = (jnp.where(clear, t, last[0]), jnp.where(clear, slope, last[1]))
        return seen, (female.value - male.value, last[0], turn.astype(jnp.int32))

    found = lax.scan(step, (times[0], jnp.zeros_like(times[0])), times)[1]
    return Scan(times, *lax.stop_gradient(found))


def refine(
    expectancies: Expectancies, found: Scan, index: Int[Array, ""], wanted: Bool[Array, ""]
) -> tuple[Scalar, SexGap, Bool[Array, ""]]:
    """The stationary point before `found.times[index]`, the gap there, and whether the search converged."""
    before, after, rising = found.since[index], found.times[index], found.turn[index] > 0
    root = bracketed_root(
        lambda t: difference(*expectancies(t)).theta_dot,
        jnp.where(rising, before, after),
        jnp.where(rising, after, before),
        with_slope=lambda t: difference(*expectancies(t))[1:3],
        wanted=wanted,
    )
    return root.x, difference(*expectancies(root.x)), root.converged


def stationary_points(expectancies: Expectancies, found: Scan) -> tuple[StationaryPoints, Bool[Array, ""]]:
    """The first few turns of a scan, made exact, and whether all of them converged."""
    order = jnp.cumsum(found.turn != 0)

    def one(number: Int[Array, ""]) -> tuple[StationaryPoints, Bool[Array, ""]]:
        index, exists = jnp.argmax(order == number), number <= order[-1]
        t, gap, converged = refine(expectancies, found, index, exists)
        values = (jnp.where(exists, value, jnp.nan) for value in (t, gap.e_female, gap.theta, gap.theta_ddot))
        return StationaryPoints(*values, jnp.where(exists, found.turn[index], 0)), converged  # type: ignore[call-arg]

    points, converged = lax.map(one, jnp.arange(1, MOST_POINTS + 1))
    return points, converged.all()


def is_finite(surface: AnySurface, found: Scan) -> Bool[Array, ""]:
    """Whether the scan can be trusted. A user's function may be undefined at times outside its range."""
    finite = jnp.isfinite(found.theta)
    return finite.all() if is_uniform(surface) else finite.any()


def _zenith_of_one(surface: AnySurface, age: Scalar) -> Zenith:
    # Two Gompertz curves cross at most once, and their gap is broad and has at most one maximum.
    count, candidates = (24, 1) if is_gompertz_pair(surface) else (128, 4)
    expectancies = surface.expectancies(age)
    found = scan(expectancies, spanning_times(surface, age, count))

    def next_highest(heights: Times, _: None) -> tuple[Times, tuple[Array, ...]]:
        index = jnp.argmax(heights)
        exists = heights[index] > -jnp.inf
        t, gap, converged = refine(expectancies, found, index, exists)
        rest = jnp.where(jnp.arange(count) == index, -jnp.inf, heights)
        return rest, (t, gap.e_female, jnp.where(exists, gap.theta, -jnp.inf), converged)

    heights = jnp.where(found.turn < 0, found.theta, -jnp.inf)
    t, a_max, theta_max, converged = lax.scan(next_highest, heights, length=candidates)[1]
    best = jnp.argmax(theta_max)
    # Under uniform improvement the gap tends to 0 at both ends; otherwise the scan's ends stand for them.
    ends = 0 if is_uniform(surface) else jnp.nanmax(jnp.where(jnp.isnan(found.theta), -jnp.inf, found.theta))
    slack = 0 if is_uniform(surface) else float(jnp.finfo(age.dtype).eps) ** 0.75 * surface.omega
    status = first_failure(
        (~is_finite(surface, found) | jnp.isnan(theta_max[best]), Status.NOT_FINITE),
        (~(theta_max[best] > ends - slack), Status.NO_MAXIMUM),
        (~converged.all(), Status.STEP_LIMIT),
    )
    t, a_max, theta_max = (jnp.where(status == 0, values[best], jnp.nan) for values in (t, a_max, theta_max))
    return Zenith(t, a_max, theta_max, status)


@eqx.filter_jit
def _zenith(surface: AnySurface, age: Float[Array, "*batch"]) -> Zenith:
    return over_batch(_zenith_of_one, surface, age, block=256 if is_gompertz_pair(surface) else 32)
