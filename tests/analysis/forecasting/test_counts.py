import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxmort as jm
from jaxmort.analysis.forecasting.preparation import prepare, whole_windows
from jaxmort.models.terms import Factors, Index


def arrays(data, model="lee-carter", **options):
    return jm.fit_counts(model, data.deaths, data.exposures, ages=data.ages, widths=data.widths, **options)


@pytest.fixture(scope="module")
def awkward(populations):
    """Synthetic: Denmark; a village with empty cells and a lost year; and one with a missing cell."""

    def village(deaths, exposures):
        deaths[:], exposures[:] = np.random.default_rng(0).poisson(deaths / 150), exposures / 150
        deaths[:, ::2, -1] = exposures[:, ::2, -1] = 0
        deaths[:, 5] = deaths[0, 9, -2] = np.nan

    def holed(deaths, exposures):
        deaths[0, 3, 4] = np.nan

    return populations(whole=None, village=village, holed=holed)


def test_a_traced_fit_is_the_labelled_one_and_has_its_gradient_through_every_rule(awkward):
    """Smoothing, stand-ins, the jump-off's scaling, a benchmark whose members change, and a failure."""

    def cost(deaths, exposure):
        fit = jm.fit_counts("li-lee-country", deaths, exposure, ages=awkward.ages, smooth_from=90)
        rates = fit.forecast(35, jump_off="observed")
        e0 = jm.life_expectancy(rates[:2, :, -1], widths=awkward.widths)
        annuity = jm.annuity(jm.cohort(rates[:2], 65, ages=awkward.ages), 65)
        return e0.sum() + annuity.sum(), (rates, fit.loglik, fit.status)

    program, counts = (
        jax.jit(jax.value_and_grad(cost, (0, 1), has_aux=True)),
        (awkward.deaths, awkward.exposures),
    )
    (_, (rates, loglik, status)), gradients = program(*counts)
    labelled = jm.fit(awkward, "li-lee-country", smooth_from=90)
    np.testing.assert_array_equal(status, [0, 0, jm.Status.NO_DATA])
    np.testing.assert_allclose(
        rates[:2], labelled.forecast(35, jump_off="observed").to_mortality().rates, rtol=1e-10
    )
    np.testing.assert_allclose(loglik.ravel(), labelled.summary()["loglik"], rtol=1e-11)
    assert np.isnan(rates[2]).all()
    for position, gradient in enumerate(gradients):
        assert np.isfinite(gradient[:2]).all()
        direction = np.nan_to_num(np.random.default_rng(1).normal(size=gradient.shape) * counts[position])
        direction[2] = 0
        above, below = (
            program(*(x + step * direction * (i == position) for i, x in enumerate(counts)))[0][0]
            for step in (1e-5, -1e-5)
        )
        assert float(np.sum(gradient[:2] * direction[:2])) == pytest.approx(
            float(above - below) / 2e-5, rel=1e-5
        )
    negative = counts[0].copy()
    negative[2, 0, 3, 4] = -1
    assert program(negative, counts[1])[0][1][2][2] == jm.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("naive", {}),
        ("gompertz", {}),
        ("lee-carter", {"adjust": "deaths"}),
        ("lee-carter-poisson", {}),
        ("coda-sex", {}),
        ("mfdm", {"draws": 0, "components": 2}),
        ("apc-skew:naive", {"last_age": 14}),
    ],
)
def test_each_family_has_the_gradient_of_its_terms(name, options, denmark):
    data = denmark.select(years=range(2001, 2013), ages=range(3, 40))
    window = jax.tree.map(lambda x: jnp.asarray(x[0]), whole_windows(prepare(data))[0])
    assert (window.deaths == 0).any()
    model, random = jm.model(name, **options), np.random.default_rng(0)
    weights, direction = random.normal(size=(2, *window.deaths.shape))

    def figure(change):
        moved = dataclasses.replace(
            window, log_rates=window.log_rates + change, deaths=window.deaths * jnp.exp(change)
        )
        return jnp.sum(weights * sum(part.fitted() for part in model.terms(moved).parts))

    program = jax.jit(jax.value_and_grad(figure))
    above, below = (program(step * direction)[0] for step in (1e-5, -1e-5))
    assert float(np.sum(program(0 * direction)[1] * direction)) == pytest.approx(
        float(above - below) / 2e-5, rel=1e-5
    )


