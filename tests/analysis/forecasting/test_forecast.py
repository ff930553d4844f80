from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.analysis.forecasting import simulation
from jaxmort.numerics.lookup import Lookup

STEPS = np.arange(11)
BOUNDS = ["e_female_lower", "e_female_upper", "e_male_lower", "e_male_upper", "gap_lower", "gap_upper"]


def central_rates(by_hand, steps=STEPS):
    a, b, k = by_hand
    future = k[:, -1:] + np.diff(k).mean(axis=1, keepdims=True) * steps
    return np.exp(a[:, None] + b[:, None] * future[..., None])


def all_rates(forecast):
    return np.concatenate([paths.rates for paths in forecast.rate_paths()])


def test_the_central_forecast_follows_the_drift(fitted, by_hand, expectancy):
    forecast, rates = fitted.forecast(10), central_rates(by_hand)
    frame = forecast.life_expectancy()
    assert list(frame) == ["population", "year", "e_female", "e_male", "gap", "status"]
    np.testing.assert_array_equal(frame["year"], 2012 + STEPS)
    np.testing.assert_allclose(frame[["e_female", "e_male"]].T, expectancy(rates), rtol=1e-10)
    np.testing.assert_allclose(forecast.rates()["rate"], rates.ravel(), rtol=1e-9)
    np.testing.assert_allclose(forecast.to_mortality().rates[0], rates, rtol=1e-9)


def test_an_observed_jump_off_at_another_age_and_method(fitted, abridged, by_hand):
    rates = central_rates(by_hand)
    rates *= abridged.rates[0, :, -1:] / rates[:, :1]
    labels = {"years": 2012 + STEPS, "deaths": None, "exposures": None, "spans": None}
    expected = jm.gaps(replace(abridged, rates=rates[None], **labels), age=65, method="un")
    frame = fitted.forecast(10, jump_off="observed").life_expectancy(age=65, method="un")
    np.testing.assert_allclose(frame[["e_female", "e_male"]], expected[["e_female", "e_male"]], rtol=1e-10)


def test_a_fit_with_no_record_has_the_paths_of_correlated_walks_with_uncertain_drifts(fitted, by_hand):
    a, _, k = by_hand
    fitted = replace(fitted, estimate=replace(fitted.estimate, record=None))
    index = np.log(all_rates(fitted.forecast(10, paths=8000))).sum(axis=-1) - a.sum(axis=1)[:, None]
    changes = np.diff(k)
    for h in (1, 10):
        covariance = np.cov(changes) * (h + h**2 / changes.shape[1])
        standard = (index[..., h] - k[:, -1] - h * changes.mean(axis=1)) / np.sqrt(np.diag(covariance))
        assert stats.kstest(standard.T, "norm", axis=1).pvalue.min() > 0.001
        np.testing.assert_allclose(standard.std(axis=0), 1, atol=0.03)
        np.testing.assert_allclose(np.corrcoef(standard.T), np.corrcoef(changes), atol=0.04)


def test_bounds_are_the_quantiles_of_the_paths_life_tables(fitted, expectancy):
    forecast = fitted.forecast(10, paths=2500, level=90, seed=3)
    rates = all_rates(forecast)
    female, male = expectancy(rates).swapaxes(0, 1)
    paths = forecast.life_expectancy_paths()
    np.testing.assert_allclose(paths["e_male"], male.ravel(), rtol=1e-12)
    np.testing.assert_array_equal(paths["path"], np.repeat(range(2500), 11))
    quantiles = np.quantile([female, male, female - male], [0.05, 0.95], axis=1).swapaxes(0, 1)
    np.testing.assert_allclose(forecast.life_expectancy()[BOUNDS].T, quantiles.reshape(6, -1), rtol=1e-10)
    quantiles = np.quantile(rates, [0.05, 0.95], axis=0).reshape(2, -1)
    np.testing.assert_allclose(forecast.rates()[["rate_lower", "rate_upper"]].T, quantiles, rtol=1e-12)


def test_paths_of_several_indices_have_the_life_tables_of_their_rates(abridged, expectancy):
    fit = jm.fit(abridged, "li-lee")
    forecast = fit.forecast(10, paths=150)
    paths, columns = forecast.life_expectancy_paths(), ["e_female", "e_male"]
    expected = expectancy(all_rates(forecast)).swapaxes(0, 1).reshape(2, -1)
    np.testing.assert_allclose(paths[columns].T, expected, rtol=1e-12)
    fewer = fit.forecast(10, paths=20).life_expectancy_paths()
    np.testing.assert_allclose(fewer[columns], paths[columns][: len(fewer)], rtol=1e-14)


def test_paths_beyond_the_tables_get_their_own_life_tables(fitted, monkeypatch):
    forecast = fitted.forecast(10, paths=300)
    expected, start = forecast.life_expectancy_paths(), simulation.Simulation.__init__

    def with_half_of_the_tables(self, *arguments):
        start(self, *arguments)
        self._common.tables.coefficients[..., 64:] = np.nan

    monkeypatch.setattr(simulation.Simulation, "__init__", with_half_of_the_tables)
    pd.testing.assert_frame_equal(forecast.life_expectancy_paths(), expected, rtol=1e-11)


