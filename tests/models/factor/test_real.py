"""The factor models against R's packages and the papers, and on the sparsest real data."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import jaxmort as jm
from jaxmort.analysis.forecasting.preparation import grid_of, prepare, windows
from jaxmort.models.factor import sparse
from jaxmort.models.factor.coda import Coda
from jaxmort.models.factor.dynamic_gompertz import DynamicGompertz
from jaxmort.models.factor.lee_carter import UNMATCHED, LeeCarter
from jaxmort.models.factor.lee_carter_poisson import PoissonLeeCarter
from jaxmort.models.factor.li_lee import LiLee
from jaxmort.models.window import Window
from jaxmort.runtime.program import map_items

# Compiling is nearly all of these tests' time, and optimising most of that.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
WESTERN = "AUS AUT BEL CHE DNK ESP FIN FRATNP GBR_NP IRL JPN NLD NOR NZL_NP PRT SWE USA"


def cut(prepared, population, first, last):
    position = prepared.data.populations.index(population)
    batch, _ = windows(prepared, np.array([position]), np.array([first]), np.array([last]))
    return jax.tree.map(lambda x: x[0], batch)


def window_of(data, first, last, smooth_from="auto"):
    prepared = prepare(data.both_sexes().select(years=range(first, last + 1)), smooth_from)
    return cut(prepared, data.populations[0], first, last)


@pytest.fixture(scope="module")
def small(hmd):
    names = ["ISL", "LUX", "GBR_NIR", "BEL"]
    return prepare(hmd.both_sexes().select(populations=names, years=range(1900, 2020)))


@jit
def _fit(model, window):
    terms = model.terms(window)
    (part,) = terms.parts
    # Each drifting index goes on for 30 years as it went over the window, and the others stay.
    first = window.present.argmax()
    slopes = (part.indices[:, -1] - part.indices[:, first]) / (len(window.present) - 1 - first)
    later = part.indices[:, -1] + 30 * slopes * np.array([label.process == "drift" for label in part.labels])
    return terms, part.fitted(), part.projected(later[:, None])[:, 0]


def fit(model, window):
    """The terms, the fitted log rates, and the log rates 30 years on."""
    return jax.tree.map(np.asarray, _fit(model, window))


def assert_terms(part, sex, reference, **tolerances):
    s = int(sex == "male")
    found = {"a": part.level[s], "b": part.loadings[s, s], "k": part.indices[s][~np.isnan(part.indices[s])]}
    for name, tolerance in tolerances.items():
        expected = reference.query("sex == @sex and term == @name")["value"]
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("population", ["denmark", "GBRTENW", "ISL"])
def test_poisson_lee_carter_is_that_of_stmomo(shared, hmd, denmark, population):
    fits, reference = (
        pd.read_csv(shared / "reference" / f"stmomo-lee-carter-{name}.csv").query(
            f"population == '{population}'"
        )
        for name in ("fit", "terms")
    )
    data = denmark if population == "denmark" else hmd.select(populations=population)
    for s, row in enumerate(fits.itertuples()):
        first, last = map(int, row.years.split(":"))
        cells = data.both_sexes().select(ages=range(int(row.ages[2:]) + 1), years=range(first, last + 1))
        deaths, exposures = cells.deaths[0], cells.exposures[0]
        window = Window(np.zeros_like(deaths), deaths, exposures, cells.present[0], grid_of(cells))
        terms, fitted, _ = fit(PoissonLeeCarter(), window)
        assert terms.status == 0 and terms.parameters[s] == row.parameters
        assert_terms(terms.parts[0], row.sex, reference, a=1e-6, b=1e-7, k=1e-4)
        loglik = jit(jm.poisson_loglik)(np.exp(fitted[s]), deaths[s], exposures[s]).sum()
        assert loglik == pytest.approx(row.loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("adjust", "in_r"), [("none", "none"), ("deaths", "dt"), ("deaths-by-age", "dxt"), ("e0", "e0")]
)
def test_lee_carter_is_that_of_demography(shared, denmark, adjust, in_r):
    reference = pd.read_csv(shared / "reference" / "demography-lee-carter-terms.csv")
    data = denmark.select(ages=range(20, 99))
    data = dataclasses.replace(data, widths=np.append(data.widths[:-1], np.inf))  # As R takes it.
    terms, *_ = fit(LeeCarter(adjust), window_of(data, 1974, 2012))
    assert not any(terms.remarks.values())
    for sex in ("female", "male"):
        assert_terms(terms.parts[0], sex, reference[reference["adjust"] == in_r], a=1e-9, b=1e-9, k=1.2e-4)


@pytest.mark.parametrize(
    "model",
    [LeeCarter(), PoissonLeeCarter(), LiLee(method="poisson"), Coda(), Coda("sex"), DynamicGompertz()],
    ids=lambda model: model.name,
)
def test_small_populations_and_missing_years_give_sane_forecasts(small, model):
    """Life expectancy rose in each of these windows, so it must go on rising, and at a human pace."""
    data, cases = small.data, [(0, 2000, 2018), (0, 1989, 2018), (1, 2000, 2018), (2, 2000, 2018)]
    cases += [(0, 2009, 2018), (1, 2010, 2019), (3, 1900, 1930)]
    batch, _ = windows(small, *np.transpose(cases))
    estimate = model.fit(batch, map_items)
    assert not estimate.status.any()
    fitted, ahead, observed = map_items(partial(_fitted_and_ahead, model), estimate)
    assert np.isfinite(fitted[:, 0, :, 0]).sum(axis=1).tolist() == [19, 30, 19, 19, 10, 10, 26]

    now, then, start = (
        np.asarray(jm.life_expectancy(np.exp(x), widths=data.widths))
        for x in (ahead[:, :, 0], ahead[:, :, 30], observed)
    )
    assert np.all((then > now) & (then < now + 15)), then - now
    table = jm.gaps(data.select(years=[1930, 2018, 2019])).set_index(["population", "year"])
    expected = table.loc[[(data.populations[p], last) for p, _, last in cases], ["e_female", "e_male"]]
    np.testing.assert_allclose(start, expected, atol=0.05)
    if not isinstance(model, DynamicGompertz):  # It is fitted to adults. Ten years hold too few to tell.
        children = np.nansum((batch.exposures * np.exp(fitted))[:4, ..., 1:15], axis=(2, 3))
        np.testing.assert_allclose(children, batch.deaths[:4, ..., 1:15].sum(axis=(2, 3)), rtol=0.2)


def _fitted_and_ahead(model, estimate):
    (part,) = estimate.parts
    return part.fitted(), model.forecast(estimate, 30), model.forecast(estimate, 1, observed=True)[:, 0]


def test_the_old_age_curve_does_not_fall(hmd):
    """A falling one gave Icelandic males of 1871 a life expectancy of 34.51."""
    data = hmd.select(populations="ISL", years=range(1838, 1901)).both_sexes()
    prepared = prepare(data)
    assert np.diff(prepared.log_rates[..., 95:])[prepared.from_curve[..., 95]].min() >= 0
    found = jm.life_expectancy(np.exp(cut(prepared, "ISL", 1860, 1871).log_rates[1, -1]), widths=data.widths)
    assert found == pytest.approx(jm.gaps(data.select(years=1871))["e_male"][0], abs=0.05)


def test_an_age_with_no_deaths_is_shrunk_and_said_to_be(hmd):
    window = window_of(hmd.select(populations="ISL"), 2009, 2018, smooth_from=None)
    assert (window.deaths[:, :, :20].sum(axis=1) == 0).any() and (window.exposures.sum(axis=1) == 0).any()
    terms, fitted, _ = fit(PoissonLeeCarter(), window)
    assert terms.status == 0 and terms.remarks[sparse.SHRUNK]
    expected = np.nansum(window.exposures * np.exp(fitted), axis=1)
    observed = window.deaths.sum(axis=1)
    assert expected.sum() == pytest.approx(observed.sum(), rel=2e-3)
    assert poisson.cdf(observed, expected).min() > 0.2


def test_a_year_that_no_k_can_match_keeps_its_own_and_is_remarked_on(small):
    window = cut(small, "BEL", 1980, 2009)
    terms, fitted, _ = fit(LeeCarter("deaths"), window)
    np.testing.assert_allclose(
        np.sum(window.exposures * np.exp(fitted), -1)[:, 2:], window.deaths.sum(-1)[:, 2:]
    )
    deaths = window.deaths * np.where(np.arange(32) == 10, 50, 1)[:, None]
    odd, *_ = fit(LeeCarter("deaths"), dataclasses.replace(window, deaths=deaths))
    assert odd.remarks[UNMATCHED] and not terms.remarks[UNMATCHED]
    assert np.abs(odd.parts[0].indices - terms.parts[0].indices)[:, 2:].max() < 10


def test_gompertz_gives_every_direction_of_table_2(shared, hmd):
    table = pd.read_csv(shared / "reference" / "jallbjorn-jarner-table2.csv").query("model == 'gompertz'")
    assert len(table) == 84
    data = hmd.both_sexes().select(populations=list(table["population"].unique()), years=range(1950, 1981))
    prepared = prepare(data, smooth_from=None)
    for row in table.itertuples():
        _, fitted, later = fit(DynamicGompertz(), cut(prepared, row.population, 1950, row.jump_off))
        rates = np.exp([fitted[:, -1], fitted[:, -1] + (later - fitted[:, -1]) * 5 / 30])
        now, then = np.asarray(jm.life_expectancy(rates, widths=hmd.widths)) @ [1, -1]
        assert ("widening" if then > now else "narrowing") == row.direction, row


def test_the_sex_ratio_model_beats_lee_carter_for_males(hmd):
    data = hmd.both_sexes().select(years=range(1960, 2014))
    others, germany = (
        data.select(populations=WESTERN.split()),
        data.select(populations=["DEUTE", "DEUTW"]).pool(),
    )
    wins = 0
    for group in (others, germany):
        scores = jm.backtest(
            group, ["lee-carter", "sex-ratio:lee-carter"], 1998, 15, jump_off="observed", paths=0
        )
        errors = scores.query("sex == 'male'").pivot(index="population", columns="model", values="mae")
        wins += (errors["sex-ratio:lee-carter"] < errors["lee-carter"]).sum()
    assert wins >= 13
