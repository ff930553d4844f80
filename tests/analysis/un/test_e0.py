"""The UN's model on a synthetic world. All fits have the same shapes, so that NUTS compiles once."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxmort as jm
from jaxmort.cli.main import main
from jaxmort.readers.e0_history import on_grid, stored_history
from jaxmort.readers.e0_targets import read_targets

COUNT, LAST, HORIZON, PATHS = 40, 2010, 20, 400
SHORT = {"chains": 2, "warmup": 120, "draws": 200}
NAMES = [f"p{i}" for i in range(COUNT)]
TRUE_SD, TRUE_GAP = {50: 1.0, 60: 0.8, 70: 0.5, 80: 0.3}, {"b2": 0.93, "b4": -0.08, "scale": 0.25}


@pytest.fixture(scope="module")
def world():
    """Synthetic life expectancies for 1950-2030, with each population's k."""
    random = np.random.default_rng(0)
    d1, d2, d3, d4 = random.normal([[8], [37], [12], [18]], 1.5, (4, COUNT))
    k, female, gap = (
        random.normal(3.2, 0.7, COUNT),
        [np.linspace(35, 72, COUNT)],
        [random.uniform(2, 7, COUNT)],
    )
    for _ in range(16):
        e = female[-1]
        gain = k * expit(4.3944 * (e - d1 - d2 / 2) / d2)
        gain += (0.6 - k) * expit(4.3944 * (e - d1 - d2 - d3 - d4 / 2) / d4)
        sd = np.exp(np.interp(e, list(TRUE_SD), np.log(list(TRUE_SD.values()))))
        female.append(e := e + random.normal(gain, sd))
        mean = 0.93 * gap[-1] + 0.008 * e - 0.08 * np.maximum(e - 75, 0)
        gap.append(np.where(e <= 83, mean + 0.25 * random.standard_t(4, COUNT), random.normal(gap[-1], 0.3)))
    table = pd.DataFrame(
        {"population": np.repeat(NAMES, 17), "year": np.tile(np.arange(1950, 2035, 5), COUNT)}
    )
    return table.assign(e_female=np.ravel(female, "F"), e_male=np.ravel(np.subtract(female, gap), "F")), k


@pytest.fixture(scope="module")
def fit(world):
    return jm.fit_e0(world[0], years=range(1950, LAST + 1), **SHORT)


def as_rates(e0, first_year):
    """Annual data whose hazard is 1/e0 at all ages. The axes of `e0` are population, sex, year."""
    return jm.Mortality(
        populations=tuple(NAMES),
        sexes=("female", "male"),
        years=first_year + np.arange(e0.shape[2]),
        ages=np.array([0, 1]),
        widths=np.array([1, np.inf]),
        rates=np.repeat(1 / e0[..., None], 2, axis=-1),
    )


def test_the_simulated_truth_is_recovered(fit, world):
    summary = fit.terms(level=99).set_index(["term", "index"]).sort_index()
    truth = {("sd", str(e)): sd for e, sd in TRUE_SD.items()} | {("gap", b): x for b, x in TRUE_GAP.items()}
    for key, value in (truth | {("world", "k"): 3.2}).items():
        (row,) = summary.loc[[key]].itertuples()
        assert row.lower < value < row.upper, key
        assert row.upper - row.lower < abs(value) * 1.2, key
    k = summary.loc[[("curve", "k")]].set_index("population").loc[NAMES, "mean"]
    assert np.corrcoef(k[:20], world[1][:20])[0, 1] > 0.7  # The others start too high to show their k.
    assert fit.summary()["r_hat"].item() == summary["r_hat"].max() < 1.1


def test_intervals_cover_the_simulated_future(fit, world):
    table = fit.life_expectancy(HORIZON, paths=PATHS).merge(
        world[0], on=["population", "year"], suffixes=("", "_true")
    )
    assert len(table) == COUNT * 4
    for sex in ("e_female", "e_male"):
        assert 0.68 < table[f"{sex}_true"].between(table[f"{sex}_lower"], table[f"{sex}_upper"]).mean() < 0.92


def test_gains_above_the_cap_are_noted_and_a_higher_cap_follows_them(world):
    """Synthetic: every population gains 1 in five years, and ends between 84 and 90."""
    steps = np.random.default_rng(1).normal(1, 0.25, (COUNT, 17))
    female = (np.linspace(71, 77, COUNT)[:, None] + steps.cumsum(axis=1)).ravel()
    table, options = world[0][["population", "year"]].assign(e_female=female), SHORT | {"years": range(2011)}

    def covered(fit):
        both = fit.life_expectancy(HORIZON, paths=PATHS).merge(table, on=["population", "year"])
        return both["e_female_y"].between(both["e_female_lower"], both["e_female_upper"]).mean()

    with pytest.warns(jm.Note, match=r"to 0.653 in five years, but from 80 on these data gained (0.9|1.0)"):
        assert covered(jm.fit_e0(table, **options)) < 0.5
    with warnings.catch_warnings(record=True, action="always") as notes:
        assert 0.7 < covered(jm.fit_e0(table, gain_cap=1.15, **options)) < 0.9
    assert not any("gain_cap" in str(note.message) for note in notes)