def test_on_known_arrays_it_is_the_labelled_fit(abridged, fitted, by_hand):
    fit = arrays(abridged)
    np.testing.assert_allclose(fit.forecast(10), fitted.forecast(10).to_mortality().rates, rtol=1e-12)
    np.testing.assert_allclose(fit.rates.ravel(), fitted.residuals()["fitted"], rtol=1e-12)
    for name, expected in zip("abk", by_hand, strict=True):
        np.testing.assert_allclose(fit.parameters[name][0], expected, atol=1e-10)
    np.testing.assert_allclose(
        np.exp(fit.surface(10).log_rates[0] - fitted.surface(10).log_rates), 1, rtol=1e-12
    )
    assert f"status=[ok],\n  loglik=[[{fitted.summary()['loglik'][0]:.6g}, " in repr(fit)
    male = jm.fit_counts("lee-carter", abridged.deaths[0, 1], abridged.exposures[0, 1], ages=abridged.ages)
    np.testing.assert_allclose(male.forecast(10), fit.forecast(10)[0, 1], rtol=1e-12)


def test_paths_spread_as_a_random_walk_and_items_are_independent(abridged, by_hand):
    twice = (np.repeat(x, 2, axis=0) for x in (abridged.deaths, abridged.exposures))
    fit = jm.fit_counts("lee-carter", *twice, ages=abridged.ages)
    fit = dataclasses.replace(fit, estimate=dataclasses.replace(fit.estimate, record=None))  # Plain walks.
    paths = np.log(fit.simulate(jax.random.PRNGKey(0), 10, 4000, drift_uncertainty=False))
    assert paths.shape == (4000, 2, 2, 11, len(abridged.ages))
    central, (_, b, k) = np.log(fit.forecast(10)), by_hand
    np.testing.assert_allclose(paths[7, :, :, 0], central[:, :, 0], rtol=1e-12)
    z = (paths - central)[:, :, :, -1, 3] / (b[:, 3] * np.diff(k).std(axis=1, ddof=1) * 10**0.5)
    np.testing.assert_allclose([z.mean(axis=0), z.std(axis=0) - 1], 0, atol=0.05)
    assert abs(np.corrcoef(z[:, :, 0].T)[0, 1]) < 0.05


def test_the_likelihood_at_other_parameters_is_scipys(abridged):
    deaths, exposure = abridged.deaths[0].round(), abridged.exposures[0]
    fit = jm.fit_counts("li-lee", deaths, exposure, ages=abridged.ages)
    random = np.random.default_rng(0)
    p = {name: np.asarray(x) * random.normal(1, 0.01, x.shape) for name, x in fit.parameters.items()}
    rates = np.exp(
        p["a"][:, None] + p["K"][..., None] * p["B"][:, None] + p["k"][..., None] * p["b"][:, None]
    )
    poisson = scipy.stats.poisson.logpmf(deaths, exposure * rates).sum(axis=(1, 2))
    np.testing.assert_allclose(fit.log_likelihood(p), poisson, rtol=1e-11)
    for phi in (np.array([3.0, 500.0])[:, None, None], np.full((2, 1, 1), 30.0)):
        expected = scipy.stats.nbinom.logpmf(deaths, phi, phi / (phi + exposure * rates)).sum(axis=(1, 2))
        np.testing.assert_allclose(fit.log_likelihood(p, phi), expected, rtol=1e-11)
    np.testing.assert_allclose(fit.log_likelihood(p, np.full((2, 1, 1), np.inf)), poisson, rtol=1e-11)
    slopes = jax.grad(lambda a: fit.log_likelihood(p | {"a": a}).sum())(p["a"])
    np.testing.assert_allclose(slopes, (deaths - exposure * rates).sum(axis=1), atol=1e-6)

    own = fit.with_parameters(p | {"b": 0 * p["b"]})
    index = p["K"][0, -1] + np.diff(p["K"][0]).mean() * np.arange(6)
    np.testing.assert_allclose(own.forecast(5), np.exp(p["a"][:, None] + index[:, None] * p["B"]), rtol=1e-11)
    np.testing.assert_allclose(
        own.forecast(5, jump_off="observed")[:, 0], (deaths / exposure)[:, -1], rtol=1e-11
    )


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("naive", "a k"),
        ("gompertz", "alpha beta alpha_half_gap beta_half_gap"),
        ("product-ratio", "a B1 b1 K1 k1"),
        ("apc-skew:coda", "a b k mu Phi hump age period cohort"),
    ],
)
def test_parameters_keep_each_models_structure(name, names, denmark):
    data = denmark.select(years=range(2001, 2013), ages=range(3, 40))
    window = jax.tree.map(lambda x: jnp.asarray(x[0]), whole_windows(prepare(data))[0])
    options = {"product-ratio": {"components": 1}, "apc-skew:coda": {"last_age": 14}}.get(name, {})
    shapes = jax.eval_shape(jm.model(name, **options).terms, window).parts
    assert {key for part in shapes for key in jax.eval_shape(type(part).parameters, part)} == set(
        names.split()
    )


