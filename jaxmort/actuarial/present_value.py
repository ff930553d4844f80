"""The expected present value of one contract on one life or two.

Payments are summed one by one until the hazard and the force of interest are constant, or nobody is left.
The years after that repeat the last one as a geometric series.
"""

import enum
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.actuarial.interest import YieldCurve, is_rate
from jaxmort.actuarial.lives import OLDEST, Life, Person, statuses
from jaxmort.lifetable.continuous import ORDER, within
from jaxmort.numerics.quadrature import gauss_legendre
from jaxmort.numerics.special import plain_mean_survival

Scalar = Float[Array, ""]
Batch = Float[Array, "*batch"]
ByCase = Float[Array, " case"]
ByPeriod = Float[Array, " period"]

NEGLIGIBLE = 1e-4
"""The share of a value that may lie beyond the end of a table or a curve, where the last rate goes on."""
OPEN_FROM = 100
"""A table that reaches this age is taken to end in an open group."""
_UNSETTLED = 1e-7
_ROUNDING = 1e-5


class Fault(enum.IntEnum):
    """Why a value is NaN. Of several, the highest is reported."""

    NONE = 0
    UNSETTLED = 1
    DIVERGES = 2
    CURVE_ENDS = 3
    TABLE_ENDS = 4
    NOT_SELECTED = 5
    INPUT = 6


class Contract(eqx.Module):
    """Payments for `term` years after `deferred`, valued `elapsed` years after the start.

    In year k = 0, 1, ... of the term the amount is (benefit + k increase) (1 + growth)^k.

    Attributes:
        on: "advance" or "arrears" for an annuity, or "death".
        per_year: the periods of a year; None for continuous payment.
        endowment: what those alive at the end of the term get.
    """

    term: Batch
    deferred: Batch
    elapsed: Batch
    benefit: Batch
    increase: Batch | None
    growth: Batch
    endowment: Batch | None
    on: str = eqx.field(static=True)
    per_year: int | None = eqx.field(static=True)
    moment: int = eqx.field(static=True)
    udd: bool = eqx.field(static=True)


def is_whole(value: Any) -> Any:
    """Whether a number of periods is whole, to rounding, or infinite."""
    finite = value.clip(-1e9, 1e9)
    return abs(finite - finite.round()) < 1e-4


class _Grid(NamedTuple):
    """The periods that are summed, in years from the valuation, and the whole years that remain after them.

    `times` holds the periods' edges, a year before the last edge, and for continuous payment inner nodes.
    """

    times: Float[Array, " time"]
    periods: int
    year: ByPeriod
    in_last_year: Bool[Array, " period"]
    remaining: Scalar


def present_value(
    life: Life, age: Scalar, curve: YieldCurve, deal: Contract
) -> tuple[Scalar, Int[Array, ""]]:
    """For one item, the value and its `Fault`. With a fault, the value and its derivatives are NaN."""
    people, weights, members = statuses(life, age, deal.elapsed)
    span = max(math.ceil(curve.maturities[-1]), *(person.span() for person in people)) + 3
    grid = _grid(people, curve, deal, span)
    limits = [end if (end := person.schedule.end()) < OPEN_FROM else math.inf for person in people]
    lasting = [end - lax.stop_gradient(person.age) for end, person in zip(limits, people, strict=True)]
    ends = jnp.stack([*lasting, curve.end() - deal.elapsed])
    is_closed = min(curve.end(), *limits) < math.inf
    times = jnp.concatenate([grid.times, jnp.minimum(ends, grid.times[grid.periods])])
    hazards = jnp.stack([person.cumulative(times, span + OLDEST + 1, udd=deal.udd) for person in people])
    force = curve.force_until(deal.elapsed + jnp.append(times, 0))
    force = deal.moment * (force[:-1] - force[-1])
    later = lax.stop_gradient(jnp.stack([_later_hazards(person, grid) for person in people]))

    def of_set(alive: Bool[Array, " person"]) -> tuple[Scalar, Float[Array, " 4"]]:
        """The value while these are all alive, and how large the whole must be to outweigh each fault."""
        hazard, bounds = (jnp.where(alive[:, None], x, 0).sum(axis=0) for x in (hazards, later))
        flows = _flows(grid, hazard, force, deal)
        paid, last = flows * _amounts(grid, deal) ** deal.moment, grid.periods
        rates = jnp.append(bounds, hazard[last] - hazard[last + 1])
        low, high, rest = _tail(grid, flows, force, deal, (hazard + force)[last], rates)
        short = jnp.zeros_like(ends)
        if is_closed:
            left = jnp.exp(-(hazard + force)[-len(ends) :])
            stakes = jax.vmap(partial(_beyond, grid, deal, paid, rest))(ends, left)
            short = jnp.where(jnp.append(alive, True), stakes / NEGLIGIBLE, 0)
        doubts = (
            abs(low - high) / _UNSETTLED,
            jnp.where(jnp.isinf(rest), jnp.inf, 0),
            short[-1],
            short[:-1].max(),
        )
        return paid.sum() + rest, lax.stop_gradient(jnp.stack(doubts))

    values, doubts = jax.vmap(of_set)(jnp.asarray(members))
    value, doubts = jnp.sum(weights * values), jnp.where(weights[:, None] == 0, 0, doubts).sum(axis=0)
    unsound = [jnp.stack([person.is_early() for person in people]).any(), ~_is_valid(people, curve, deal)]
    faulty = jnp.concatenate([(doubts > abs(value)) | jnp.isinf(doubts), jnp.stack(unsound)])
    worst = jnp.max(jnp.where(faulty, jnp.arange(1, len(Fault)), 0))
    return value * jnp.where(worst > 0, jnp.nan, 1), worst


