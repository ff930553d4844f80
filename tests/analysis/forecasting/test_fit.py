from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmort as jm


def fitted_rates(fit):
    terms = fit.terms()
    a, b, k = (terms["value"][terms["term"] == name].to_numpy().reshape(2, -1) for name in "abk")
    return np.exp(a[:, None] + b[:, None] * k[..., None])


def no_deaths(deaths, exposures):
    deaths[0, 3, 2] = deaths[0, 7, 3] = 0


def hole(deaths, exposures):
    deaths[1, 6, 9] = np.nan


def late(deaths, exposures):
    deaths[:, :-2] = np.nan


def interrupted(deaths, exposures):
    deaths[:, 10:15] = deaths[:, -1] = np.nan


def test_terms_are_labelled_by_age_and_year(fitted, abridged, by_hand):
    terms = fitted.terms()
    assert list(terms)[:5] == ["population", "sex", "term", "index", "value"]
    for name, values, index in zip(
        "abk", by_hand, (abridged.ages, abridged.ages, abridged.years), strict=True
    ):
        male = terms[(terms["term"] == name) & (terms["sex"] == "male")]
        np.testing.assert_array_equal(male["index"], index)
        np.testing.assert_allclose(male["value"], values[1], atol=1e-9)


def test_the_likelihood_is_poisson_with_zeros_counted(populations):
    data = populations(zeros=no_deaths)
    with pytest.warns(jm.Note, match="2 of 1,638 cells have a stand-in") as notes:
        fit = jm.fit(data, "lee-carter")
        summary, residuals = fit.summary(), fit.residuals()
    assert len(notes) == 1
    deaths, expected = data.deaths[0], data.exposures[0] * fitted_rates(fit)
    loglik = stats.poisson.logpmf(deaths, expected).sum(axis=(1, 2))
    deviance = 2 * (stats.poisson.logpmf(deaths, deaths).sum(axis=(1, 2)) - loglik)
    assert list(summary)[:6] == ["population", "sex", "loglik", "deviance", "parameters", "status"]
    np.testing.assert_allclose(summary["loglik"], loglik, rtol=1e-10)
    np.testing.assert_allclose(summary["deviance"], deviance, rtol=1e-9)
    np.testing.assert_allclose(summary["aic"], 2 * (2 * 21 + 39 - 2) - 2 * loglik)
    np.testing.assert_allclose(summary["bic"], (2 * 21 + 39 - 2) * np.log(21 * 39) - 2 * loglik)
    assert summary["stand_in_cells"].tolist() == [2, 0]
    np.testing.assert_allclose((residuals["residual"] ** 2).groupby(residuals["sex"]).sum(), deviance)
    flagged = residuals[residuals["stand_in"]]
    assert flagged[["year", "age", "observed"]].to_numpy().tolist() == [[1977, 5, 0], [1981, 10, 0]]
    assert (flagged["residual"] < 0).all()


def test_without_counts_the_likelihood_is_normal(abridged):
    fit = jm.fit(replace(abridged, deaths=None, exposures=None), "lee-carter")
    summary, errors = fit.summary(), np.log(abridged.rates[0] / fitted_rates(fit)).reshape(2, -1)
    assert set(summary["likelihood"]) == {"normal"}
    np.testing.assert_allclose(summary["deviance"], (errors**2).sum(axis=1))
    loglik = stats.norm.logpdf(errors, scale=errors.std(axis=1, keepdims=True)).sum(axis=1)
    np.testing.assert_allclose(summary["loglik"], loglik)


def test_failed_populations_leave_the_rest(populations, fitted):
    with pytest.warns(jm.Note) as notes:
        fit = jm.fit(populations(holed=hole, denmark=None, late=late, gappy=interrupted), "lee-carter")
    said = " ".join(str(note.message) for note in notes)
    assert (
        "holed male (years 1980; ages 40)" in said
        and "late 2011-2012" in said
        and "gappy (1984-1988)" in said
    )
    summary = fit.summary()
    assert summary["status"].tolist()[::2] == ["no_data", "ok", "too_short", "ok"]
    assert summary["loglik"].isna().tolist()[::2] == [True, False, True, False]
    np.testing.assert_allclose(summary["loglik"][2:4], fitted.summary()["loglik"])
    assert set(fit.terms()["population"]) == set(fit.residuals()["population"]) == {"denmark", "gappy"}
    forecast = fit.forecast(10)
    frame = forecast.life_expectancy()
    assert (frame["gap"].isna() == (frame["status"] != "ok")).all()
    assert frame.groupby("population")["year"].min()[["denmark", "gappy"]].tolist() == [2012, 2011]
    pd.testing.assert_frame_equal(
        jm.gaps(forecast.to_mortality())[["gap"]], frame[["gap"]].dropna(ignore_index=True)
    )
    pd.testing.assert_frame_equal(fit.select(populations="denmark").summary(), fitted.summary())


def test_a_new_window_or_population_compiles_nothing(fitted, populations, compilations):
    fitted.summary()
    fitted.forecast(10, paths=100).life_expectancy()
    compilations.clear()
    fit = jm.fit(
        populations(a=None, b=no_deaths, c=interrupted).select(years=range(1977, 2012)), "lee-carter"
    )
    fit.summary()
    fit.forecast(10, paths=777, level=95, seed=5).life_expectancy()
    assert not compilations


def test_refusals(abridged, populations):
    rates_only = replace(abridged, deaths=None, exposures=None)
    for data, model, options, message in [
        (populations(late=late), "lee-carter", {}, "late 2011-2012: the window is too short .* at least 3"),
        (populations(holed=hole), "lee-carter", {}, r"years 1980; ages 40\).*Leave out"),
        (abridged, "lee-karter", {}, "Did you mean 'lee-carter'"),
        (abridged, 3, {}, "a model or its name"),
        (abridged.to_frame(), "naive", {}, "Expected a Mortality"),
        (replace(abridged, cohort=True), "naive", {}, "year of birth"),
        (rates_only, "lee-carter-poisson", {}, "needs deaths and exposures"),
        (abridged.select(sexes="male"), "li-lee", {}, "Both sexes"),
        (abridged, "li-lee-country", {}, "only denmark"),
        (abridged, "li-lee-country", {"benchmark": abridged.select(ages=range(50))}, "age groups"),
        (abridged, "li-lee-country", {"benchmark": abridged.select(sexes="male")}, "no female"),
        (
            abridged,
            "li-lee-country",
            {"benchmark": abridged.select(years=range(1980, 2013))},
            "lacks 1974-1979",
        ),
        (abridged, "naive", {"smooth_from": 50}, "at least 80"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.fit(data, model, **options)
