"""Intervals, pooling and cautions, against a peer's figures and synthetic areas of known mortality."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm
from jaxmort.cli.main import main

STARTS = [0, 1, *range(5, 95, 5)]
WIDTHS = [*np.diff(STARTS), np.inf]
# Three synthetic areas, and what PHEindicatormethods 2.1.1 makes of them.
INPUTS, RESULTS = (
    pd.read_csv(Path(__file__).with_name(f"small-area-{name}.csv")) for name in ("inputs", "results")
)
AREAS = list(INPUTS["area"].unique())
ENDS = ["lower", "upper"]


def counts(deaths, exposures, ages=STARTS, sexes=("female", "male"), **options):
    """From cells by (population,) sex, draw and age."""
    deaths = np.array(deaths, float, ndmin=4)
    return jm.Mortality.from_counts(
        deaths=deaths,
        exposures=np.broadcast_to(exposures, deaths.shape),
        populations=options.pop("populations", [str(p) for p in range(len(deaths))]),
        sexes=sexes,
        years=range(1000, 1000 + deaths.shape[2]),
        ages=ages,
        widths=[*np.diff(ages), np.inf],
        **options,
    )


@pytest.fixture(scope="module")
def areas():
    deaths, people = (INPUTS[name].to_numpy().reshape(3, 1, 1, -1) for name in ("deaths", "population"))
    return counts(deaths, people, sexes="total", populations=AREAS)


def drawn(real, people, draws=1000):
    """Poisson deaths at the rates and age structure of the one year of `real`, for each number of people."""
    shares = real.exposures / real.exposures.sum(axis=-1, keepdims=True)
    exposures = np.reshape(people, (-1, 1, 1, 1)) * shares
    expected = np.repeat(exposures * real.rates, draws, axis=2)
    return counts(np.random.default_rng(0).poisson(expected), exposures, real.ages)


def test_chiangs_method_is_that_of_the_uks_tools(areas):
    with pytest.warns(jm.Note, match="Do not rely") as notes:
        ours = jm.life_tables(areas, method="chiang", level=95)
    theirs = RESULTS.query("quantity == 'life_expectancy'").reset_index(drop=True)
    expected = theirs[["value", *ENDS]].to_numpy()
    found = ours[["ex", "ex_lower", "ex_upper"]].to_numpy()
    assert np.isfinite(expected).sum() == 119
    assert_allclose(np.where(np.isnan(expected), np.nan, found), expected, atol=1e-8, rtol=0)
    reasons = {
        "interval wider than 20 years": "few_deaths",
        "population of 5000 or fewer": "small_population",
    }
    assert ours["status"].tolist() == [reasons.get(reason, "ok") for reason in theirs["suppressed"]]
    assert "synthetic-village" in str(notes[0].message) and "ward total 1000 at ages 90" in str(
        notes[1].message
    )


@pytest.mark.parametrize(("quantity", "ages"), [("", None), ("_under_75", range(75))])
def test_standardised_rates_are_those_of_the_uks_tools(areas, quantity, ages):
    ours = jm.standardised_rates(areas.select(ages=ages))
    theirs = RESULTS[RESULTS["quantity"] == f"standardised_rate{quantity}"]
    given = theirs["suppressed"].isna().to_numpy()
    assert_allclose(
        ours[["rate", "rate_lower", "rate_upper"]][given], theirs[["value", *ENDS]][given], atol=1e-8
    )
    assert ours["status"].tolist() == np.where(given, "ok", "few_deaths").tolist()


def test_a_population_is_its_own_standard_and_other_standards_are_sums(denmark, usa):
    data = denmark.select(years=2012, sexes="male")
    deaths, exposures = data.deaths.ravel(), data.exposures.ravel()
    own = jm.standardised_rates(data, pd.Series(exposures, data.ages), per=1000, level=80).iloc[0]
    assert own["rate"] == pytest.approx(1000 * deaths.sum() / exposures.sum(), rel=1e-12)
    assert own["rate_upper"] - own["rate_lower"] == pytest.approx(
        2 * 1.28155 * own["rate"] / deaths.sum() ** 0.5, rel=0.01
    )
    young = deaths[:10].reshape(2, 5).sum(axis=1) / exposures[:10].reshape(2, 5).sum(axis=1)
    who = jm.standardised_rates(data.select(ages=range(10)), "who")["rate"]
    assert_allclose(who, 1e5 * np.average(young, weights=[8.86, 8.69]))
    with pytest.warns(jm.Note, match="no intervals"):
        rates = jm.standardised_rates(usa.select(years=2000, ages=range(2)), {0: 3, 1: 1, 2: 5}, per=1)
    assert_allclose(rates["rate"], usa.select(years=2000).rates[0, :, 0, :2] @ [0.75, 0.25])
    assert rates["rate_lower"].isna().all()


def test_old_groups_that_nobody_reached_join_the_last_that_somebody_did():
    data = counts(
        [[[[20, 10, 0, 0]], [[20, 10, 0, 0]]]], [[[[100, 20, 0, 0]], [[0, 20, 0, 0]]]], [75, 80, 85, 90]
    )
    table = jm.standardised_rates(data, per=1)
    assert table["rate"][0] == pytest.approx((4000 * 0.2 + 5000 * 0.5) / 9000)
    assert table["status"].tolist() == ["ok", "no_data"]


def test_the_commands(capsys, tmp_path):
    def table(line):
        assert main(line.split()) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    (standard := tmp_path / "standard.csv").write_text("Age group;Weight\n0-64;1,5\n65+;0,5\n")
    rate = table(f"standardise denmark --years 2012 --standard {standard}")["rate"]
    halves = jm.load_sample("denmark").select(years=2012).regroup(ages=[0, 65]).rates[0, :, 0]
    assert_allclose(rate, 1e5 * halves @ [0.75, 0.25])
    gap, tables = (
        table("gap denmark --years 2012 --level 90 --age 65"),
        table("lifetable denmark --years 2012 --level 90"),
    )
    for end in ENDS:
        assert_allclose(
            tables.query("age == 65")[f"ex_{end}"], gap[[f"e_female_{end}", f"e_male_{end}"]].iloc[0]
        )
    assert gap["gap_lower"][0] < gap["gap"][0] < gap["gap_upper"][0]
    assert main(["gap", "usa", "--level", "95"]) == 2 and "has rates only" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: jm.gaps(data, level=0.95), "level is a percentage"),
        (lambda data: jm.standardised_rates(data, "europe"), "Did you mean 'european'"),
        (lambda data: jm.standardised_rates(data, [1, 2]), "A standard is a name"),
        (lambda data: jm.standardised_rates(data, {0: 1, 5: -1}), "not negative"),
        (lambda data: jm.standardised_rates(data, pd.Series([1, 2], [0, 0])), "an age twice"),
        (lambda data: jm.standardised_rates(data.select(ages=range(73))), "Select whole groups"),
        (lambda data: jm.standardised_rates(data, per=0), "per must be"),
    ],
)
def test_bad_input(denmark, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(denmark)


@pytest.mark.parametrize("grouping", [{}, {"ages": "abridged", "open_age": 90}])
def test_intervals_cover_the_truth(denmark, grouping):
    real = denmark.select(years=2012).regroup(**grouping)
    truth = jm.gaps(real).iloc[0]
    for _, rows in jm.gaps(drawn(real, [5_000, 25_000]), level=95).groupby("population"):
        for name in ("e_female", "e_male", "gap"):
            assert (
                0.91
                <= ((rows[f"{name}_lower"] <= truth[name]) & (truth[name] <= rows[f"{name}_upper"])).mean()
                <= 0.98
            )


def test_the_error_follows_hmds_smoothing_and_the_pooling(denmark):
    """Against differences of whole life tables, one for each age's deaths moved."""
    real = drawn(denmark.select(years=2012, ages=range(78, 100)), [300], draws=1)
    deaths, ages = real.deaths[:, :, 0].copy(), len(real.ages)
    deaths[..., -3:] = 0
    moved = deaths[:, :, None] * (1 + 1e-6 * np.eye(ages + 1, ages))
    for method, sources in {"hmd": {"observed", "kannisto", "pooled"}, "un": {"observed", "pooled"}}.items():
        tables = jm.life_tables(counts(moved, real.exposures, real.ages), method=method, level=95)
        assert set(tables["source"]) == sources
        ex, upper = (tables[name].to_numpy().reshape(2, ages + 1, ages) for name in ("ex", "ex_upper"))
        slopes = (ex[:, :-1] - ex[:, -1:]) / 1e-6
        variance = np.sum(slopes**2 / np.where(deaths > 0, deaths, 1)[0, :, :, None], axis=1)
        assert_allclose(upper[:, -1] - ex[:, -1], 1.959964 * np.sqrt(variance), rtol=1e-4)


