"""Annuities, insurances, net premiums and reserves. Leading axes of every argument are batch."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmort.actuarial.interest import YieldCurve, as_curve, checked_rate
from jaxmort.actuarial.lives import OLDEST, SPAN, Couple, Life, checked_age
from jaxmort.actuarial.present_value import OPEN_FROM, Contract, Fault, is_whole, present_value
from jaxmort.checks import whole_number
from jaxmort.messages import InputError, note, unknown
from jaxmort.numerics.arrays import floats, known, refuse
from jaxmort.numerics.batching import over_batch
from jaxmort.runtime.compiler import compiled

Values = Float[Array, "*batch"]
Interest = ArrayLike | YieldCurve
WITHIN_YEAR = ("exact", "udd")


def annuity(
    life: Life,
    age: ArrayLike,
    interest: Interest = 0.03,
    term: ArrayLike | None = None,
    deferred: ArrayLike = 0,
    *,
    per_year: int | str = 1,
    arrears: bool = False,
    increase: ArrayLike | None = None,
    growth: ArrayLike = 0,
    within_year: str = "exact",
) -> Values:
    """The expected present value of 1 a year while the life lasts: the sum of v(t) S(t) / per_year.

    What cannot be valued is an `InputError`, or NaN under a trace.

    Args:
        life: a schedule, or two from `joint_life` or `last_survivor`.
        interest: a yearly effective rate, or a `YieldCurve`.
        term: the years of payment, which start after `deferred` years; by default for life.
        per_year: the number of instalments, or "continuous".
        arrears: pay at the end of each period, not at its start.
        increase: what is added to the amount after each year of payment. 1 gives 1, 2, 3, ...
        growth: the rate at which the amount is compounded after each year of payment.
        within_year: "exact" follows the schedule; "udd" spreads each life's deaths evenly between whole ages.
    """
    options: dict[str, Any] = {"arrears": arrears, "increase": increase, "growth": growth}
    deal = annuity_contract(term, deferred, per_year=per_year, within_year=within_year, **options)
    return _value(life, age, interest, deal)


def insurance(
    life: Life,
    age: ArrayLike,
    interest: Interest = 0.03,
    term: ArrayLike | None = None,
    deferred: ArrayLike = 0,
    *,
    benefit: ArrayLike = 1,
    endowment: ArrayLike | None = None,
    moment: int = 1,
    per_year: int | str = 1,
    increase: ArrayLike | None = None,
    growth: ArrayLike = 0,
    within_year: str = "exact",
) -> Values:
    """The expected present value of `benefit`, paid at the end of the period of a death within the term.

    The other arguments are those of `annuity`.

    Args:
        endowment: what is paid on survival to the end of the term. With `benefit=0` it is a pure endowment.
        moment: 2 gives the expected square of the present value.
    """
    amounts = {"benefit": benefit, "endowment": endowment, "increase": increase, "growth": growth}
    deal = _contract("death", term, deferred, per_year, within_year, moment=moment, **amounts)
    return _value(life, age, interest, deal)


def net_premium(
    life: Life,
    age: ArrayLike,
    interest: Interest = 0.03,
    term: ArrayLike | None = None,
    *,
    premium_term: ArrayLike | None = None,
    premiums_per_year: int | str = 1,
    **cover: Any,
) -> Values:
    """The level premium a year, in advance, whose value is that of `insurance(life, age, ..., **cover)`.

    Args:
        premium_term: the years for which it is paid; by default until the cover ends.
    """
    return _premium(life, age, interest, *_policy(term, premium_term, premiums_per_year, **cover))


def reserve(
    life: Life,
    age: ArrayLike,
    interest: Interest = 0.03,
    term: ArrayLike | None = None,
    *,
    duration: ArrayLike,
    premium_term: ArrayLike | None = None,
    premiums_per_year: int | str = 1,
    **cover: Any,
) -> Values:
    """The value of future benefits less future net premiums, `duration` whole years after a policy began.

    It is taken just before a premium, with every life still alive. `age` and `term` are those at the start,
    and a curve gives its forward rates. The other arguments are those of `net_premium`.
    """
    policy = _policy(term, premium_term, premiums_per_year, **cover)
    refuse(duration, lambda t: ~((t >= 0) & is_whole(t)), "The duration must be whole years, from 0")
    last, elapsed = policy[0].deferred + policy[0].term, floats(duration)
    if (limit := known(last)) is not None:
        refuse(duration, lambda t: t > limit, "The duration must not be beyond the end of the cover")
    net = _premium(life, age, interest, *policy)
    owed, due = (_value(life, age, interest, dataclasses.replace(deal, elapsed=elapsed)) for deal in policy)
    owed, premium, due, elapsed, last = jnp.broadcast_arrays(owed, net, due, elapsed, last)
    return (owed - premium * due) * jnp.where(elapsed <= last, 1, jnp.nan)


def annuity_contract(
    term: Any = None,
    deferred: Any = 0,
    *,
    per_year: int | str = 1,
    arrears: bool = False,
    increase: Any = None,
    growth: Any = 0,
    within_year: str = "exact",
) -> Contract:
    """The terms of `annuity`, checked."""
    on = "arrears" if arrears else "advance"
    return _contract(on, term, deferred, per_year, within_year, increase=increase, growth=growth)


def _contract(
    on: str,
    term: Any = None,
    deferred: Any = 0,
    per_year: int | str = 1,
    within_year: str = "exact",
    *,
    benefit: Any = 1,
    endowment: Any = None,
    increase: Any = None,
    growth: Any = 0,
    moment: int = 1,
) -> Contract:
    """A user's terms, checked as far as they are known."""
    if within_year not in WITHIN_YEAR:
        raise unknown("rule within a year", within_year, WITHIN_YEAR)
    is_continuous = isinstance(per_year, str) and per_year == "continuous"
    periods = None if is_continuous else whole_number('per_year, unless "continuous",', per_year, 1, 366)
    refuse(term, lambda n: ~(n >= 0), "The term must not be negative")
    refuse(deferred, lambda n: ~((n >= 0) & (n <= OLDEST)), f"deferred must be from 0 to {OLDEST} years")
    if periods is not None:
        rule = f"The term must be a whole number of periods, of which a year has per_year={periods}"
        refuse(term, lambda n: ~is_whole(n * float(periods)), rule)
    if endowment is False:
        endowment = None
    if endowment is not None and term is None:
        raise InputError("An endowment is paid at the end of a term. Give one, as in term=20.")
    return Contract(
        term=floats(np.inf if term is None else term),
        deferred=floats(deferred),
        elapsed=floats(0),
        benefit=floats(benefit),
        increase=None if increase is None else floats(increase),
        growth=checked_rate("growth", growth),
        endowment=None if endowment is None else floats(1 if endowment is True else endowment),
        on=on,
        per_year=periods,
        moment=whole_number("The moment", moment, 1, 2),
        udd=within_year == "udd",
    )


