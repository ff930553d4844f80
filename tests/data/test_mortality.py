"""The container, on synthetic data, against pandas and closed forms."""

import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmort as jm


def rates_only(data):
    return replace(data, deaths=None, exposures=None)


def assert_sums(data, frame, keys):
    expected = frame.groupby(keys)[["deaths", "exposure"]].sum()
    got = data.to_frame().set_index(keys)
    assert got.index.equals(expected.index)
    assert_allclose(got[["deaths", "exposure"]], expected)
    assert_allclose(got.rate, expected.deaths / expected.exposure)


def test_immutable(toy):
    with pytest.raises(FrozenInstanceError):
        toy.period = 5
    for data in (toy, toy.select(ages=[0, 1]), toy.pool(), jm.read(toy.to_frame())):
        for name in ("years", "ages", "widths", "spans", "rates", "deaths", "exposures"):
            with pytest.raises(ValueError, match="read-only"):
                getattr(data, name)[0] = 0


def test_immutable_after_pickling(toy, assert_same):
    copy = pickle.loads(pickle.dumps(toy))
    assert_same(copy, toy)
    assert not copy.rates.flags.writeable


def test_independent_of_the_callers_arrays(toy):
    mine = toy.rates.copy()
    direct, viewed = replace(toy, rates=mine), replace(toy, rates=np.broadcast_to(mine, mine.shape))
    mine[:] = 9
    assert_array_equal(direct.rates, toy.rates)
    assert_array_equal(viewed.rates, toy.rates)


def test_zero_deaths_are_data_and_zero_exposure_is_missing():
    axes = {"populations": "AB", "sexes": "total", "years": [2000], "ages": [0, 1], "widths": [1, 1]}
    data = jm.Mortality.from_counts(deaths=[[[[0, 0]]]], exposures=[[[[5, 0]]]], **axes)
    assert data.populations == ("AB",)
    assert_array_equal(data.rates.ravel(), [0, np.nan])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sexes": ("female", "man")}, "Unknown sex 'man'"),
        ({"populations": ("A", "A")}, "listed twice"),
        ({"years": [2003, 2005, 2004, 2006]}, "must increase"),
        ({"years": [2003.5, 2004.5, 2005.5, 2006.5]}, "whole numbers"),
        ({"widths": [1, 2, 1, 1]}, "end where the next begins"),
        ({"widths": [1, 1, 1, np.nan]}, "positive width"),
        ({"period": 0}, "period"),
        ({"exposures": None}, "go together"),
        ({"rates": np.ones((2, 2, 4))}, "has shape"),
        ({"deaths": -np.ones((2, 2, 4, 4))}, "A, female, year 2003, age 0: deaths cannot be negative"),
    ],
)
def test_invalid_attributes(toy, change, message):
    with pytest.raises(jm.InputError, match=message):
        replace(toy, **change)


def test_select(toy):
    with pytest.warns(jm.Note, match=r"left out: B \(2003\)"):
        data = toy.select(populations=["B", "A"], sexes="male", years=[2003, 2005], ages=range(1, 3))
    assert (data.populations, data.sexes, data.is_open) == (("B", "A"), ("male",), False)
    assert_array_equal(data.deaths, toy.deaths[::-1, 1:, ::2, 1:3])
    assert_array_equal(data.present, [[False, True], [True, True]])
    assert_array_equal(toy.select(populations="B").years, [2004, 2005, 2006])


def test_a_pair_that_looks_like_bounds_gets_a_note(toy):
    with pytest.warns(jm.Note, match=r"those two alone.*range\(2003, 2007\)"):
        assert_array_equal(toy.select(populations="A", years=(2003, 2006)).years[:1], [2003])


def test_a_pair_of_ages_to_fit_is_the_first_and_last():
    data = jm.read("denmark").select(years=2000)
    assert set(jm.law_fits(data, fit_ages=(40, 90))["cells"]) == {51}