def test_an_open_group_with_few_deaths_is_pooled_only_where_they_matter():
    exposures = np.array([20_000, 400, 200, 100])
    deaths = [[400, 30, 20, 1], [400, 30, 20, 25], [400, 3, 1, 1], [400, 0, 0, 1]]
    data = counts([deaths, deaths], exposures, [60, 80, 85, 90])
    with pytest.warns(jm.Note) as notes:
        table = jm.gaps(data)
    assert table["pooled_from"].fillna(0).tolist() == [85, 0, 80, 60]
    assert table["status"].tolist() == ["ok", "ok", "few_deaths", "few_deaths"]
    assert "Do not rely on the gap of 0 1002-1003: there are too few deaths" in str(notes[-1].message)
    reaching = np.exp(-0.4), np.exp(-0.4 - 0.375)
    assert table["e_male"][0] == pytest.approx(
        (1 - reaching[0]) / 0.02 + np.diff(reaching)[0] / -0.075 + reaching[1] * 300 / 21
    )
    few_survive = counts([[[2000, 400, 200, 1]]] * 2, [20_000, 400, 200, 2], [60, 80, 85, 90])
    assert jm.gaps(few_survive)["pooled_from"].isna().all()


def test_a_caution_reaches_every_figure_made_from_the_tables(denmark):
    data = drawn(denmark.select(years=2012).regroup(ages="abridged", open_age=90), [1_000, 100_000], draws=2)
    for table in (jm.gaps(data), jm.life_tables(data), jm.dispersions(data), jm.decompose(data)):
        assert table.groupby("population")["status"].agg(set).tolist() == [{"small_population"}, {"ok"}]
    with pytest.warns(jm.Note, match="Do not rely"):
        assert np.isfinite(jm.gaps(data.select(populations="0", years=1000))["gap"][0])