def _beyond(grid: _Grid, deal: Contract, paid: ByPeriod, rest: Scalar, end: Scalar, left: Scalar) -> Scalar:
    """What is at stake after the time `end`, at which a payment of 1 to the living is worth `left`."""
    edges = grid.times[: grid.periods + 1]
    late = ((edges[:-1] if deal.on == "advance" else edges[1:]) > end + _ROUNDING) & (jnp.diff(edges) > 0)
    is_short = late.any() | (grid.remaining > 0) & jnp.isfinite(end)
    if deal.endowment is not None:
        is_short |= edges[-1] > end + _ROUNDING
    amounts = jnp.stack([x for x in (deal.benefit, deal.increase, deal.endowment) if x is not None])
    stake = jnp.maximum(abs(jnp.where(late, paid, 0).sum() + rest), left * abs(amounts).max() ** deal.moment)
    return jnp.where(is_short, stake, 0)


def _is_valid(people: list[Person], curve: YieldCurve, deal: Contract) -> Bool[Array, ""]:
    rules = [person.is_valid(deal.elapsed) for person in people] + [curve.is_valid(), is_rate(deal.growth)]
    rules += [deal.term >= 0, deal.deferred >= 0, deal.deferred <= OLDEST, deal.elapsed >= 0]
    rules.append(is_whole(jnp.maximum(deal.elapsed - deal.deferred, 0)))
    if deal.per_year is not None:
        rules.append(is_whole(deal.term * deal.per_year))
    if deal.endowment is not None:
        rules.append(jnp.isfinite(deal.term) & (deal.elapsed <= deal.deferred + deal.term))
    return jnp.stack(rules).all()


def _grid(people: list[Person], curve: YieldCurve, deal: Contract, span: int) -> _Grid:
    start = jnp.where(deal.deferred >= deal.elapsed, deal.deferred - deal.elapsed, 0)
    gone = jnp.round(jnp.maximum(deal.elapsed - deal.deferred, 0))
    term = jnp.maximum(deal.term - gone, 0)
    remaining = jnp.maximum(jnp.ceil(term - span), 0)
    length = jnp.where(jnp.isinf(term), span, term - jnp.where(jnp.isinf(term), 0, remaining))
    if deal.per_year is not None:
        periods = jnp.arange(span * deal.per_year + 1, dtype=start.dtype)
        edges = jnp.minimum(periods, jnp.round(length * deal.per_year)) / deal.per_year
    else:
        kinks = [person.kinks(span + OLDEST, udd=deal.udd) - person.age for person in people]
        kinks.append(jnp.asarray(curve.maturities, start.dtype) - deal.elapsed)
        cuts = [jnp.concatenate(kinks) - start, jnp.arange(span + 1, dtype=start.dtype), length[None] - 1]
        edges = within(jnp.sort(lax.stop_gradient(jnp.concatenate(cuts))), jnp.zeros_like(start), length)
    times, middle = [edges, jnp.maximum(edges[-1:] - 1, 0)], (edges[1:] + edges[:-1]) / 2
    if deal.per_year is None:
        nodes = jnp.asarray(gauss_legendre(ORDER)[0], start.dtype)[:, None]
        times.append((edges[None, :-1] + nodes * jnp.diff(edges)[None]).ravel())
    year = gone + jnp.floor(middle)
    return _Grid(start + jnp.concatenate(times), len(middle), year, middle > edges[-1] - 1, remaining)


