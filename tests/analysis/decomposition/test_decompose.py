from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

EFFECTS = ["ratio_effect", "level_effect", "female_effect", "male_effect"]
PAPER = {"period": 5, "abridged": True}


@pytest.fixture(scope="module")
def coarse(denmark):
    """The paper's 20 age groups, so that most tests share one compilation."""
    return denmark.regroup(ages="abridged", open_age=90)


def like(data, deaths, exposures, names):
    labels = {name: getattr(data, name) for name in ("sexes", "years", "ages", "widths")}
    return jm.Mortality.from_counts(deaths=deaths, exposures=exposures, populations=names, **labels)


@pytest.fixture(scope="module")
def two(coarse):
    """Synthetic: Denmark, and Denmark with its sexes swapped and no 1990."""
    counts = [np.concatenate([cells, cells[:, ::-1]]) for cells in (coarse.deaths, coarse.exposures)]
    for cells in counts:
        cells[1, :, coarse.years == 1990] = np.nan
    return like(coarse, *counts, ("denmark", "swapped"))


def test_demodecomp(denmark):
    reference = pd.read_csv(Path(__file__).with_name("demodecomp-denmark-gap-1974-1990.csv"))
    table = jm.decompose(denmark, 1974, 1990)
    assert list(table.columns[:4]) == ["population", "age", "ratio_effect", "level_effect"]
    ours = np.concatenate([table["female_effect"], table["male_effect"]])
    np.testing.assert_allclose(ours, reference["contribution"], atol=1e-7, rtol=0)


def test_every_pair_of_periods_in_all_populations_adds_up_and_flips(hmd):
    data = hmd.select(years=range(1950, 2025)).regroup(period=5)
    forth, back = jm.decompose(data, steps=True), jm.decompose(data, 2020, 1950, steps=True)
    gaps = jm.gaps(data).set_index(["population", "year"])["gap"]
    sums = forth.groupby(["population", "end"])[["ratio_effect", "level_effect"]].sum().sum(axis=1)
    change = gaps.groupby("population").diff().dropna()
    assert len(sums) == len(change) > 570 and forth["population"].nunique() == 50
    np.testing.assert_allclose(sums, change.sort_index(), atol=1e-9, rtol=0)
    assert set(forth["status"]) == {"ok"}
    assert (forth.groupby("population")["zero_cells"].sum()[["ISL", "LUX"]] > 0).all()
    back = back.sort_values(["population", "end", "age"])
    forth = forth.sort_values(["population", "start", "age"])
    np.testing.assert_allclose(forth[EFFECTS], -back[EFFECTS], atol=1e-12, rtol=0)


def test_the_papers_effects(hmd):
    data = hmd.select(populations=["FIN", "CHE", "USA"]).regroup(open_age=90)
    early = jm.decompose(data, 1950, 1975, groups=[0], **PAPER)
    np.testing.assert_allclose(early.loc[0, EFFECTS[:2]].astype(float), [3.8, -1.6], atol=0.055)
    late = jm.decompose(data, 1975, 2000, groups=[0], **PAPER)
    assert (100 * late["ratio_effect"] / late["total"]).round().tolist() == [30, 15, 69]


def test_the_share_for_the_usa_on_the_sample(usa):
    """As above, where the paper has 73% on data to 2002. The sample has a later release's rates alone."""
    late = jm.decompose(usa.regroup(open_age=90), 1975, 2000, groups=[0], **PAPER)
    assert 100 * late["ratio_effect"][0] / late["total"][0] == pytest.approx(69, abs=1)


def test_a_chain_is_the_sum_of_its_steps_and_groups_are_sums_of_ages(coarse):
    steps = jm.decompose(coarse, 1976, 2006, steps=True, **PAPER)
    chained = jm.decompose(coarse, 1976, 2006, groups=[15, 60], **PAPER)
    assert steps["start"].unique().tolist() == list(range(1976, 2002, 5))
    assert chained["age"].tolist() == [0, 15, 60] and chained["age_width"].tolist() == [15, 45, np.inf]
    sums = steps.groupby(np.digitize(steps["age"], [15, 60]))[EFFECTS].sum()
    np.testing.assert_allclose(chained[EFFECTS], sums, atol=1e-13)
    direct = jm.decompose(coarse, 1976, 2006, groups=[15, 60], chain=False, **PAPER)
    assert direct["total"].sum() == pytest.approx(chained["total"].sum(), abs=1e-10)
    assert np.abs(direct["level_effect"] - chained["level_effect"]).max() > 1e-3


def test_at_another_age_with_the_other_methods(coarse):
    table = jm.decompose(coarse, 1980, 2010, age=65, compare=True)
    change = jm.gaps(coarse.select(years=[1980, 2010]), age=65)["gap"].diff().iloc[-1]
    np.testing.assert_allclose(table[["total", "arriaga", "pollard", "stepwise"]].sum(), change, atol=1e-10)
    np.testing.assert_allclose(table["pollard"], table["stepwise"], atol=1e-12)
    assert (
        1e-5
        < np.abs(table["pollard"] - table["total"]).max()
        < np.abs(table["arriaga"] - table["total"]).max()
    )