@pytest.mark.parametrize("method", ["constant", "hmd"])
def test_from_500_people_to_500_million_a_table_is_plausible_or_says_why_not(denmark, method):
    """Whole people, of the Danish age structure and of a far younger one."""
    real, random = denmark.select(years=2012), np.random.default_rng(1)
    shares = real.exposures * np.exp(np.array([0, -0.05])[:, None] * real.ages)
    people = np.geomspace(500, 5e8, 25).reshape(-1, 1, 1, 1)
    exposures = random.poisson(np.tile(people * shares / shares.sum(axis=-1, keepdims=True), (1, 1, 20, 1)))
    data = counts(random.poisson(exposures * real.rates), exposures, real.ages)
    tables = jm.life_tables(data, method=method)
    births = tables.query("age == 0")
    size = people.ravel()[births["population"].astype(int)]
    truth = np.where(births["sex"] == "female", *jm.gaps(real)[["e_female", "e_male"]].iloc[0])
    ok = (births["status"] == "ok").to_numpy()
    assert not ok[size < 4000].any() and ok[size > 200_000].all() and ok[size > 20_000].mean() > 0.95
    assert (
        np.abs(births["ex"] - truth)[ok].max() < 12 and np.abs(births["ex"] - truth)[size > 1e7].max() < 0.4
    )
    assert tables.query("status == 'ok'").eval("age + ex").max() < 125
