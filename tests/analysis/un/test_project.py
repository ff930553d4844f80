from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.special import expit

import jaxmort as jm
from jaxmort.cli.main import main
from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.models.un.baseline import extended
from jaxmort.numerics.splines import smoother
from jaxmort.readers.publishers.un_tables import Patterns, built_in_patterns

METHODS = ["mlc1", "mlc2", "mlc3", "pmd", "pmd-coherent"]


def misses(projection, targets):
    data = projection.to_mortality()
    found = [
        jm.life_expectancy(data.rates[0, s, 1:], widths=data.widths, method="un", sex=sex)
        for s, sex in enumerate(data.sexes)
    ]
    return np.abs(np.transpose(found) - targets[["e_female", "e_male"]].to_numpy())


def logs(projection):
    return np.log(projection.to_mortality().rates[0])


def assert_proportional(changes, pattern):
    np.testing.assert_allclose(changes / changes.sum(), pattern / pattern.sum(), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_targets_are_met_whether_they_rise_or_fall(past, steady, method):
    # The lowest take the oldest rates above 1, where the life table changes its rule.
    targets = steady.assign(e_female=np.linspace(100, 25, 17), e_male=np.linspace(22, 97, 17))
    for each in (steady, targets):
        assert misses(jm.project(past, each, method), each).max() < 1e-8


def test_lee_carter_recovers_a_known_b_and_rotates_it(past, steady):
    b = np.exp(-past.ages / 50)
    rates = past.rates[:, :, -1:] * np.exp(np.outer(np.linspace(1, 0, 13), b))
    targets = steady.assign(e_female=np.linspace(78, 107, 17), e_male=np.linspace(76, 103, 17))
    log_rates = logs(jm.project(replace(past, rates=rates), targets))[..., :-1]
    changes = log_rates[:, 1:] - log_rates[:, :1]
    for sex in (0, 1):
        assert_proportional(changes[sex, 0], b[:-1])
        assert_proportional(changes[sex, -1], np.minimum(b / b[past.ages == 65], 1)[:-1])


def test_pmd_follows_the_pattern_of_the_targets_level(past, steady):
    female, male = built_in_patterns().female, built_in_patterns().male
    targets = steady.assign(e_female=np.linspace(85, 90, 17), e_male=np.linspace(79, 84, 17))

    def first_fall(sex, *method, **options):
        return np.diff(logs(jm.project(past, targets, *method, **options))[sex, :2], axis=0)[0]

    assert_proportional(first_fall(0, "pmd"), female[87.5])
    assert_proportional(first_fall(1, "pmd"), male[77.5])
    assert_proportional(first_fall(1, "pmd-coherent"), female[87.5] + male[77.5])
    assert_proportional(first_fall(1, "pmd", interpolate=True), 0.7 * male[77.5] + 0.3 * male[82.5])


def test_a_baseline_of_several_periods_is_their_mean(past, steady):
    mean = np.exp(np.log(past.rates[:, :, -3:]).mean(axis=2, keepdims=True))
    averaged = replace(past, rates=np.repeat(mean, 13, axis=2))
    expected = logs(jm.project(averaged, steady, "pmd"))[:, 1:]
    np.testing.assert_allclose(logs(jm.project(past, steady, "pmd", baseline=3))[:, 1:], expected)
    np.testing.assert_array_equal(
        logs(jm.project(past, steady, "mlc2", baseline=13, smooth=False)),
        logs(jm.project(past, steady, "mlc3")),
    )


def test_the_smoother_is_scipys_spline():
    x, y = np.arange(28.0), np.random.default_rng(0).normal(size=28)
    freedom = sum(make_smoothing_spline(x, unit, lam=0.7)(i) for i, unit in enumerate(np.eye(28)))
    np.testing.assert_allclose(
        smoother(28, float(freedom)) @ y, make_smoothing_spline(x, y, lam=0.7)(x), atol=1e-9
    )


@pytest.mark.parametrize("ages", [range(100), range(111), [0, 1, *range(5, 86, 5)]])
def test_the_extension_continues_a_kannisto_curve(ages):
    grid = AgeGrid.of(list(ages), extend=True)
    curve = expit(np.array([-11.0, -10.4])[:, None, None] + 0.11 * grid.starts)
    np.testing.assert_allclose(
        jax.jit(extended, static_argnums=1)(curve[..., : len(ages)], grid), np.log(curve)
    )


def test_the_extension_neither_falls_nor_fails_at_a_rate_above_1():
    grid = AgeGrid.of(list(range(111)), extend=True)
    rates = np.broadcast_to(0.3 - 0.002 * grid.starts[:111], (2, 2, 111)).copy()
    rates[:, 1, 99] = 2
    beyond = np.asarray(jax.jit(extended, static_argnums=1)(rates, grid))[..., 100:]
    np.testing.assert_allclose(np.exp(beyond[:, 0]), rates[0, 0, 90:100].mean(), rtol=0.01)
    assert (np.diff(beyond[:, 1]) > 0).all()


@pytest.mark.parametrize("method", ["mlc1", "pmd"])
def test_zeros_get_the_stand_ins_of_a_fit(past, steady, method):
    """Synthetic: 20,000 person-years in each group, and fewer among the old."""
    exposures = np.broadcast_to(2e4 * np.exp(-((past.ages / 70) ** 6)), past.rates.shape)
    deaths = np.random.default_rng(0).poisson(exposures * past.rates).astype(float)
    deaths[0, :, -1, 2] = 0
    small = replace(past, rates=deaths / exposures)
    with pytest.warns(jm.Note, match="cells have a stand-in rate"):
        projection = jm.project(small, steady, method)
    assert misses(projection, steady).max() < 1e-8
    assert np.abs(logs(projection) - logs(jm.project(past, steady, method)))[:, 1:, 2].max() < 0.5
    if method == "pmd":
        arrays = jm.project_rates(
            small.rates[0], steady[["e_female", "e_male"]].T.to_numpy(), past.ages, method
        )
        np.testing.assert_allclose(np.log(arrays.rates), logs(projection)[:, 1:], atol=1e-7)


def test_floors_under_male_rates(past, steady):
    narrow = steady.assign(e_male=steady["e_female"] - 0.8)
    assert jm.crossovers_and_jumps(jm.project(past, narrow, "pmd"))["crossovers"][0] > 10
    floored = jm.project(past, narrow, "pmd", sex_ratio="female")
    assert jm.crossovers_and_jumps(floored)["crossovers"][0] == 0
    assert misses(floored, narrow).max() < 1e-8

    regressed = jm.project(past, narrow, "pmd", sex_ratio="regression")
    female, male = logs(regressed)[:, 1:, :13] / np.log(10)
    c, e = built_in_patterns().sex_ratio.to_numpy().T, narrow[["e_female"]].to_numpy()
    above = male - (c[0] + c[1] * female + c[2] * e + c[3] * e**2 + c[4] * 0.8)
    assert above.min() == pytest.approx(0, abs=1e-12)
    assert misses(regressed, narrow).max() < 1e-8


def test_a_blend_moves_half_way_to_the_model(past, steady):
    schedule = 0.001 + np.exp(-10 + 0.09 * past.ages)
    rows = [(sex, age, 80, rate) for sex in (1, 2) for age, rate in zip(past.ages, schedule, strict=True)]
    blended = jm.project(past, steady, "pmd", blend=pd.DataFrame(rows, columns=["sex", "age", "e0", "mx"]))
    plain, mixed = np.exp(logs(jm.project(past, steady, "pmd"))), np.exp(logs(blended))
    np.testing.assert_allclose(mixed[:, 1], plain[:, 1])
    assert_proportional(mixed[1, -1], plain[1, -1] + schedule)
    assert misses(blended, steady).max() < 1e-8


@pytest.mark.parametrize("method", ["mlc1", "pmd"])
def test_a_target_out_of_reach_gets_a_status_and_spares_the_rest(past, steady, method):
    targets = steady.assign(e_male=steady["e_male"].mask(steady["year"] == 2030, 200))
    projection = jm.project(past, targets, method)
    with pytest.warns(jm.Note, match="usa male 2030.*out_of_reach"):
        rates = projection.rates()
    failed = (rates["sex"] == "male") & (rates["year"] == 2030)
    assert (rates["status"] == np.where(failed, "out_of_reach", "ok")).all()
    assert (rates["rate"].isna() == failed).all()
    assert np.nanmax(misses(projection, targets)) < 1e-8


def test_a_pattern_that_spares_adults_cannot_add_years(past, steady):
    infants = pd.DataFrame({80.0: 1.0 * (past.ages == 0)}, past.ages)
    no_infant_deaths = past.rates[0, 0, -1] * (past.ages > 0)
    most = float(jm.life_expectancy(no_infant_deaths, widths=past.widths, method="un", sex="female"))
    targets = steady.assign(e_female=most + np.array([-1e-4, 1e-4, *range(1, 16)]))
    status = jm.project(past, targets, "pmd", patterns=Patterns(infants, infants)).targets()["status"]
    assert status[:17].tolist() == ["ok"] + 16 * ["out_of_reach"]


def test_quantiles_are_those_of_the_paths_projected_one_by_one(past, steady):
    two = replace(
        past, populations=("a", "b"), rates=np.concatenate([past.rates, 1.1 * past.rates]), spans=None
    )
    targets = steady.drop(columns="population").merge(pd.DataFrame({"path": range(5, 1305)}), how="cross")
    targets = targets.merge(pd.DataFrame({"population": ["b", "a"]}), how="cross")
    targets[["e_female", "e_male"]] += np.random.default_rng(0).normal(size=(len(targets), 2))
    targets.loc[0, "e_male"] = 150
    projection = jm.project(two, targets, "pmd")
    parts = [part for part in projection.rate_paths() if part.population == "b"]
    paths = np.concatenate([part.rates for part in parts])
    assert np.concatenate([part.numbers for part in parts]).tolist() == list(range(5, 1305))
    alone = jm.project(two, targets[targets["path"] == 1000].drop(columns="path"), "pmd")
    np.testing.assert_allclose(paths[995], alone.to_mortality().rates[1, :, 1:], rtol=1e-9)
    rates = projection.rates(level=90).query("population == 'b'")
    expected = np.nanquantile(paths, [0.5, 0.05, 0.95], axis=0).reshape(3, -1).T
    np.testing.assert_allclose(rates[["rate", "rate_lower", "rate_upper"]], expected)
    assert rates.groupby(["paths", "status"]).size().to_dict() == {
        (1299, "out_of_reach"): 22,
        (1300, "ok"): 726,
    }


def test_gradients_equal_finite_differences(past):
    def rate(x):
        targets = np.array([[82.0, 83.0], [77.0, 79.0]]) + x[0]
        rates = past.rates[0] * (1 + x[1] * (past.ages > 60) * (past.years == 2010)[:, None])
        return jax.numpy.log(jm.project_rates(rates, targets, past.ages, "mlc2").rates[1, 1, 15])

    both = jax.jit(jax.value_and_grad(rate))
    central = [(both(1e-5 * unit)[0] - both(-1e-5 * unit)[0]) / 2e-5 for unit in np.eye(2)]
    np.testing.assert_allclose(both(np.zeros(2))[1], central, rtol=1e-5)


def test_single_ages_to_130_from_the_command_line(tmp_path):
    command = "project usa --years 1990:2019 --gain 0.1,0.2 --horizon 3 --extend --out"
    assert main([*command.split(), str(tmp_path / "a.csv")]) == 0
    rates = pd.read_csv(tmp_path / "a.csv")
    assert list(rates.columns[:5]) == ["population", "sex", "year", "age", "rate"]
    female, male = rates["rate"].to_numpy().reshape(2, 3, 131)
    e0 = jm.life_expectancy(male, widths=[1] * 130 + [np.inf], method="un", sex="male")
    np.testing.assert_allclose(np.diff(e0), 0.2, atol=1e-8)
    assert (male[:, 100:] >= female[:, 100:]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(population="USA"), "no targets for usa; it has USA"),
        (lambda t: t.assign(year=t["year"] + 1), "row 0.*last period starts in 2010.*2015, 2020"),
        (lambda t: t.assign(year=t["year"] - 10), "last period starts in 2010"),
        (lambda t: t.drop(index=3), "2015, 2020 and so on with no gap"),
        (lambda t: pd.concat([t, t[:1]]), "row 17: usa, 2015 has targets already"),
        (lambda t: pd.concat([t.assign(path=1), t[1:].assign(path=2)]), "no targets for usa, path 2, 2015"),
        (lambda t: t.drop(columns="e_male"), "no column for e_male"),
        (lambda t: t.assign(e_male=np.nan), "row 0: e_male is missing"),
        (lambda t: t.assign(e_female=-1), "row 0: e_female is -1"),
    ],
)
def test_targets_that_do_not_match(past, steady, change, message):
    with pytest.raises(jm.InputError, match=message):
        jm.project(past, change(steady))


