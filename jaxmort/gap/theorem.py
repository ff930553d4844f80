"""Theorem 1 of Jallbjørn and Jarner (2022): its hypotheses, and the modes that the gap really has."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmort.gap.bound import NO_BOUND, turning_bound
from jaxmort.gap.shape import Profile, profiles
from jaxmort.gap.stationary import (
    MOST_POINTS,
    Refined,
    Scan,
    StationaryPoints,
    Turns,
    Zenith,
    first_turns,
    highest,
    highest_turns,
    is_finite,
    refine,
    scan,
    stationary_points,
)
from jaxmort.gap.surfaces import AnySurface, Expectancies, is_uniform
from jaxmort.gap.theta import checked_surface_age
from jaxmort.gap.times import is_gompertz_pair, scanning_times
from jaxmort.numerics.batching import over_batch
from jaxmort.numerics.display import shows_values
from jaxmort.numerics.status import Status, first_failure
from jaxmort.runtime.blocks import each
from jaxmort.runtime.compiler import compiled

Scalar = Float[Array, ""]
Points = Float[Array, " point"]


@shows_values
class Hypothesis(NamedTuple):
    """A verdict, with the worst margin (negative where violated) and the age and time at which it occurs.

    A hypothesis that could not be `judged` never `holds`, and its numbers are NaN.
    """

    holds: Bool[Array, "*batch"]
    judged: Bool[Array, "*batch"]
    margin: Float[Array, "*batch"]
    age: Float[Array, "*batch"]
    t: Float[Array, "*batch"]


@shows_values
class Unimodality(NamedTuple):
    """Theorem 1 is sufficient, not necessary, so `theorem_applies` and `modes` are found separately.

    Attributes:
        theorem_applies: whether every hypothesis holds.
        modes: the number of local maxima of the gap.
        uniform_improvement: the margin is minus the largest spread of rho over age.
        positive_improvement: the lowest rho.
        full_range: Equation 17, that rates run from infinity to zero. The margin is the part of the age
            range, less 0.95, that life expectancy passes through.
        constant_ratio: minus the largest rate of change of log c(x).
        ratio_above_one: the lowest c(x), less 1.
        condition_18: minus the largest left side of the condition; its age is the female one.
        turns: the number of maxima and minima that were counted.
        turns_at_most: the most that there can be, whatever Theorem 1 says. Where there is no bound, as when
            improvement is not the same at all ages, it is 2**31 - 1.
        count_proved: whether the two meet, so that none was missed.
        rigorous: whether the bound holds for the schedules themselves, rounding included: for two tables or
            two Gompertz laws under a constant rho. Otherwise it, and `count_proved`, rest on samples of the
            hazards or of rho(t).
    """

    theorem_applies: Bool[Array, "*batch"]
    modes: Int[Array, "*batch"]
    uniform_improvement: Hypothesis
    positive_improvement: Hypothesis
    full_range: Hypothesis
    constant_ratio: Hypothesis
    ratio_above_one: Hypothesis
    condition_18: Hypothesis
    stationary: StationaryPoints
    status: Int[Array, "*batch"]
    turns: Int[ArrayLike, "*batch"] = 0
    turns_at_most: Int[ArrayLike, "*batch"] = NO_BOUND
    count_proved: Bool[ArrayLike, "*batch"] = False
    rigorous: Bool[ArrayLike, "*batch"] = False


HYPOTHESES = Unimodality._fields[2:8]
PROOF = ("turns", "turns_at_most", "count_proved")
"""The fields that tables show of the bound."""


def check_unimodality(surface: AnySurface, *, age: ArrayLike = 0) -> Unimodality:
    """Check each hypothesis of Theorem 1 on a grid of ages and times, and count and bound the gap's turns.

    Under a constant uniform improvement the hypotheses do not depend on time, and are checked at t = 0.
    Condition 18 needs a differentiable hazard, so it is not judged on one with steps.
    """
    return _check(surface, checked_surface_age(surface, age))


def _worst(margins: Points, ages: Points, t: Scalar, passed: Array, judged: ArrayLike = True) -> Hypothesis:
    index = jnp.argmin(margins)
    judged = jnp.logical_and(judged, margins[index] < jnp.inf)
    margin, age, t = (jnp.where(judged, value, jnp.nan) for value in (margins[index] + 0.0, ages[index], t))
    return Hypothesis(judged & passed.all(), judged, margin, age, t)


def _shape(female: Profile, male: Profile, t: Scalar, tolerance: float) -> Hypothesis:
    """Compare at each sex's own ages in turn, since a narrow feature of one can fall between the other's."""
    z = jnp.concatenate([female.cumulative, male.cumulative])
    female_ages = jnp.concatenate([female.ages, female.age_at(male.cumulative)])
    male_ages = jnp.concatenate([male.age_at(female.cumulative), male.ages])
    of_female, of_male = female.steepness(female_ages), male.steepness(male_ages)
    defined = female.covers(z) & male.covers(z)
    margins = jnp.where(defined, of_female - of_male, jnp.inf)
    allowed = tolerance + (female.doubt + male.doubt) / jnp.where(z > 0, z, 1)
    passed = ~defined | (margins >= -allowed * (jnp.abs(of_female) + jnp.abs(of_male)))
    return _worst(margins, female_ages, t, passed, female.smooth & male.smooth)


def _hypotheses_at(surface: AnySurface, age: Scalar, t: Scalar) -> dict[str, Hypothesis]:
    tolerance = float(jnp.finfo(age.dtype).eps) ** 0.6
    female, male = profiles(surface, age, t)
    # A step function's value at omega itself belongs to the interval beyond.
    ages = jnp.minimum(female.ages, surface.omega * (1 - jnp.finfo(age.dtype).eps))
    rates, changes = jax.jvp(lambda s: jnp.stack(surface.rates(ages, s)), (t,), (jnp.ones_like(t),))
    # A hazard of 0 or infinity, as Weibull's is at birth, fits any rho; and two of them, any ratio.
    silent = (rates < jnp.finfo(age.dtype).tiny ** 0.9) | jnp.isposinf(rates)
    silent &= rates >= 0
    rho = jnp.full_like(rates, surface.rho) if is_uniform(surface) else -changes / rates  # type: ignore[attr-defined]
    allowed = tolerance * jnp.max(jnp.where(silent, 0, jnp.abs(rho)))
    fastest = jnp.max(jnp.where(silent, -jnp.inf, rho), axis=1, keepdims=True)
    spread, slowest = (jnp.where(silent, jnp.inf, values).min(axis=0) for values in (rho - fastest, rho))
    drift = jnp.where(silent.any(axis=0), jnp.inf, -jnp.abs(rho[0] - rho[1]))
    alike = silent.all(axis=0) & ((rates[0] < 1) == (rates[1] < 1))
    excess = jnp.where(alike, jnp.inf, rates[1] / rates[0] - 1)
    return {
        "uniform_improvement": _worst(spread, ages, t, spread >= -allowed),
        "positive_improvement": _worst(slowest, ages, t, slowest > 0),
        "constant_ratio": _worst(drift, ages, t, drift >= -allowed),
        "ratio_above_one": _worst(excess, ages, t, excess > 0),
        "condition_18": _shape(female, male, t, tolerance),
    }


def _over_time(found: Hypothesis) -> Hypothesis:
    """The worst of a hypothesis's verdicts at several times. A violation at any time settles it."""
    violated = found.judged & ~found.holds
    index = jnp.argmin(jnp.where(violated | (found.judged & ~violated.any()), found.margin, jnp.inf))
    judged = found.judged.all() | violated.any()
    margin, age, t = (jnp.where(judged, values[index], jnp.nan) for values in found[2:])
    return Hypothesis(found.holds.all(), judged, margin, age, t)