def test_the_gap_at_one_date(coarse):
    table = jm.gap_by_age(coarse, [1980, 2010], groups=20)
    gaps = jm.gaps(coarse.select(years=[1980, 2010]))["gap"]
    np.testing.assert_allclose(table.groupby("year")["contribution"].sum(), gaps, atol=1e-10)
    np.testing.assert_allclose(table.groupby("year")["gap"].first(), gaps, atol=1e-10)
    rates = coarse.rates.copy()
    rates[:, 1, :, coarse.ages < 60] = rates[:, 0, :, coarse.ages < 60]
    only_old = jm.gap_by_age(replace(coarse, rates=rates, deaths=None, exposures=None), 1980, groups=20)
    assert (only_old["contribution"] != 0).tolist() == [False, False, False, True, True]


def test_two_populations_stand_for_the_two_sexes(coarse, two):
    sexes = jm.decompose(coarse, 1980, 2000)[EFFECTS].to_numpy()
    by_name = jm.decompose(two, 1980, 2000, versus="swapped")
    other = two.select(populations="swapped", years=range(1978, 2005))
    pd.testing.assert_frame_equal(jm.decompose(coarse, 1980, 2000, versus=other), by_name)
    ours = by_name.set_index("sex")[[*EFFECTS[:2], "own_effect", "versus_effect"]]
    np.testing.assert_allclose(ours.loc["female"], sexes, atol=1e-13)
    np.testing.assert_allclose(ours.loc["male"], -sexes[:, [0, 1, 3, 2]], atol=1e-13)


def test_zero_and_pooled_cells_are_counted_once(coarse):
    deaths = coarse.deaths.copy()
    deaths[0, 0, 1:3, 2] = deaths[0, 1, 1, -1] = 0
    data = like(coarse, deaths, coarse.exposures, "synthetic")
    with pytest.warns(jm.Note, match="no deaths"):
        table = jm.decompose(data, 1974, 1977, chain=True).set_index("age")
    assert table.loc[5, "zero_cells"] == table["zero_cells"].sum() == 2
    assert table["pooled_cells"].tolist()[-3:] == [0, 1, 1]
    assert table["total"].sum() == pytest.approx(np.diff(jm.gaps(data)["gap"][[0, 3]])[0], abs=1e-10)


def test_missing_and_partial_periods_and_missing_cells(coarse, two):
    with pytest.warns(jm.Note, match=r"left out: swapped lacks 1990"):
        assert set(jm.decompose(two, 1988, 1992, chain=True)["population"]) == {"denmark"}
    steps = jm.decompose(two, 1988, 1992, steps=True, groups=[0])
    assert steps.query("population == 'swapped'")["start"].tolist() == [1988, 1991]
    with pytest.warns(jm.Note, match=r"less than 5 years: denmark \(2010\)"):
        jm.decompose(coarse, 1975, 2010, period=5)
    deaths = two.deaths.copy()
    deaths[1, 0, 0, 3] = np.nan
    with pytest.warns(jm.Note, match="swapped: cells that the result needs are missing"):
        table = jm.decompose(like(two, deaths, two.exposures, two.populations), groups=[0], draws=50)
    assert table["status"].tolist() == ["ok", "no_data"] and table["total_lower"].isna().tolist() == [
        False,
        True,
    ]


def test_intervals_match_the_spread_of_simulated_populations(coarse, two):
    data, options = coarse.select(years=range(1980, 1983)), {"chain": True, "groups": [0, 60]}
    deaths = np.random.default_rng(5).poisson(data.deaths, (1500, *data.deaths.shape[1:]))
    names = tuple(map(str, range(len(deaths))))
    simulated = jm.decompose(
        like(data, deaths, np.broadcast_to(data.exposures, deaths.shape), names), **options
    )
    table = jm.decompose(data, draws=1500, level=80, seed=3, **options)
    for name in ("ratio_effect", "level_effect", "total"):
        by_age = simulated.groupby("age")[name]
        for bound, share in (("lower", 0.1), ("upper", 0.9)):
            off = (table[f"{name}_{bound}"].to_numpy() - by_age.quantile(share)) / by_age.std()
            assert off.abs().max() < 0.25  # Four standard errors of the two quantiles' difference.
    among_others = jm.decompose(two, 1980, 1982, draws=1500, level=80, seed=3, **options)
    pd.testing.assert_frame_equal(among_others[:2], table)
    assert not jm.decompose(data, draws=1500, level=80, seed=4, **options).equals(table)


def test_bad_input(coarse, denmark, usa):
    for data, arguments, options, message in [
        (coarse, (1950, 1990), {"period": 5}, "lacks the 5-year periods that start in 1950-1965"),
        (coarse, (1975, 1992), {"period": 5}, "End at 1990 or 1995"),
        (coarse, (1975, 1975), {}, "two dates"),
        (coarse.select(years=1980), (), {}, "no two dates"),
        (coarse, ("1975",), {}, "whole number"),
        (coarse, (), {"groups": [0, 42]}, "No age group starts at 42"),
        (coarse, (), {"groups": 0}, "a width"),
        (coarse, (), {"age": 3}, "No age group starts at 3"),
        (coarse, (), {"level": 0.95}, "percentage"),
        (coarse, (), {"versus": "denmark"}, "holds only denmark"),
        (
            denmark,
            (),
            {"versus": usa},
            r"age grids differ: denmark has 100 groups up to 99\+, and usa has 111",
        ),
        (usa, (), {"draws": 100}, "needs deaths and exposures"),
        (usa.select(sexes="male"), (), {}, "Both sexes"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.decompose(data, *arguments, **options)
