import numpy as np
import pytest

import jaxmort as jm


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.regroup(ages="abridged")


@pytest.fixture(scope="module")
def fit(data):
    return jm.fit(data, "lee-carter")


def bounds(band, year):
    points = band.get_paths()[0].vertices
    return np.unique(points[points[:, 0] == year, 1])


def test_the_fan_is_the_quantiles_of_the_paths(data, fit):
    forecast = fit.forecast(10, paths=300)
    (ax,) = jm.plot_forecast(forecast, "gap").axes
    observed, central = ax.lines
    np.testing.assert_allclose(observed.get_ydata(), jm.gaps(data)["gap"])
    np.testing.assert_allclose(central.get_xydata(), forecast.life_expectancy()[["year", "gap"]])
    last = forecast.life_expectancy_paths().query("year == 2022")["gap"]
    for band, ends in zip(ax.collections, ([0.1, 0.9], [0.25, 0.75]), strict=False):
        np.testing.assert_allclose(bounds(band, 2022), last.quantile(ends))
    assert ax.get_legend().texts[-1].get_text() == "50% and 80% intervals"


def test_a_table_is_drawn_as_it_is(fit):
    table = fit.forecast(10, paths=300).life_expectancy()
    (ax,) = jm.plot_forecast(table).axes
    np.testing.assert_allclose(ax.lines[1].get_xydata(), table[["year", "e_male"]])
    np.testing.assert_allclose(
        bounds(ax.collections[1], 2022), table[["e_male_lower", "e_male_upper"]].iloc[-1]
    )
    with pytest.raises(jm.InputError, match="needs rows"):
        jm.plot_forecast(table.drop(columns="gap"), "gap")


def test_rates_and_several_forecasts_without_paths(data, fit):
    forecast = fit.forecast(10)
    (ax,) = jm.plot_forecast(forecast, "rate", age=65).axes
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), forecast.rates().query("age == 65")["rate"][11:])
    assert ax.get_yscale() == "log" and not ax.collections
    (ax,) = jm.plot_forecast([forecast, jm.fit(data, "li-lee").forecast(10)]).axes
    lines = {line.get_label(): line for line in ax.lines[2:]}
    assert list(lines) == ["Female, lee-carter", "Male, lee-carter", "Female, li-lee", "Male, li-lee"]
    assert len({(line.get_color(), line.get_linestyle()) for line in lines.values()}) == 4
    np.testing.assert_allclose(lines["Male, lee-carter"].get_ydata(), forecast.life_expectancy()["e_male"])


def test_every_term_has_a_panel_and_an_index_stands_below_its_profile(data):
    fit = jm.fit(data, "li-lee")
    panels = {ax.get_title("left"): ax for ax in jm.plot_fit(fit).axes}
    places = {name: ax.get_subplotspec().num1 for name, ax in panels.items()}
    assert places == {"a": 0, "B": 1, "b": 2, "K": 4, "k": 5}
    for name, rows in fit.terms().groupby("term"):
        drawn = np.concatenate([line.get_xydata() for line in panels[name].lines])
        np.testing.assert_allclose(drawn, rows[["index", "value"]])
    assert [ax.get_title("left") for ax in jm.plot_fit(fit, terms="K").axes] == ["K"]


def test_missing_years_break_an_index(data):
    fit = jm.fit(data.select(years=[year for year in data.years if year != 1990]), "lee-carter")
    years, values = jm.plot_fit(fit, terms="k").axes[0].lines[0].get_data()
    assert years[np.isnan(values)].tolist() == [1990]


def test_bad_input(data, fit):
    deaths, exposures = (np.repeat(x, 2, axis=0) for x in (data.deaths, data.exposures))
    deaths[0, 0, 3, 3] = np.nan
    labels = {name: getattr(data, name) for name in ("sexes", "years", "ages", "widths")}
    two = jm.Mortality.from_counts(deaths=deaths, exposures=exposures, populations=("bad", "good"), **labels)
    both = jm.fit(two, "lee-carter")
    assert jm.plot_forecast(both.forecast(10), population="good").axes[0].get_title("left").startswith("good")
    for call, message in {
        lambda: jm.plot_forecast(fit): "Expected a forecast",
        lambda: jm.plot_forecast(fit.forecast(10), "gaps"): "Did you mean 'gap'",
        lambda: jm.plot_forecast(fit.forecast(10), age=3): "No age group starts at 3",
        lambda: jm.plot_forecast(both.forecast(10)): "Set population= to one of bad, good",
        lambda: jm.plot_forecast(both.forecast(10), population="bad"): "bad has no lee-carter fit",
        lambda: jm.plot_fit(both, population="bad"): "bad has no lee-carter fit",
        lambda: jm.plot_fit(fit, terms=["k", "z"]): "Unknown term 'z'",
        lambda: jm.plot_fit(data): "Expected a fit",
    }.items():
        with pytest.raises(jm.InputError, match=message):
            call()