def test_from_matrices():
    with pytest.warns(jm.Note, match="80 and over"):
        data = jm.Mortality.from_counts(deaths=[[1, 6]], exposures=[[100, 60]], years=[2000], ages=[75, 80])
    assert data.rates.tolist() == [[[[0.01, 0.1]]]] and data.widths.tolist() == [5, np.inf]


def test_groups_of_a_width():
    data = jm.read("denmark").select(ages=range(18, 100))
    assert data.regroup(ages=20).ages.tolist() == [18, 20, 40, 60, 80]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"populations": "a"}, "Did you mean 'A'"),
        ({"populations": []}, "no data"),
        ({"sexes": "total"}, "Unknown sex"),
        ({"years": 1990}, "The data has 2003-2006"),
        ({"years": 2003.5}, "whole numbers"),
        ({"ages": [0, 2]}, "not a run"),
    ],
)
def test_bad_selection(toy, labels, message):
    with pytest.raises(jm.InputError, match=message):
        toy.select(**labels)


def test_both_sexes(toy):
    assert toy.select(sexes=["male", "female"]).both_sexes().sexes == ("female", "male")
    with pytest.raises(jm.InputError, match="has no male data"):
        toy.select(sexes="female").both_sexes()


def test_pool(toy):
    with pytest.warns(jm.Note, match="Not every population has 2003"):
        pooled = toy.pool("AB")
    assert pooled.populations == ("AB",)
    assert_sums(pooled, toy.to_frame(), ["sex", "year", "age"])
    with pytest.raises(jm.InputError, match="needs deaths and exposures"):
        rates_only(toy).pool()


def test_regroup_counts(toy):
    data, frame = toy.regroup(period=5, open_age=2), toy.to_frame()
    frame = frame.assign(year=frame.year // 5 * 5, age=frame.age.clip(upper=2))
    assert_sums(data, frame, ["population", "sex", "year", "age"])
    assert_array_equal(data.spans, [[2, 2], [1, 2]])
    assert_array_equal(data.widths, [1, 1, np.inf])
    assert_array_equal(toy.regroup(period=2, origin=2003).years, [2003, 2005])


def test_regroup_rates_over_years_is_their_mean(toy):
    with pytest.warns(jm.Note, match="mean of its years"):
        data = rates_only(toy).regroup(period=10)
    assert_allclose(data.rates[:, :, 0], np.nanmean(toy.rates, axis=2))


def test_regroup_rates_over_ages_keeps_life_expectancy(toy):
    with pytest.warns(jm.Note, match="life-table person-years"):
        data = rates_only(toy).regroup(open_age=2)
    m2, m3 = toy.rates[..., 2], toy.rates[..., 3]
    assert_allclose(1 / data.rates[..., 2], (1 - np.exp(-m2)) / m2 + np.exp(-m2) / m3)
    assert_allclose(data.rates[..., :2], toy.rates[..., :2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "positive multiple"),
        ({"open_age": 7}, "No age group starts at 7"),
        ({"ages": [1, 2]}, "must start at age 0"),
        ({"ages": "abriged"}, "Did you mean 'abridged'"),
    ],
)
def test_bad_regrouping(toy, options, message):
    with pytest.raises(jm.InputError, match=message):
        toy.regroup(**options)


def test_a_closed_table_cannot_be_opened(toy):
    with pytest.raises(jm.InputError, match="no open age group"):
        toy.select(ages=range(3)).regroup(open_age=1)


def test_frame_and_repr(toy, denmark):
    columns = ["population", "sex", "year", "age", "deaths", "exposure", "rate"]
    assert list(denmark.to_frame().columns) == columns
    frame = toy.to_frame()
    assert len(frame) == 7 * 2 * 4
    assert frame.iloc[-2, :5].tolist() == ["B", "male", 2006, 2, toy.deaths[1, 1, 3, 2]]
    assert repr(toy) == "Mortality(A, B; female, male; years 2003-2006; ages 0-3+; deaths and exposures)"