def _policy(term: Any, premium_term: Any, per_year: int | str, /, **cover: Any) -> tuple[Contract, Contract]:
    if "moment" in cover:
        raise InputError("A premium or a reserve has no `moment`. That is an option of `insurance`.")
    benefits = _contract("death", term, **cover)
    last = benefits.deferred + benefits.term
    years = last if premium_term is None else floats(premium_term)
    if (limit := known(last)) is not None:
        rule = "Premiums must be paid for more than 0 years, and for no longer than the cover lasts"
        refuse(years, lambda n: ~((n > 0) & (n <= limit)), rule)
    years = jnp.where((years > 0) & jnp.less_equal(*jnp.broadcast_arrays(years, last)), years, jnp.nan)
    return benefits, _contract("advance", years, 0, per_year, cover.get("within_year", "exact"))


def _premium(life: Life, age: ArrayLike, interest: Interest, *policy: Contract) -> Values:
    benefits, premiums = jnp.broadcast_arrays(*(_value(life, age, interest, deal) for deal in policy))
    return benefits / premiums


def _value(life: Life, age: ArrayLike, interest: Interest, deal: Contract) -> Values:
    if deal.on == "death" and isinstance(life, Couple) and life.share is not None:
        raise InputError("A survivor's share applies to annuities. For an insurance, leave `share` out.")
    ages, curve = checked_age(life, age), as_curve(interest)
    values, faults = _values(life, ages, curve, deal)
    if (found := known(faults)) is not None and found.any():
        index = [int(i) for i in np.argwhere(found)[0]]
        place = f" This is the item at index {index}." if index else ""
        raise InputError(_explained(Fault(found[tuple(index)]), life, curve) + place)
    lives = (
        [(life.first, ages), (life.second, life.second_age)] if isinstance(life, Couple) else [(life, ages)]
    )
    for schedule, start in lives:
        reach = sum(
            np.inf if (x := known(years)) is None else x.max() for years in (start, deal.deferred, deal.term)
        )
        if OPEN_FROM <= schedule.end() < reach:
            note(f"A table ends at age {schedule.end():g}, so any who live longer keep its last rate.")
    return values


def _explained(fault: Fault, life: Life, curve: YieldCurve) -> str:
    schedules = (life.first, life.second) if isinstance(life, Couple) else (life,)
    ends = " or ".join(f"{end:g}" for end in sorted({one.end() for one in schedules}) if end < OPEN_FROM)
    return {
        Fault.TABLE_ENDS: f"The table ends at age {ends}, and too many are still alive there to value later "
        "payments. Give a term that ends by then, or an open last age group (in Tabulated, a last "
        "edge of np.inf).",
        Fault.CURVE_ENDS: f"The yield curve ends after {curve.end():g} years, and payments go on. "
        "Lengthen it, shorten the term, or keep its last forward rate with YieldCurve(..., extend=True).",
        Fault.NOT_SELECTED: "A select life has no rates before its selection. Give that age or a later one.",
        Fault.DIVERGES: "The value is infinite: at the highest ages, deaths and interest do not outweigh "
        "the payments. Give a term, or check the last death rate.",
        Fault.UNSETTLED: f"Too many are still alive after {SPAN} years, under a hazard that still changes. "
        f"Give a term of at most {SPAN}, or check the schedule.",
    }.get(
        fault,
        "The policy reaches an age beyond the table, or a duration that is no anniversary of its cover.",
    )


@compiled
def _values(life: Life, age: Array, curve: YieldCurve, deal: Contract) -> tuple[Values, Int[Array, "*batch"]]:
    return over_batch(present_value, life, age, curve, deal)