def test_medians_and_bounds_are_quantiles_of_the_trajectories(fit):
    paths, table = (
        fit.life_expectancy_paths(HORIZON, paths=PATHS, seed=3),
        fit.life_expectancy(HORIZON, paths=PATHS, level=90, seed=3),
    )
    assert list(paths) == ["population", "path", "year", "e_female", "e_male", "gap"]
    np.testing.assert_allclose(paths["gap"], paths["e_female"] - paths["e_male"])
    assert paths["year"].unique().tolist() == [2015, 2020, 2025, 2030]
    groups = paths.groupby(["population", "year"], sort=False)
    for suffix, share in (("", 0.5), ("_lower", 0.05), ("_upper", 0.95)):
        for name in ("e_female", "e_male", "gap"):
            np.testing.assert_allclose(table[name + suffix], groups[name].quantile(share))
    alone = fit.life_expectancy_paths(HORIZON, paths=PATHS, seed=3, populations="p7")
    pd.testing.assert_frame_equal(alone, paths[paths["population"] == "p7"].reset_index(drop=True))
    assert not np.isin(
        fit.life_expectancy_paths(HORIZON, paths=PATHS, populations="p7")["e_female"], alone["e_female"]
    ).any()


def test_draws_open_in_arviz(fit):
    pytest.importorskip("arviz")
    draws = fit.to_arviz().posterior["curve"].sel(population="p3", parameter="k")
    row = fit.terms().query("population == 'p3' and index == 'k'")
    assert draws.shape == (2, 200) and float(draws.mean()) == pytest.approx(row["mean"].item())


def test_a_back_test_on_single_years_sees_nothing_after_its_jump_off(fit, world):
    e0 = np.repeat(on_grid(world[0]).expectancies, 5, axis=2)
    e0[..., 65:] = 40
    table = jm.backtest(as_rates(e0, 1950), jm.model("un", **SHORT), 2014, 18, paths=PATHS, by_horizon=True)
    assert (table["status"] == "ok").all() and np.allclose(table.query("sex == 'male'")["observed"], 40)
    # A period's middle year has the forecast of the five-year fit, which never had the later years.
    middles, expected = table[table["year"] % 5 == 2], fit.life_expectancy(HORIZON, paths=PATHS)
    for sex, name in (("female", "e_female"), ("male", "e_male"), ("gap", "gap")):
        found = middles.loc[middles["sex"] == sex, ["forecast", "lower", "upper"]].to_numpy()
        errors = found - expected[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        # Rounding in the life table sends the chains apart, so the two agree to Monte Carlo error only.
        assert np.abs(errors).mean() < 0.08


def test_the_command_writes_targets_and_says_what_it_left_out(world, tmp_path, capsys):
    history = world[0][world[0]["year"] <= LAST].copy()
    history.loc[0, ["e_female", "e_male"]] -= 15
    history.to_csv(tmp_path / "history.csv", index=False)
    words = [f"--{name}={value}" for name, value in (SHORT | {"horizon": HORIZON, "paths": PATHS}).items()]
    assert (
        main(["e0", str(tmp_path / "history.csv"), *words, "--by-path", "--out", str(tmp_path / "e0.csv")])
        == 0
    )
    said = capsys.readouterr().err
    assert "above 10: p0 1955" in said and "not reliable" in said
    data = as_rates(np.full((COUNT, 2, 65), 70.0), 1950).regroup(period=5)
    assert read_targets(tmp_path / "e0.csv", data).values.shape == (COUNT, PATHS, 4, 2)


def test_a_wpp_folder_gives_its_countries_with_their_early_history(shared):
    history = on_grid(stored_history(shared / "data" / "wpp2017"))
    assert (len(history.populations), history.period, history.years[0], history.years[-1]) == (
        201,
        5,
        1750,
        2010,
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="e_female"), "no column for e_female"),
        (lambda t: t.assign(e_male=-t["e_male"]), "row 0: e_male is -"),
        (lambda t: pd.concat([t, t.tail(1)]), "p39, 2030 has a row already"),
        (lambda t: t.assign(year=t["year"] + (t["population"] == "p1")), "one series of periods"),
        (lambda t: t[t["year"] % 10 == 0], "10 years long"),
        (lambda t: t.head(2), "too short"),
    ],
)
def test_a_bad_history_is_refused(world, spoil, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit_e0(spoil(world[0]))


def test_bad_requests_are_refused(fit, denmark):
    for call, message in [
        (lambda: jm.fit(denmark, "un"), "fit_e0"),
        (lambda: jm.fit_e0(denmark.select(ages=range(20, 100))), "all ages"),
        (lambda: jm.fit_e0(denmark, draws=0), "draws must be"),
        (lambda: jm.fit_e0(denmark, gain_cap=0), "gain_cap must be"),
        (lambda: fit.life_expectancy_paths(12), "multiple of 5"),
        (lambda: fit.life_expectancy_paths(10, paths=0), "number of paths must be"),
        (lambda: fit.life_expectancy_paths(10, populations="q1"), "Unknown population"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            call()


def test_a_window_that_is_too_short_gets_a_status(denmark):
    table = jm.backtest(denmark, "un", [1980, 1985], 5)
    assert (table["status"] == "too_short").all() and table["mae"].isna().all()


def test_a_saved_fit_opens_here_and_in_its_command_alone(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "e0.fit")
    loaded = jm.load_fit(path)
    for table in (lambda x: x.summary(), lambda x: x.terms(), lambda x: x.life_expectancy(20)):
        pd.testing.assert_frame_equal(table(loaded), table(fit), check_exact=True)
    out, again = tmp_path / "e0.csv", tmp_path / "again"
    assert main(["e0", str(path), "--horizon", "20", "--out", str(out), "--save", str(again)]) == 0
    np.testing.assert_allclose(pd.read_csv(out)["gap_upper"], fit.life_expectancy(20)["gap_upper"])
    assert again.read_bytes() == path.read_bytes()
    for words, message in {"forecast": "jaxmort e0", "e0 --since 1950": "cannot change"}.items():
        assert main([*words.split(), str(path)]) == 2 and message in capsys.readouterr().err
