"""The anchored trend, mostly on one shape of data, so that the tests share their compilations."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.models.anchored import model as anchored
from jaxmort.models.anchored import trend

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.Note")
NAME = "anchored-trend"
TRENDS = jm.model(NAME).trends(("female", "male"))


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.select(years=denmark.years[-32:]).regroup(ages="abridged", open_age=90)


@pytest.fixture(scope="module")
def fit(data):
    return jm.fit(data, NAME)


def like(data, deaths, exposures=None):
    labels = {name: getattr(data, name) for name in ("sexes", "years", "ages", "widths")}
    exposures = np.broadcast_to(data.exposures if exposures is None else exposures, deaths.shape)
    names = tuple(map(str, range(len(deaths))))
    return jm.Mortality.from_counts(deaths=deaths, exposures=exposures, populations=names, **labels)


def with_expectancies(data, wanted):
    """Synthetic rates: one Danish schedule, scaled to each of these life expectancies."""
    shape, shifts = data.rates[0, 0].mean(axis=0), np.linspace(3, -2, 1001)
    rates = shape * np.exp(shifts[:, None])
    hazards = rates * data.widths
    alive = np.exp(-np.cumsum(np.insert(hazards[:, :-1], 0, 0, axis=1), axis=1))
    known = np.sum(alive * -np.expm1(-hazards) / rates, axis=1)
    return shape * np.exp(np.interp(wanted, known, shifts))[..., None]


@pytest.mark.parametrize(
    ("years", "missing", "within"), [(1, [], 0.003), (1, [27, 28, 29], 0.04), (5, [3], 0.003)]
)
def test_the_process_is_the_normal_law_of_the_future_given_the_past(years, missing, within):
    """Against the joint covariance of all periods, built a year at a time and conditioned directly."""
    count, ahead, random = 32, 20, np.random.default_rng(0)
    values = np.array([[78.0], [5.0]]) + random.normal(0, 0.2, (2, count)).cumsum(axis=1)
    present = ~np.isin(np.arange(count), [0, *missing])
    step = trend.Step.of(TRENDS, 0.95, years, float)
    found = jax.jit(trend.filtered)(step, values, np.full((2, count), 0.01), present)
    process = jax.jit(trend.as_process)(step, found, np.ones(2), np.zeros(2))
    psi, effect = process.response(ahead)
    for i, (anchor, pull, sigma, tau, _) in enumerate(TRENDS):
        total, noise = (count + ahead - 2) * years, sigma**2 / years + 0.01
        state, rows = np.zeros((2, 2 * total + 2)), []
        state[0, 0], state[1, 1] = noise**0.5, tau / (1 - 0.95**2) ** 0.5
        for year in range(1, total + 1):
            state = np.array([[1 - pull, 1], [0, 0.95]]) @ state
            state[0, 2 * year], state[1, 2 * year + 1] = sigma, tau
            rows.append(state[0])
        rows = np.array(rows[years - 1 :: years])
        joint = rows @ rows.T + noise * np.eye(len(rows))
        mean = anchor + (values[i, 1] - anchor) * (1 - pull) ** (years * np.arange(1, len(rows) + 1))
        past = np.flatnonzero(present[2:])
        weights = np.linalg.solve(joint[np.ix_(past, past)], joint[past, -ahead:]).T
        expected = mean[-ahead:] + weights @ (values[i, 2:] - mean[:-ahead])[past]
        np.testing.assert_allclose(process.forecast(ahead)[i], expected, atol=1e-9)
        variance = np.diag(joint[-ahead:, -ahead:] - weights @ joint[past, -ahead:])
        np.testing.assert_allclose(
            np.sqrt(np.cumsum(psi[i] ** 2) + effect[i] ** 2), variance**0.5, rtol=within
        )


def test_the_recipe_for_denmark(shared):
    """The figures of an independent prototype."""
    data = jm.read(shared / "data" / "hmd" / "DNK").select(years=range(1950, 2006), sexes=["female", "male"])
    fit = jm.fit(data.regroup(open_age=100), jm.model(NAME, hold_young=False, rising_from=None, stagnation=0))
    last = fit.terms().query("index == 2005").set_index("term")["value"]
    np.testing.assert_allclose(last[["e0", "gap"]], [80.336, 4.549], atol=6e-4)
    np.testing.assert_allclose(last[["e0_slope", "gap_slope"]], [-0.0083, 0.0130], atol=6e-5)
    rates = fit.forecast(15).to_mortality().rates[0, :, -1]
    for age, expected in ((0, [83.01, 78.92]), (65, [20.85, 18.04])):
        found = jm.life_expectancy(rates[:, age:], widths=fit.data.widths[age:])
        np.testing.assert_allclose(found, expected, atol=0.006)


def test_the_rates_of_each_path_have_its_life_expectancies(data, fit):
    forecast = fit.forecast(100, paths=32)
    rates = np.concatenate([block.rates for block in forecast.rate_paths()])
    table = forecast.life_expectancy_paths()
    found = np.moveaxis(jm.life_expectancy(rates, widths=data.widths), 1, -1).reshape(-1, 2)
    np.testing.assert_allclose(found, table[["e_female", "e_male"]], atol=1e-7)
    assert ((rates[:, 1] > rates[:, 0]).all(axis=-1).ravel() == (table["gap"] > 0)).all()
    pd.testing.assert_frame_equal(fit.forecast(100, paths=5).life_expectancy_paths(), table[: 5 * 101])
    # With a fixed age pattern, the log ratio of two ages that fall at one pace would be certain.
    assert np.log(rates[:, 0, -1, 7] / rates[:, 0, -1, 13]).std() > 0.2


def test_a_century_of_usual_and_unusual_populations(data):
    """Denmark; its sexes swapped; synthetic small counts, and a stagnation; three years left out."""
    random, deaths = np.random.default_rng(1), np.repeat(data.deaths, 6, axis=0)
    exposures = np.repeat(data.exposures, 6, axis=0)
    deaths[1], exposures[1] = deaths[0, ::-1], exposures[0, ::-1]
    deaths[2], exposures[2] = random.poisson(deaths[0] / 500), exposures[0] / 500
    for row, pace in ((3, 0.0), (4, 0.25)):
        wanted = np.array([[62.0], [59.0]]) + (pace + 0.1 * (pace > 0)) * np.arange(-31, 1)
        deaths[row] = with_expectancies(data, wanted) * exposures[row]
    deaths[5, :, -4:-1] = exposures[5, :, -4:-1] = np.nan
    fit = jm.fit(like(data, deaths, exposures), NAME)
    remarks = {text: np.flatnonzero(where).tolist() for text, where in fit.estimate.remarks.items()}
    assert remarks[anchored.MALES_AHEAD] == [1]
    assert remarks[anchored.HIGH_MORTALITY] == [3, 4]
    assert set(remarks[anchored.STAGNATES]) - {1, 2} == {3}

    table = fit.forecast(100, paths=512).life_expectancy().set_index("population")
    assert (table["status"] == "ok").all()
    assert table.loc["1", "gap"].iloc[0] < -3 < 2 < table.loc["1", "gap"].iloc[-1]
    width = table["e_female_upper"] - table["e_female_lower"]
    assert width["3"].iloc[15] > 2 * width["4"].iloc[15]
    assert np.abs(table.loc["5", "e_male"].to_numpy() - table.loc["0", "e_male"].to_numpy()).max() < 0.3

    rates = np.delete(fit.forecast(100).to_mortality().rates, 1, axis=0)
    ratios, young = rates[:, 1] / rates[:, 0], list(data.ages).index(20)
    assert (ratios > 1).all()
    assert (np.diff(rates[..., data.ages >= 30]) > 0).all()
    start = fit.estimate.parts[0].level[0, :, young]
    assert ratios[0, :, young].max() <= np.exp(start[1] - start[0]) + 1e-9


def test_intervals_hold_on_poisson_counts_under_the_model(data):
    count, random = 300, np.random.default_rng(0)
    anchor, pull, sigma, tau, _ = np.array(TRENDS).T[..., None]
    level, slope, series = np.array([[75.0], [6.0]]), random.normal(size=(2, count)) * tau / 0.0975**0.5, []
    for noise in random.normal(size=(42, 3, 2, count)):
        noise[:, 1] = 0.2 * noise[:, 0] + (1 - 0.2**2) ** 0.5 * noise[:, 1]
        series.append(level + sigma * noise[0])
        level, slope = (
            level + pull * (anchor - level) + slope + sigma * noise[1],
            0.95 * slope + tau * noise[2],
        )
    female, gap = np.transpose(series, (1, 2, 0))
    exposures = data.exposures[0, :, -1:]
    deaths = random.poisson(with_expectancies(data, np.stack([female, female - gap], axis=1)) * exposures)
    table = jm.fit(like(data, deaths[:, :, :32], exposures), NAME).forecast(10, paths=256).life_expectancy()
    later = np.asarray(jm.life_expectancy(deaths[:, :, 32:] / exposures, widths=data.widths))
    table = table[table["year"] > data.years[-1]]
    for name, seen in {
        "e_female": later[:, 0],
        "e_male": later[:, 1],
        "gap": later[:, 0] - later[:, 1],
    }.items():
        assert (
            0.75
            < np.mean((table[f"{name}_lower"] < seen.ravel()) & (seen.ravel() < table[f"{name}_upper"]))
            < 0.85
        )


def test_nothing_after_the_jump_off_reaches_a_forecast(data):
    last, changed = int(data.years[-11]), data.deaths.copy()
    changed[:, :, -10:] *= 1.5
    one, other = (
        jm.backtest(like(data, deaths), NAME, last, 10, paths=128, by_horizon=True)
        for deaths in (data.deaths, changed)
    )
    columns = ["forecast", "lower", "upper"]
    pd.testing.assert_frame_equal(one[columns], other[columns], check_exact=True)
    assert (one["observed"] != other["observed"]).all()


def test_the_observed_jump_off_gives_its_rates_and_the_same_later_expectancies(data, fit):
    rates, usual = (fit.forecast(100, jump_off=x).to_mortality().rates[0] for x in ("observed", "fitted"))
    np.testing.assert_allclose(rates[:, 0], data.rates[0, :, -1], rtol=1e-12)
    found, expected = (jm.life_expectancy(x, widths=data.widths)[:, 1:] for x in (rates, usual))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_saved_fit_is_the_same(fit, tmp_path):
    fit.save(tmp_path / "a.fit")
    back = jm.load_fit(tmp_path / "a.fit")
    pd.testing.assert_frame_equal(back.terms(), fit.terms())
    pd.testing.assert_frame_equal(back.forecast(100).rates(), fit.forecast(100).rates())


def test_males_alone_by_rates_alone_in_five_year_periods(data):
    """Synthetic: life expectancy has closed 1% a year of its distance to 97, and should go on so."""
    truth = 97 - 25 * 0.99 ** (5 * np.arange(12))
    rates = with_expectancies(data, truth[None, None, :8])
    labels = {"populations": ("A",), "sexes": ("male",), "ages": data.ages, "widths": data.widths}
    periods = jm.Mortality(rates=rates, years=1980 + 5 * np.arange(8), period=5, **labels)
    found = jm.fit(periods, NAME).forecast(20).life_expectancy()
    np.testing.assert_allclose(found["e_male"], truth[7:], atol=1e-3)


def test_one_sex_alone_has_its_own_anchor():
    model = jm.model(NAME)
    assert [model.trends((sex,))[0].anchor for sex in ("female", "total", "male")] == [100, 98.5, 97]
    assert dataclasses.replace(model, alone="male").trends(("total",)) == model.trends(("male",))


def test_refusals(data):
    for part in (data.select(ages=range(60, 91)), data.select(ages=range(80))):
        with pytest.raises(jm.InputError, match="from age 0 to an open last one"):
            jm.fit(part, NAME)
    groups = jm.two_groups(like(data, np.repeat(data.deaths, 2, axis=0)).select(sexes="male"), ["0", "1"])
    with pytest.raises(jm.InputError, match="made for females and males"):
        jm.fit(groups, NAME)
    for option in ({"damping": 1}, {"sigma": 0}, {"anchor": float("nan")}, {"alone": "men"}, {"pull": None}):
        with pytest.raises(jm.InputError):
            jm.model(NAME, **option)