def test_a_table_is_exact_or_not_a_number():
    def tabled(fn, x):
        low, high = jax.numpy.array([-3.0, 3.0])
        return Lookup.of(low, high, fn(Lookup.points(low, high)))(x)

    x = np.array([-2.9, 0.01, 1.234, 3.01, -3.01])
    smooth, kinked = jax.jit(lambda x: (tabled(jax.numpy.exp, x), tabled(lambda y: 1 + abs(y - 0.02), x)))(x)
    np.testing.assert_allclose(smooth, [*np.exp(x[:3]), np.nan, np.nan], rtol=1e-14)
    np.testing.assert_allclose(kinked, [3.92, np.nan, 2.214, np.nan, np.nan], rtol=1e-14)


def test_paths_depend_on_the_seed_and_the_population_alone(fitted, populations, monkeypatch):
    alone = fitted.forecast(10, paths=700, seed=2**40).life_expectancy_paths()
    among = jm.fit(populations(twin=None, denmark=None), "lee-carter")
    paths = among.forecast(10, paths=900, seed=2**40).life_expectancy_paths().query("path < 700")
    np.testing.assert_array_equal(paths.query("population == 'denmark'")["gap"], alone["gap"])
    other_seed = fitted.forecast(10, paths=700).life_expectancy_paths()
    for other in (paths.query("population == 'twin'"), other_seed):
        assert abs(np.corrcoef(other["gap"].iloc[10::11], alone["gap"].iloc[10::11])[0, 1]) < 0.15


def test_little_memory_and_small_chunks_change_nothing(fitted, monkeypatch):
    forecast = fitted.forecast(10, paths=5000)
    expected = forecast.life_expectancy()
    monkeypatch.setattr(simulation, "HELD_BYTES", 4 * 5000 * 3 * 8)
    monkeypatch.setattr(simulation, "CHUNK_BYTES", 2**19)
    pd.testing.assert_frame_equal(forecast.life_expectancy(), expected, rtol=1e-13)


@pytest.mark.parametrize("count", [1, 2, 17, 2000, 9001])
@pytest.mark.parametrize("level", [1, 80, 99.99])
def test_interval_is_numpys_quantile(count, level):
    values = np.random.default_rng(0).normal(size=(5, count))
    values[1], values[2], values[3, -1] = np.sort(values[1]), values[2].round(), np.nan
    expected = np.quantile(values, [0.5 - level / 200, 0.5 + level / 200], axis=1)
    np.testing.assert_allclose(simulation.interval(values, level), expected, atol=1e-11)


def test_a_cohort_follows_its_diagonal_beyond_the_horizon(fitted, by_hand, expectancy):
    def along(rates, year):  # Ages 85-89, 90-94 and 95+.
        groups = [
            rates[..., year : year + 5, -3],
            rates[..., year + 5 : year + 10, -2],
            rates[..., [year + 10], -1],
        ]
        return expectancy(np.stack([group.mean(axis=-1) for group in groups], axis=-1))

    forecast = fitted.forecast(3, paths=40)
    frame = forecast.life_expectancy(age=85, cohort=True)
    central = [along(central_rates(by_hand, np.arange(14)), year) for year in range(4)]
    np.testing.assert_allclose(frame[["e_female", "e_male"]], central, rtol=1e-10)
    # The paths of another horizon begin alike.
    simulated = along(all_rates(fitted.forecast(10, paths=40)), 0)[:, 0]
    np.testing.assert_allclose(frame[BOUNDS[:2]].iloc[0], np.quantile(simulated, [0.1, 0.9]), rtol=1e-10)


def test_the_horizon_is_in_years(abridged):
    data = abridged.select(years=range(1975, 2010)).regroup(period=5)
    fit = jm.fit(data, "naive")
    assert fit.forecast(15).life_expectancy()["year"].tolist() == [2005, 2010, 2015, 2020]
    with pytest.raises(jm.InputError, match="multiple of 5, such as horizon=5"):
        fit.forecast(3)


def test_naive_is_the_last_year_with_its_zeros(populations):
    def no_deaths(deaths, exposures):
        deaths[0, -1, 2] = 0

    data = populations(zeros=no_deaths)
    future = jm.fit(data, "naive").forecast(10).to_mortality()
    np.testing.assert_allclose(future.rates, np.repeat(data.rates[:, :, -1:], 11, axis=2), rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number from 1"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"paths": -1}, "number of paths"),
        ({"level": 0.8}, "percentage"),
        ({"seed": "a"}, "seed"),
        ({"jump_off": "actual"}, "fitted, observed"),
        ({"errors": "bootstrap"}, "normal, resampled"),
    ],
)
def test_bad_options(fitted, options, message):
    with pytest.raises(jm.InputError, match=message):
        fitted.forecast(**{"horizon": 10} | options)


def test_bad_requests(fitted):
    with pytest.raises(jm.InputError, match="no simulated paths"):
        fitted.forecast(10).rate_paths()
    with pytest.raises(jm.InputError, match="No age group starts at 66"):
        fitted.forecast(10).life_expectancy(age=66)
