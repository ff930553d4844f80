"""Present values against sums of cash flows, on synthetic tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm

EDGES = np.array([50, 51, 52.5, 55, 60, 61, 70, np.inf])
RATES = np.random.default_rng(0).uniform(0, 0.08, (2, 7))
RATES[:, -1], RATES[0, 2] = (0.11, 0.2), 0
TABLE, OTHER = (jm.Tabulated(rates, EDGES) for rates in RATES)
CLOSED = jm.Tabulated(RATES[0], [*EDGES[:-1], 80])
YEARS = 1500
CASES = np.array(
    [
        (age, interest, term, deferred)
        for age in (50, 53.7, 75)
        for interest in (0.04, 0, -0.03)
        for term in (0, 1, 7, 41, np.inf)
        for deferred in (0, 2.25, 30)
    ]
)


def alive(age, t, rates=RATES[0], *, udd=False):
    def since_start(x):
        return np.exp(-np.clip(np.asarray(x)[..., None] - EDGES[:-1], 0, np.diff(EDGES)) @ rates)

    whole = np.arange(50, YEARS + 200)
    number = (lambda x: np.interp(x, whole, since_start(whole))) if udd else since_start
    return number(age + t) / number(age)


def periods(term, deferred, per_year):
    """Each period's start, end and year of the term."""
    k = np.arange(round(min(term, YEARS) * per_year))
    return deferred + k / per_year, deferred + (k + 1) / per_year, k // per_year


@pytest.mark.parametrize(("per_year", "arrears", "rule"), [(1, False, "exact"), (4, True, "udd")])
def test_annuities_are_sums_of_their_payments(per_year, arrears, rule):
    def direct(age, interest, term, deferred):
        *times, year = periods(term, deferred, per_year)
        t = times[arrears]
        amounts = (1 + 0.5 * year) * 1.02**year / per_year
        return np.sum(amounts * alive(age, t, udd=rule == "udd") / (1 + interest) ** t)

    options = {"per_year": per_year, "arrears": arrears, "within_year": rule, "increase": 0.5, "growth": 0.02}
    np.testing.assert_allclose(
        jm.annuity(TABLE, *CASES.T, **options), [direct(*x) for x in CASES], rtol=1e-10
    )


def test_the_second_moment_of_an_increasing_endowment_insurance_is_a_sum_of_squares():
    def direct(age, interest, term, deferred):
        start, end, year = periods(term, deferred, 2)
        paid = (3 + year) / (1 + interest) ** end
        last = alive(age, deferred + term) * (5 / (1 + interest) ** (deferred + term)) ** 2
        return np.sum(paid**2 * (alive(age, start) - alive(age, end))) + last

    cases = CASES[np.isfinite(CASES[:, 2])]
    found = jm.insurance(TABLE, *cases.T, benefit=3, increase=1, endowment=5, moment=2, per_year=2)
    np.testing.assert_allclose(found, [direct(*x) for x in cases], rtol=1e-10)


def test_continuous_payment_has_its_closed_form_at_any_term_and_under_a_huge_rate():
    rates = np.array([*RATES[0, :-1], 300])

    def direct(age, interest, term, deferred):
        cuts = np.clip(EDGES - age, deferred, deferred + min(term, YEARS))
        force = rates + np.log1p(interest)
        width = np.where(
            force == 0, np.diff(cuts), -np.expm1(-force * np.diff(cuts)) / (force + (force == 0))
        )
        lived = alive(age, cuts[:-1], rates) / (1 + interest) ** cuts[:-1] * width
        return lived.sum(), lived @ rates

    cases = CASES[CASES[:, 0] < 70] + [0, 0, 0.3, 0]
    for value, expected in zip(
        (jm.annuity, jm.insurance), np.transpose([direct(*x) for x in cases]), strict=True
    ):
        found = value(jm.Tabulated(rates, EDGES), *cases.T, per_year="continuous")
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)


def test_a_table_that_reaches_100_keeps_its_last_rate():
    table = jm.Tabulated(np.full(30, 0.2), range(70, 101))
    with pytest.warns(jm.Note, match="ends at age 100"):
        assert jm.annuity(table, 90) == pytest.approx(1 / (1 - np.exp(-0.2) / 1.03), rel=1e-12)


def test_a_constant_hazard_is_summed_for_ever_and_a_law_beyond_110():
    hazard, interest = np.array([0.001, 0.02, 0]), np.array([0, -0.015, 0.01])
    expected = 1 / (1 - np.exp(-hazard) / (1 + interest))
    np.testing.assert_allclose(jm.annuity(jm.Constant(hazard), 30, interest), expected, rtol=1e-10)
    law = jm.Gompertz(-10, 0.08)
    expected = np.exp(-np.exp(-10 + 0.08 * 65) * np.expm1(0.08 * np.arange(200)) / 0.08).sum()
    assert jm.annuity(law, 65, 0) == pytest.approx(expected, rel=1e-12)


def test_scaled_rated_and_select_lives_stay_so_in_a_couple_and_in_its_reserve():
    t, spots = np.arange(YEARS + 1.0), np.array([-0.01, 0.02, 0.03])
    curve = jm.YieldCurve(spots, [1, 5, 20], extend=True)
    force = np.interp(t, [0, 1, 5, 20], [0, *np.log1p(spots) * [1, 5, 20]])
    v = np.exp(-force - np.maximum(t - 20, 0) * (force[20] - force[19]))
    first = (TABLE * 1.2).select(52, ratio=[0.5, 0.8]).rated(3)
    couple = jm.last_survivor(first, OTHER.rated(-2), 58) * 1.1
    x = np.exp(np.cumsum([0, *np.diff(np.log(alive(55, t))) * 1.32 * np.where(t < 2, 0.5 + 0.3 * t, 1)[:-1]]))
    y = alive(56, t, 1.1 * RATES[1])

    def values(k):
        either = 1 - (1 - x[k:] / x[k]) * (1 - y[k:] / y[k])
        return -np.diff(either) @ v[k + 1 :] / v[k], either[: 10 - k] @ v[k:10] / v[k]

    premium = np.divide(*values(0))
    assert jm.net_premium(couple, 52, curve, premium_term=10) == pytest.approx(premium, rel=1e-10)
    for k in (0, 1, 10):
        found = jm.reserve(couple, 52, curve, duration=k, premium_term=10)
        assert found == pytest.approx(values(k)[0] - premium * values(k)[1], abs=1e-10)