def test_a_profile_that_the_sexes_share_with_opposite_signs_stays_so():
    loadings = jnp.array([[[-1.0, 2, 0], [1, -2, 0]]])
    labels = (Index("k", "both", "ar1"),)
    part = Factors(jnp.ones((2, 3)), loadings, jnp.array([[jnp.nan, 1.0]]), jnp.zeros((2, 3)), labels)
    assert part.parameters()["b"].tolist() == [[1, -2, 0]]
    moved = part.with_parameters(part.parameters() | {"b": jnp.array([[-3.0, 5, 7]])})
    assert moved.loadings.tolist() == [[[3, -5, 0], [-3, 5, 0]]]
    np.testing.assert_array_equal(moved.from_observed().fitted(), part.fitted())


def test_few_deaths_are_noted(awkward):
    with pytest.warns(jm.Note, match="In this fit, a sex has fewer than 100 deaths"):
        jm.fit_counts(
            "lee-carter", awkward.deaths[:1] / 1000, awkward.exposures[:1] / 1000, ages=awkward.ages
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "mfdm"}, "MCMC.*draws=0"),
        ({"model": "un"}, "no death rates"),
        ({"model": "li-lee", "shape": (9, 4)}, "needs females and males"),
        ({"model": "li-lee-country"}, "follows a group"),
        ({"model": "li-lee-country", "benchmark": (np.ones((2, 8, 4)),) * 2}, "last three must be"),
        ({"shape": (3, 9, 4)}, "third axis from the end is the sex"),
        ({"shape": (2, 2, 4)}, "at least 3 periods"),
        ({"ages": range(5)}, "There are 5 ages"),
        ({"ages": [0, 2, 1, 3]}, "increasing"),
        ({"widths": [1, 1, 2, 1]}, "must end where"),
        ({"exposure": np.ones((2, 4, 9))}, "same axes"),
        ({"deaths": -np.ones((2, 9, 4))}, "not negative"),
    ],
)
def test_bad_input(change, message):
    cells = np.ones(change.get("shape", (2, 9, 4)))
    given = {"model": "lee-carter", "deaths": cells, "exposure": cells, "ages": range(4)} | change
    with pytest.raises(jm.InputError, match=message):
        jm.fit_counts(**{name: value for name, value in given.items() if name != "shape"})


def test_bad_parameters(abridged):
    fit = arrays(abridged)
    for arguments, message in (
        (({"kappa": 0},), "Unknown parameter 'kappa'"),
        (({"a": np.zeros(3)},), "a must have the shape"),
        (({}, -1), "must be positive"),
        (({}, [1, 2]), "does not broadcast"),
    ):
        with pytest.raises(jm.InputError, match=message):
            fit.log_likelihood(*arguments)


def test_a_tracer_in_a_labelled_function_names_the_array_form(abridged):
    labels = {name: getattr(abridged, name) for name in ("sexes", "years", "ages", "widths")}
    for labelled in (
        lambda x: jm.Mortality.from_counts(deaths=x, exposures=abridged.exposures, **labels),
        lambda x: dataclasses.replace(abridged, deaths=x),
        partial(jm.fit, model="lee-carter"),
        jm.gaps,
        jm.read,
    ):
        with pytest.raises(jm.InputError, match="jaxmort.fit_counts"):
            jax.grad(labelled)(abridged.deaths)
