from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm


def series(gaps, first=1950):
    return pd.DataFrame({"population": "synthetic", "year": first + np.arange(len(gaps)), "gap": gaps})


def test_the_moving_average_gives_war_years_no_weight():
    table = jm.smoothed_gaps(series(np.arange(20.0), 1935)[::-1]).set_index("year")
    assert table.loc[1946, "smoothed"] == table.loc[1946:1948, "gap"].mean()
    assert table.loc[1939:1945, "smoothed"].isna().all()
    assert table.loc[[1935, 1937, 1947, 1950], "years_averaged"].tolist() == [3, 4, 4, 5]
    assert jm.smoothed_gaps(series(np.arange(20.0), 1935), without=())["smoothed"][7] == 7


@pytest.mark.parametrize(
    ("changes", "onset"),
    [
        ({}, 1961),
        ({11: 0.1}, 1962),  # (i): the observed gap rose in 1961.
        (dict.fromkeys(range(30, 50), 0.3), 1961),  # A level shift that the decline absorbs.
        (dict.fromkeys(range(30, 50), 0.6), 1983),  # (iii): the smoothed gap rises for five years.
        ({30: 2.0}, 1979),  # (iii): it jumps by 0.3 in 1978.
        ({49: 30.0}, None),
    ],
)
def test_the_onset_rules(changes, onset):
    gaps = 8 - 0.1 * np.abs(np.arange(50) - 10)
    gaps[list(changes)] += list(changes.values())
    found = jm.onsets(series(gaps))["onset"][0]
    assert pd.isna(found) if onset is None else found == onset


def test_a_level_that_is_exceeded_later_is_no_onset():
    gaps = 8 - 0.02 * np.abs(np.arange(50) - 10)
    gaps[20] += 1  # The smoothed gap rises once, by 0.18, to above its level of 1961.
    smoothed = jm.smoothed_gaps(series(gaps)).set_index("year")["smoothed"]
    assert smoothed[1968] > smoothed[1961] and smoothed.diff().max() < 0.25
    assert jm.onsets(series(gaps))["onset"][0] == 1969


def test_the_slope_is_weighted_least_squares(denmark):
    data = denmark.select(years=range(1975, 1980)).regroup(period=5)
    table = jm.age_patterns(data)
    for sex in (0, 1):
        deaths, exposures = (c[0, sex, 0, 40:90].reshape(10, 5).sum(1) for c in (data.deaths, data.exposures))
        expected = np.polyfit(np.arange(40, 90, 5), np.log(deaths / exposures), 1, w=np.sqrt(deaths))[0]
        assert table["slope"][sex] == pytest.approx(expected, abs=1e-12)
    with pytest.warns(jm.Note, match="life table's deaths"):
        from_rates = jm.age_patterns(replace(data, deaths=None, exposures=None))
    np.testing.assert_allclose(from_rates["slope"], table["slope"], atol=0.003)


def test_bad_input(denmark):
    with pytest.raises(jm.InputError, match="single years"):
        jm.onsets(denmark.regroup(period=5))
    with pytest.raises(jm.InputError, match="each single year"):
        jm.onsets(series(np.arange(20.0))[::5])
    with pytest.raises(jm.InputError, match="needs rows with"):
        jm.smoothed_gaps(pd.DataFrame({"year": [1]}))
    with pytest.raises(jm.InputError, match="two whole age groups"):
        jm.age_patterns(denmark, fit_ages=range(40, 45))