def _full_range(surface: AnySurface, age: Scalar, found: Scan) -> Hypothesis:
    first, last = jnp.maximum(found.female[0], found.male[0]), jnp.minimum(found.female[-1], found.male[-1])
    margin = (last - first) / (surface.omega - age) - 0.95
    return _worst(margin[None], age[None], found.times[-1], margin > 0)


def _scanned(surface: AnySurface, age: Scalar) -> tuple[Expectancies, Scan]:
    expectancies = surface.expectancies(age)
    return expectancies, scan(
        expectancies, scanning_times(surface, age, 96 if is_gompertz_pair(surface) else 256)
    )


def _check_one(surface: AnySurface, age: Scalar) -> Unimodality:
    expectancies, found = _scanned(surface, age)
    turns = first_turns(found)
    return _verdict(surface, age, found, turns, refine(expectancies, found, turns))


def zenith_and_check(surface: AnySurface, age: Scalar) -> tuple[Zenith, Unimodality]:
    """For one surface, both from one scan and one loop of searches, which halves what is compiled."""
    expectancies, found = _scanned(surface, age)
    first, top = first_turns(found), highest_turns(surface, found)
    exact = refine(expectancies, found, jax.tree.map(jnp.append, first, top))
    of_first, of_top = (
        jax.tree.map(itemgetter(part), exact) for part in (slice(MOST_POINTS), slice(MOST_POINTS, None))
    )
    return highest(surface, found, top, of_top), _verdict(surface, age, found, first, of_first)


def _verdict(surface: AnySurface, age: Scalar, found: Scan, turns: Turns, exact: Refined) -> Unimodality:
    if is_uniform(surface):
        hypotheses = _hypotheses_at(surface, age, jnp.zeros_like(age))
    else:
        times = found.times[:: max(len(found.times) // 85, 3)]
        by_time = each(lambda t: _hypotheses_at(surface, age, t), times)
        hypotheses = {name: _over_time(verdicts) for name, verdicts in by_time.items()}
    hypotheses["full_range"] = _full_range(surface, age, found)
    finite, counted = is_finite(surface, found), jnp.sum(found.turn != 0, dtype=jnp.int32)
    status = first_failure((~finite, Status.NOT_FINITE), (~exact.converged.all(), Status.STEP_LIMIT))
    bound, rigorous = turning_bound(surface, age, found.times, counted, finite)
    return Unimodality(
        theorem_applies=jnp.stack([verdict.holds for verdict in hypotheses.values()]).all() & (status == 0),
        modes=jnp.sum(found.turn < 0, dtype=jnp.int32),
        **hypotheses,
        stationary=stationary_points(found, turns, exact),
        status=status,
        turns=counted,
        turns_at_most=bound,
        count_proved=(counted == bound) & (status == 0),
        rigorous=rigorous,
    )


@compiled
def _check(surface: AnySurface, age: Float[Array, "*batch"]) -> Unimodality:
    return over_batch(_check_one, surface, age, block=256 if is_gompertz_pair(surface) else 16)