def test_unusable_data_and_options(past, steady):
    rates = past.rates.copy()
    rates[0, 1, 2, 3] = np.nan
    for data, options, message in [
        (replace(past, rates=rates), {}, "usa, male, 1960, age 10: the rate is missing"),
        (past.select(ages=range(20, 101)), {}, "from birth"),
        (past.select(ages=range(90)), {}, "open"),
        (past.select(years=2010), {}, "needs 2 periods"),
        (past, {"baseline": 14}, "needs 14 periods"),
        (past, {"method": "mlc"}, "Did you mean"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.project(data, steady, **options)
    assert set(jm.project(replace(past, rates=rates), steady, "pmd").rates()["status"]) == {"ok"}


@pytest.mark.parametrize("method", METHODS)
def test_against_mortcast(shared, method):
    reference = pd.read_csv(shared / "reference" / "mortcast-rates.csv")
    reference = reference[reference["method"] == method.replace("pmd-coherent", "copmd")]
    wpp = shared / "data" / "wpp2017"
    data = jm.read(wpp, reference["population"].unique())
    ours = jm.project(data, wpp, method, patterns=shared / "data" / "un-patterns").rates()
    both = reference.merge(ours, "left", ["population", "sex", "year", "age"])
    assert len(both) == 504
    np.testing.assert_allclose(both["rate_y"], both["rate_x"], rtol=0.01)


def test_published_crossovers_of_the_best_hmd_countries(shared, pytestconfig):
    countries = pd.read_csv(pytestconfig.rootpath / "examples/published/gu-pelletier-sawyer-countries.csv")
    wpp = shared / "data" / "wpp2017"
    data = jm.read(wpp, countries.query("group == 'HMDa'")["population"])
    table = jm.crossovers_and_jumps({name: jm.project(data, wpp, name) for name in METHODS[:3]}, by=[])
    np.testing.assert_allclose(table["crossovers"], [2.2, 1.4, 1.2], atol=0.4)
    np.testing.assert_allclose(table["jumps_male"], [0.2, 0.7, 0.8], atol=0.1)
