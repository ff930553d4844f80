"""Annuities and tables of synthetic lives under a forecast, against sums over its paths of rates."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli.main import main
from jaxmort.readers.lives_table import read_lives

PATHS = 40
LIVES = pd.DataFrame(
    {
        "sex": ["male", "female", "female", "male", "male"],
        "age": [72, 80, 83.25, 101, 72],
        "amount": [1000, 250, 400, 70, 30],
        "spouse_sex": ["female", "female", "male", None, None],
        "spouse_age": [70, 77, 90.5, None, None],
        "share": [0.5, 1, 0.6, None, None],
    }
)
pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.Note")


@pytest.fixture(scope="module")
def forecast(fitted):
    return fitted.forecast(2, paths=PATHS)


@pytest.fixture(scope="module")
def alive(fitted, abridged):
    """For each path, the share of a cohort alive after t years."""
    rates = np.concatenate([paths.rates for paths in fitted.forecast(35, paths=PATHS).rate_paths()])

    def of(sex, age, step, t):
        gone = np.minimum(np.arange(400), max(abridged.ages[-1] - age, 0))
        met = rates[
            :, int(sex == "male"), step + gone, np.searchsorted(abridged.ages, age + gone, "right") - 1
        ]
        return np.exp(-met @ np.clip(t - np.arange(400)[:, None], 0, 1))

    return of


def test_an_annuity_has_the_quantiles_of_its_paths(forecast, fitted, abridged, alive):
    table, t = forecast.annuity(72, 0.02, deferred=3), np.arange(3, 400)
    for step, row in enumerate(table.itertuples()):
        female, male = (alive(sex, 72, step, t) @ 1.02**-t for sex in ("female", "male"))
        found = [row.a_male_lower, row.a_male_upper, row.gap_lower, row.gap_upper]
        np.testing.assert_allclose(
            found, np.quantile([male, female - male], [0.1, 0.9], axis=1).T.ravel(), 1e-9
        )
    life = jm.cohort(fitted.forecast(35).to_mortality().rates[0], 72, ages=abridged.ages)
    np.testing.assert_allclose(
        table.loc[0, ["a_female", "a_male"]].tolist(), jm.annuity(life, 72, 0.02, deferred=3)
    )
    with pytest.raises(jm.InputError, match="infinite"):
        forecast.annuity(72, -0.9, deferred=3)
    with pytest.raises(jm.InputError, match="fit must cover"):
        forecast.annuity(120)
    with pytest.raises(jm.InputError, match="one number"):
        forecast.annuity(72, [0.02, 0.03])


@pytest.mark.parametrize(("per_year", "arrears", "year"), [(1, False, 2013), (4, True, 2014)])
def test_each_path_of_a_portfolio_is_the_sum_of_its_lives(forecast, alive, per_year, arrears, year):
    k = np.arange(390 * per_year)
    t = (k + arrears) / per_year
    force = (
        np.interp(t, [0, 40], [0, 40 * np.log(0.99)])
        + np.maximum(t - 40, 0) * (np.log(1.02) * 50 - np.log(0.99) * 40) / 10
    )
    worth = 1.01 ** (k // per_year) * np.exp(-force) / per_year

    def between(sex, age):
        return sum(w * alive(sex, int(age) + i, year - 2012, t) for i, w in enumerate([1 - age % 1, age % 1]))

    expected = 0
    for life in LIVES.itertuples():
        paid = between(life.sex, life.age)
        if life.share > 0:
            paid = paid + life.share * (1 - paid) * between(life.spouse_sex, life.spouse_age)
        expected += life.amount * paid @ worth
    curve = jm.YieldCurve([-0.01, 0.02], [40, 50], extend=True)
    options = {"per_year": per_year, "arrears": arrears, "year": year, "growth": 0.01}
    found = jm.value_lives(forecast, LIVES, curve, by_path=True, **options)
    np.testing.assert_allclose(found["value"], expected, rtol=1e-10)
    row = jm.value_lives(forecast, LIVES, curve, quantiles=0.995, **options).iloc[0]
    np.testing.assert_allclose([row["mean"], row["q99.5"]], [expected.mean(), np.quantile(expected, 0.995)])


def test_the_command_takes_a_saved_fit_and_a_path_does_not_depend_on_their_number(
    fitted, forecast, tmp_path, capfd
):
    fitted.save(tmp_path / "a.fit")
    LIVES.to_csv(tmp_path / "lives.csv", sep=";", decimal=",", index=False)
    words = ["value", str(tmp_path / "a.fit"), "--lives", str(tmp_path / "lives.csv"), "--interest", "2%"]
    assert main([*words, "--paths", "21", "--year", "2013", "--by-path"]) == 0
    found = pd.read_csv(io.StringIO(capfd.readouterr().out))["value"]
    np.testing.assert_allclose(
        found, jm.value_lives(forecast, LIVES, 0.02, by_path=True)["value"][:21], 1e-12
    )
    assert main([*words[:-1], "2,5"]) == main([*words, "--quantiles", "99.5"]) == 2


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"age": 1950}, {}, "row 0: age is 1950, but the table covers the ages 0 to 120"),
        ({"spouse_age": 130}, {"share": 0.5}, "spouse_age is 130"),
        ({"spouse_age": 0}, {}, "no spouse"),
        ({"spouse_age": None}, {}, "spouse_age is missing"),
        ({"sex": "total"}, {}, "the fit has only female, male"),
        ({"amount": None}, {}, "amount is missing"),
        ({"share": 50}, {}, "0.5, or 50%"),
        ({"share": None}, {}, "share is missing"),
        ({}, {"year": 2020}, "horizon of at least 8"),
        ({}, {"interest": 3}, "0.03 for 3%"),
        ({}, {"interest": -0.9}, "infinite"),
        ({}, {"interest": jm.YieldCurve([0.03], [10])}, "curve ends after 10"),
    ],
)
def test_refusals(forecast, changes, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.value_lives(forecast, LIVES.assign(**changes), **options)


def test_ages_that_stop_while_many_are_alive_are_refused(abridged):
    closed = jm.fit(abridged.select(ages=range(60, 85)), "naive").forecast(1)
    for value in (lambda: closed.annuity(65), lambda: jm.value_lives(closed, LIVES[:2])):
        with pytest.raises(jm.InputError, match="ends at age 85"):
            value()


def test_a_spouse_is_of_the_other_sex_unless_told_and_unused_columns_are_named():
    frame = pd.DataFrame({"Gender": ["M", "F"], "Age": 70, "Pension": 10, "Partner age": [68, None], "id": 1})
    with pytest.warns(jm.Note) as notes:
        lives = read_lives(frame.assign(share=["60%", ""]), None, None)
    assert [lives.sexes[1, 0], lives.ages[1, 0], *lives.amounts[1]] == [0, 68, 6, 0]
    assert "not used: id" in str(notes[0].message)
    assert "other sex" in str(notes[1].message)