def test_select_rates_may_precede_the_ultimate_table_and_a_widow_may_get_a_share():
    t = np.arange(YEARS)
    x = np.exp(-0.01) * np.array([np.exp(0.01), 1, *np.exp(-0.02) * alive(50, t[:-2])])
    y = alive(60, t, RATES[1])
    couple = jm.last_survivor(TABLE.select(48, rates=[0.01, 0.02]), OTHER, 60, share=0.6)
    assert jm.annuity(couple, 48) == pytest.approx((x + 0.6 * y * (1 - x)) @ 1.03**-t, rel=1e-10)
    with pytest.raises(jm.InputError, match="share applies to annuities"):
        jm.insurance(couple, 48)
    with pytest.raises(jm.InputError, match="before its selection"):
        jm.annuity(jm.last_survivor(TABLE.select(55, rates=[0.01, 0.02]), OTHER, 60, share=0.6), 52)


def test_duration_convexity_and_the_sensitivity_to_each_age():
    t = np.arange(YEARS)
    flows = alive(53, t) / 1.03**t
    found = jm.sensitivity(jm.annuity, TABLE, 53)
    assert found.duration == pytest.approx(flows @ t / 1.03 / flows.sum(), rel=1e-10)
    assert found.convexity == pytest.approx(flows @ (t * (t + 1)) / 1.03**2 / flows.sum(), rel=1e-10)
    by_age = np.diff(np.log(alive(53, t))) * np.cumsum(flows[::-1])[::-1][1:]
    np.testing.assert_allclose(found.by_age, [*[0] * 53, *by_age[:77], by_age[77:].sum()], atol=1e-12)


def test_gradients_under_jit_and_vmap_at_a_zero_rate_and_at_whole_ages():
    def value(x):
        return jm.annuity(jm.Tabulated(x[2:], EDGES), x[0], x[1])

    def direct(x):
        return alive(x[0], np.arange(YEARS), x[2:]) @ (1 + x[1]) ** -np.arange(YEARS)

    points = np.array([[50, 0, *RATES[0]], [53.7, -0.02, *RATES[0]]])
    expected = [[(direct(x + step) - direct(x)) / 1e-8 for step in 1e-8 * np.eye(9)] for x in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(points), expected, rtol=1e-5, atol=1e-5)


def test_a_closed_table_serves_until_its_end_or_while_few_are_left():
    assert jm.annuity(CLOSED, 60, term=21) == pytest.approx(
        alive(60, np.arange(21)) @ 1.03 ** -np.arange(21), rel=1e-12
    )
    steep = np.array([*RATES[0, :-1], 2])
    found = jm.annuity(jm.Tabulated(steep, CLOSED.edges), 60)
    assert found == pytest.approx(alive(60, np.arange(50), steep) @ 1.03 ** -np.arange(50), rel=1e-12)


@pytest.mark.parametrize(
    ("life", "options", "message"),
    [
        (CLOSED, {}, "ends at age 80, and too many"),
        (CLOSED, {"term": 22}, "ends at age 80"),
        (CLOSED, {"term": 1, "deferred": 25}, "ends at age 80"),
        (CLOSED, {"age": 80}, "covers ages from 50 to below 80"),
        (TABLE, {"age": 49}, "from 50 to 130"),
        (TABLE, {"age": 1960}, "from 50 to 130"),
        (TABLE, {"interest": -0.2}, "infinite"),
        (TABLE, {"growth": 0.2}, "infinite"),
        (TABLE, {"interest": 3}, "0.03 for 3%"),
        (TABLE, {"term": 2.5}, "whole number of periods"),
        (TABLE, {"term": -1}, "negative"),
        (TABLE, {"per_year": 0}, "per_year"),
        (TABLE, {"interest": jm.YieldCurve([0.03], [10])}, "curve ends after 10 years"),
        (jm.Gompertz(-10, 0.01), {}, "still alive after 150 years"),
        (RATES[0], {}, "A life is a schedule"),
    ],
)
def test_what_cannot_be_valued_is_refused(life, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.annuity(life, **{"age": 60} | options)


def test_under_a_trace_it_is_nan_and_so_is_its_gradient():
    cases = jnp.array(
        [(60, 0.03, 5), (60, 3, 5), (60, 0.03, 2.5), (49, 0.03, 5), (85, 0.03, 1), (60, 0.03, 30)]
    )
    fn = jax.value_and_grad(lambda x: jm.annuity(CLOSED, *x))
    values, slopes = jax.jit(jax.vmap(fn))(cases)
    assert np.isnan(values).tolist() == np.isnan(slopes[:, 1]).tolist() == [False] + [True] * 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 1.5}, "whole years"),
        ({"duration": 11, "term": 10}, "beyond the end"),
        ({"duration": 1, "term": 10, "premium_term": 11}, "no longer than the cover"),
        ({"duration": 1, "endowment": 1}, "end of a term"),
    ],
)
def test_a_policy_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.reserve(TABLE, 60, **options)
