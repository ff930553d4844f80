from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmort as jm
from jaxmort.analysis.observed.curves import Curves, implied
from jaxmort.gap.theorem import HYPOTHESES

AGES = np.arange(111)


def synthetic(rates, exposures):
    """From rates by sex, year and HMD's ages, so that the compilations serve Table 1 too."""
    exposures = np.broadcast_to(exposures, rates.shape)[None]
    return jm.Mortality.from_counts(
        deaths=rates * exposures,
        exposures=exposures,
        populations="A",
        sexes=("female", "male"),
        years=2000 + np.arange(rates.shape[1]),
        ages=AGES,
        widths=[1] * 110 + [np.inf],
    )


def test_zeniths_of_known_curves_with_a_status_for_each_failure():
    female = np.tile(np.exp(-10 + 0.1 * AGES), (4, 1))
    ratio = np.exp(np.array([[1.25, -0.012], [0.5, 0], [-0.5, 0], [np.nan, 0]]) @ [AGES**0, AGES])
    with pytest.warns(jm.Note, match="No zenith for 2 of 4 rows"):
        table = jm.zeniths(synthetic(np.stack([female, female * ratio]), 1e4))
    assert table["status"].tolist() == ["ok", "ok", "no_maximum", "no_data"]
    assert table["a_max"].isna().tolist() == table["theta_max"].isna().tolist() == [False, False, True, True]
    assert_allclose(table.loc[0, ["a_max", "theta_max"]].tolist(), [33.45497, 9.19627], atol=1e-5)
    assert table["theorem_applies"].tolist() == [False, True, False, False]
    assert table["modes"].tolist()[:3] == [1, 1, 0]
    assert table["violated"].tolist()[:2] == ["ratio_above_one", ""]


def test_each_hypothesis_of_a_gompertz_pair_with_its_margin_and_place():
    alpha, beta = np.full(4, -10.0), np.full(4, 0.1)
    male = jm.Gompertz(alpha + np.array([1.25, 1.25, 0.05, 0]), beta + np.array([-0.01, -0.012, 0.02, 0]))
    *_, check = implied(Curves(pd.DataFrame(), jm.Gompertz(alpha, beta), male), 0.0, 110.0)
    failing = [[name for name in HYPOTHESES if not getattr(check, name).holds[i]] for i in range(4)]
    assert failing == [[], ["ratio_above_one"], ["condition_18"], ["ratio_above_one"]]
    assert check.theorem_applies.tolist() == [True, False, False, False]
    assert check.modes.tolist() == [1, 1, 1, 0]
    assert_allclose(check.ratio_above_one.margin, np.expm1([0.15, -0.07, 0.05, 0]), atol=1e-12)
    assert_allclose(check.ratio_above_one.age[:3], [110, 110, 0])
    assert_allclose(check.condition_18.margin[2], 0.1 * np.exp(10) - 0.12 * np.exp(9.95))
    assert_allclose(check.positive_improvement.margin, 1)
    assert_allclose(check.stationary.theta[1, 0], 9.19627, atol=1e-5)


def test_graduation_recovers_a_known_curve_despite_zeros():
    truth = special.expit(-9 + 0.085 * AGES)
    exposures = np.where(AGES < 104, np.array([[1e8], [2e3]]), 0)
    deaths = np.random.default_rng(0).poisson(truth * exposures, (2, 2, 111))
    with pytest.warns(jm.Note, match="no deaths counts as half a death"):
        fitted = jm.curves(synthetic(deaths / np.maximum(exposures, 1), exposures), "graduated")
    large, small = np.asarray(fitted.female(AGES + 0.5)) / special.expit(-9 + 0.085 * (AGES + 0.5))
    assert_allclose(large, 1, atol=0.02)
    assert_allclose(small[50:], 1, atol=0.2)
    assert fitted.at("A", 2000)[0].old_age.beta == pytest.approx(0.085, rel=1e-3)
    with pytest.raises(jm.InputError, match="There are curves for 2000-2001"):
        fitted.at("A", 1990)


def test_data_with_rates_only_is_fitted_by_least_squares_and_says_so(usa):
    rates = np.where(AGES == 30, 0, usa.rates)
    with pytest.warns(jm.Note, match="least squares"):
        fits = jm.law_fits(replace(usa, rates=rates))
    ages = np.setdiff1d(np.arange(20, 101), 30)
    lines = [stats.linregress(ages, np.log(row[ages])) for row in rates.reshape(-1, 111)]
    truth = [[line.intercept, line.slope, line.intercept_stderr, line.stderr] for line in lines]
    assert_allclose(fits[["alpha", "beta", "alpha_se", "beta_se"]], truth, rtol=1e-9)
    assert set(fits["fitted_by"]) == {"least-squares"} and set(fits["cells"]) == {80}


def table_1_errors(hmd, shared, curve):
    published = pd.read_csv(shared / "reference/jallbjorn-jarner-table1.csv", index_col=[2, 0, 1]).loc[curve]
    populations, years = (published.index.unique(level) for level in (0, 1))
    ours = jm.zeniths(hmd.select(populations=list(populations), years=years), curve)
    return (ours.set_index(["population", "year"]).loc[published.index, list(published)] - published).abs()


def test_table_1_gompertz(hmd, shared):
    errors = table_1_errors(hmd, shared, "gompertz")
    assert errors.size == 102 and (errors.to_numpy() <= 0.051).sum() >= 101


def test_table_1_graduated(hmd, shared):
    errors = table_1_errors(hmd, shared, "graduated")
    assert errors.size == 102 and errors.notna().all(axis=None)
    assert (errors.median() <= 0.1).all() and errors["theta_max"].max() <= 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: jm.zeniths(data, "spline"), "Unknown curve"),
        (lambda data: jm.zeniths(data.select(sexes="male")), "Both sexes are needed"),
        (lambda data: jm.zeniths(data.select(populations="sweden")), "Unknown population"),
        (lambda data: jm.zeniths(data, age=110), "below omega"),
        (lambda data: jm.curves(data.select(ages=range(20))), "Select more ages"),
        (lambda data: jm.curves(data.select(ages=range(80)), "graduated"), "between 80 and 99"),
        (lambda data: jm.law_fits(data, jm.Gompertz(-10, 0.1)), "the class, or its name"),
    ],
)
def test_bad_input(denmark, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(denmark)