def _flows(
    grid: _Grid, hazard: Float[Array, " time"], force: Float[Array, " time"], deal: Contract
) -> ByPeriod:
    """The present value of each period's payment, for a benefit that starts at 1 and grows."""
    count = grid.periods
    widths, dying, earning = (jnp.diff(x[: count + 1]) for x in (grid.times, hazard, force))
    grown = deal.moment * grid.year * jnp.log1p(deal.growth)
    first = grown - (hazard + force)[:count]
    if deal.per_year is not None:
        if deal.on == "death":
            return jnp.exp(first - earning) * -jnp.expm1(-dying)
        return widths * jnp.exp(first if deal.on == "advance" else first - dying - earning)
    nodes, weights = (jnp.asarray(x, hazard.dtype)[:, None] for x in gauss_legendre(ORDER))
    inner = jnp.exp(grown[None] - (hazard + force)[count + 2 :][: ORDER * count].reshape(ORDER, count))
    mean, decay = jnp.sum(weights * inner, axis=0), dying + earning
    if not deal.udd:  # Quadrature's error on an exponential is known, so a constant hazard is exact.
        mean += jnp.exp(first) * (
            plain_mean_survival(decay) - jnp.sum(weights * jnp.exp(-nodes * decay[None]), 0)
        )
    return -jnp.exp(first) * jnp.expm1(-decay) - earning * mean if deal.on == "death" else widths * mean


def _amounts(grid: _Grid, deal: Contract) -> ByPeriod:
    return deal.benefit + grid.year * (0 if deal.increase is None else deal.increase)


def _tail(
    grid: _Grid,
    flows: ByPeriod,
    force: Float[Array, " time"],
    deal: Contract,
    decayed: Scalar,
    hazards: ByCase,
) -> ByCase:
    """The value of the remaining years and of any endowment, under each of these hazards in those years."""
    last_year, amounts = jnp.where(grid.in_last_year, flows, 0), _amounts(grid, deal)
    interest, endless = force[grid.periods] - force[grid.periods + 1], jnp.isinf(grid.remaining)
    years = jnp.where(endless, 0, grid.remaining)
    decay = hazards + interest - deal.moment * jnp.log1p(deal.growth)
    diverges = endless & (decay <= 1e-12)
    decay = jnp.where(diverges, 1, jnp.minimum(decay, 50))

    def series(a: ByCase) -> ByCase:
        """The sum of exp(-a j) over the remaining years j = 1, 2, ..."""
        whole, first = plain_mean_survival(jnp.stack([a * years, a]))
        return jnp.exp(-a) / first * jnp.where(endless, 1 / jnp.where(endless, a, 1), years * whole)

    sums: Callable[[ByCase], ByCase] = series
    total = jnp.sum(last_year * amounts**deal.moment) * sums(decay)
    if deal.increase is not None:
        for power in range(1, deal.moment + 1):
            sums = partial(_slope, sums)  # Each derivative brings a factor -j into the series.
            steps = math.comb(deal.moment, power) * (-deal.increase) ** power
            total += steps * jnp.sum(last_year * amounts ** (deal.moment - power)) * sums(decay)
    if deal.endowment is not None:
        total += deal.endowment**deal.moment * jnp.exp(-decayed - years * (hazards + interest))
    is_empty = (last_year == 0).all() | (hazards == 0) & (deal.on == "death")
    return jnp.where(diverges, jnp.where(is_empty, 0, jnp.inf), total)


def _slope(fn: Callable[[ByCase], ByCase], x: ByCase) -> ByCase:
    return jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def _later_hazards(person: Person, grid: _Grid) -> Float[Array, " 2"]:
    """The least and the greatest hazard from the last year that is summed to the end of the term."""
    first = person.age + grid.times[grid.periods + 1]
    probes = first + 2 ** jnp.arange(-2, 10, dtype=first.dtype)
    ages = jnp.concatenate([probes, *(x + _ROUNDING for x in person.schedule.texture().breaks)])
    rates = person.hazard(jnp.clip(ages, first + 0.25, first + jnp.minimum(grid.remaining + 0.75, 1000)))
    return jnp.where(grid.remaining > 0, jnp.stack([jnp.nanmin(rates), jnp.nanmax(rates)]), 0)
