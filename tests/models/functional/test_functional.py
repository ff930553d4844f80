"""fda, product-ratio and mfdm, on synthetic surfaces of known terms and on real data.

Compilation is the cost, so nearly all windows have 22 age groups and room for 64 periods.
"""

import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.analysis.forecasting.preparation import prepare, windows
from jaxmort.messages import InputError
from jaxmort.models.functional.components import components
from jaxmort.models.functional.fda import SET_ASIDE, Functional
from jaxmort.models.functional.mfdm import Evidence, Multilevel
from jaxmort.models.functional.product_ratio import ProductRatio
from jaxmort.models.functional.smoothing import smoothed
from jaxmort.models.window import Grid, Window
from jaxmort.numerics.mixing import UNRELIABLE

AGES = np.array([0, 1, *range(5, 101, 5)])
GRID = Grid(("female", "male"), tuple(AGES.tolist()), (*np.diff(AGES).astype(float).tolist(), np.inf), 1)
LEVEL = np.log(0.02 * np.exp(-2 * AGES**0.5) + 5e-4 + 4e-5 * 1.1**AGES) + np.array([[0], [0.4]])
SHAPES = np.linalg.qr(np.vander(AGES / 100, 4, increasing=True))[0].T
YEARS = 60
FDA, ROBUST, RATIO = (
    Functional(components=2),
    Functional(components=2, robust=True),
    ProductRatio(components=2),
)
MULTILEVEL = Multilevel(components=2, explained=0.95)


def scores():
    """Uncorrelated and centred: a random walk with drift, then three AR(1) series."""
    shocks = np.random.default_rng(0).normal(size=(4, YEARS))
    series = [np.cumsum(0.03 * shocks[0] - 0.08)]
    series += [np.convolve(row, 0.6 ** np.arange(YEARS))[:YEARS] for row in shocks[1:]]
    q, r = np.linalg.qr(np.column_stack([np.ones(YEARS), *series]))
    return (q * np.sign(np.diag(r))).T[1:] * np.array([[abs(r[1, 1])], [1.2], [0.8], [0.4]])


K = scores()
TERM = K[:, :, None] * SHAPES[:, None]
SURFACES = {
    FDA: np.stack([TERM[0] + TERM[1], 0.8 * TERM[0] + TERM[2]]),
    RATIO: np.stack([TERM[0] + TERM[1] - TERM[2] - TERM[3], TERM[0] + TERM[1] + TERM[2] + TERM[3]]),
    MULTILEVEL: np.stack([TERM[0] + TERM[1], TERM[0] + TERM[2]]),
}


def synthetic(changes, room=64, exposure=1e9):
    deaths = np.random.default_rng(1).poisson(exposure * np.exp(LEVEL[:, None] + changes)).astype(float)
    cells = np.log(deaths / exposure), deaths, np.full(deaths.shape, exposure)
    padding = room - changes.shape[1]
    padded = (np.pad(x, ((0, 0), (padding, 0), (0, 0))) for x in cells)
    return Window(*padded, np.arange(room) >= padding, GRID, sparse=np.False_)


@cache
def compiled(model):
    return jax.jit(lambda window: model.terms(window))


def terms(model, window):
    return jax.tree.map(np.asarray, compiled(model)(window))


def estimate(model, *several):
    """Through `Model.fit`, with the one compiled `terms`."""
    found = jax.tree.map(lambda *x: np.stack(x), *(terms(model, window) for window in several))
    return model.estimate(found)


def assert_term(part, index, sex, expected):
    found = part.indices[index, -YEARS:, None] * part.loadings[index, sex][None]
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (FDA, [(0, 0, TERM[0]), (1, 0, TERM[1]), (2, 1, 0.8 * TERM[0]), (3, 1, TERM[2])]),
        (RATIO, [(0, 0, TERM[0]), (1, 1, TERM[1]), (2, 0, -TERM[2]), (2, 1, TERM[2]), (3, 1, TERM[3])]),
        (MULTILEVEL, [(0, 0, TERM[0]), (0, 1, TERM[0]), (2, 0, TERM[1]), (4, 1, TERM[2])]),
    ],
)
def test_known_terms_are_recovered(model, expected):
    fitted = estimate(model, synthetic(SURFACES[model]))
    part = jax.tree.map(lambda x: x[0], fitted.parts[0])
    assert fitted.status == 0
    np.testing.assert_allclose(part.level, LEVEL, atol=0.005)
    for index, sex, term in expected:
        assert_term(part, index, sex, term)
    assert part.loadings.any(axis=(1, 2)).sum() == len({index for index, _, _ in expected})
    ahead = np.asarray(model.forecast(jax.tree.map(lambda x: x[0], fitted), 400))
    np.testing.assert_allclose((ahead[0, -1] - ahead[0, -2]) @ SHAPES[0], -0.08, atol=0.01)


@pytest.mark.parametrize("model", [FDA, RATIO, MULTILEVEL])
def test_the_sex_ratio_converges_only_in_the_coherent_models(model):
    """In these data the sexes drift apart by 0.2 of the common trend."""
    fitted = jax.tree.map(lambda x: x[0], estimate(model, synthetic(SURFACES[FDA])))
    ratio = np.diff(model.forecast(fitted, 400), axis=0)[0]
    moved = np.abs(ratio[400] - ratio[300]).max()
    if model is FDA:
        assert moved > 0.25
    else:
        assert moved < 0.02
        assert np.abs(ratio[400] - 0.4).max() < np.abs(ratio[0] - 0.4).max()


def test_a_robust_fit_sets_a_war_aside():
    war = SURFACES[FDA].copy()
    war[1, 20:24] += 1.5 * np.exp(-((AGES - 25) ** 2) / 200)
    plain, robust = (terms(model, synthetic(war)) for model in (FDA, ROBUST))
    assert abs(plain.parts[0].loadings[3, 1] @ SHAPES[2]) < 0.9
    part = robust.parts[0]
    assert np.linalg.norm(part.loadings[2:, 1] @ SHAPES[[0, 2]].T, axis=1).min() > 0.999
    assert np.flatnonzero(np.isnan(part.noise[4:, 0, 0])).tolist() == [20, 21, 22, 23]
    np.testing.assert_allclose(np.diff(part.indices[2:, 23:29], 2), 0, atol=1e-12)
    assert robust.remarks[SET_ASIDE]
    assert not terms(ROBUST, synthetic(SURFACES[FDA])).remarks[SET_ASIDE]


def test_year_weights_give_the_weighted_decomposition():
    window = synthetic(SURFACES[RATIO])
    curves, weights = window.log_rates[1], 0.9 ** np.arange(YEARS)[::-1, None]
    found = jax.jit(lambda: components(window, curves, 2, decay=0.1))()
    mean = np.sum(weights * curves[4:], axis=0) / weights.sum()
    leading = np.linalg.svd(weights * (curves[4:] - mean))[2][:2]
    np.testing.assert_allclose(
        found.curves()[4:], mean + (curves[4:] - mean) @ leading.T @ leading, atol=1e-9
    )


def test_the_multilevel_likelihood_is_that_of_the_joint_normal():
    rng = np.random.default_rng(2)
    centred, loadings, guess = rng.normal(size=(2, 7, 5)), rng.normal(size=(3, 2, 5)), rng.normal(size=(3, 7))
    ours = jax.jit(
        jax.value_and_grad(lambda v: Evidence.of(centred, loadings, guess, np.ones(7, bool)).loglik(v))
    )
    for variances in rng.uniform(0.2, 3, size=(2, 5)):
        flat = loadings.reshape(3, 10)
        normal = stats.multivariate_normal(
            cov=flat.T * variances[:3] @ flat + np.diag(variances[3:].repeat(5))
        )
        expected = normal.logpdf(centred.swapaxes(0, 1).reshape(7, 10)).sum() + 35 * np.log(2 * np.pi)
        value, gradient = ours(variances)
        assert value == pytest.approx(expected, rel=1e-10)
        slopes = [(ours(variances + h)[0] - ours(variances - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


def test_the_multilevel_noise_has_the_known_spread_and_leaves_the_point_forecast():
    spread = np.array([0.01, 0.02])
    errors = spread[:, None, None] * np.random.default_rng(3).normal(size=(2, YEARS, len(AGES)))
    window = synthetic(np.stack([TERM[0] + 3 * TERM[1], TERM[0] + 3 * TERM[2]]) + errors)
    sampled, plain = terms(MULTILEVEL, window), terms(dataclasses.replace(MULTILEVEL, draws=0), window)
    np.testing.assert_allclose(sampled.parts[0].noise.std(axis=(0, 2)), spread, rtol=0.2)
    np.testing.assert_allclose(sampled.parts[0].indices, plain.parts[0].indices, atol=1e-10)
    assert sampled.parts[0].r_hat < 1.05
    assert not sampled.remarks[UNRELIABLE]


def test_padding_changes_nothing():
    short, long = (terms(ROBUST, synthetic(SURFACES[RATIO][:, :16], room, 1e6)) for room in (16, 64))
    np.testing.assert_array_equal(short.parameters, long.parameters)
    np.testing.assert_allclose(short.parts[0].loadings, long.parts[0].loadings, atol=1e-7)
    np.testing.assert_allclose(short.parts[0].indices, long.parts[0].indices[:, -16:], atol=1e-7)
    np.testing.assert_allclose(short.parts[0].noise, long.parts[0].noise[-16:], atol=1e-7)


def test_more_components_than_years_are_zero():
    window = synthetic(SURFACES[RATIO][:, :4], exposure=1e6)
    found = jax.jit(lambda: components(window, window.log_rates[0], 6))()
    assert found.used().tolist() == [True] * 3 + [False] * 3
    np.testing.assert_allclose(found.curves()[-4:], window.log_rates[0, -4:], atol=1e-9)


@pytest.mark.parametrize("model", [FDA, RATIO, MULTILEVEL])
def test_small_populations_gaps_and_short_windows(model, shared):
    data = jm.read(shared / "data" / "hmd", populations=["BEL", "ISL", "LUX"]).both_sexes()
    data = data.regroup(ages=AGES)
    spans = np.array([[0, 1890, 1950], [1, 1960, 2018], [2, 1960, 2018], [2, 2015, 2018]])
    batch, _ = windows(prepare(data), *spans.T)
    fitted = estimate(model, *(jax.tree.map(lambda x, i=i: x[i], batch) for i in range(4)))
    assert not fitted.status.any()
    for i in range(4):
        ahead = np.asarray(model.forecast(jax.tree.map(lambda x, i=i: x[i], fitted), 400, observed=True))
        np.testing.assert_allclose(ahead[:, 0], batch.log_rates[i, :, -1], atol=1e-10)
        assert np.isfinite(ahead).all()


@pytest.mark.parametrize("model", [FDA, RATIO])
def test_a_small_population_keeps_the_trough_of_childhood_and_the_hump_of_youth(model, usa):
    """Synthetic deaths at the USA's rates, among 10,000 people in each five years of age."""
    truth = usa.both_sexes().select(years=range(1980, 2020)).regroup(ages=AGES)
    lived = np.asarray(jm.life_table(truth.rates, widths=truth.widths, radix=2000).Lx)
    deaths = np.random.default_rng(0).poisson(lived * truth.rates).astype(float)
    data = dataclasses.replace(truth, deaths=deaths, exposures=lived, rates=deaths / lived)
    batch, _ = windows(prepare(data), *np.array([[0], [1980], [2019]]))
    window = jax.tree.map(lambda x: x[0], batch)
    fitted = np.nan_to_num(window.exposures * np.exp(terms(model, window).parts[0].fitted()))
    for groups in (slice(2, 4), slice(4, 6)):
        assert fitted[..., groups].sum() == pytest.approx(deaths[..., groups].sum(), rel=0.05)


def test_rates_alone_are_smoothed_and_a_wide_open_group_is_left(denmark):
    data = denmark.both_sexes().regroup(ages=range(86), period=5)
    batch, _ = windows(prepare(data), np.array([0]), data.years[:1], data.years[-2:-1])
    window = jax.tree.map(lambda x: x[0], dataclasses.replace(batch, deaths=None, exposures=None))
    curves, observed = (
        np.asarray(x)[:, window.present] for x in (jax.jit(smoothed)(window), window.log_rates)
    )
    assert np.abs(curves - observed)[..., 50:].mean() < 0.03
    assert np.abs(np.diff(curves[..., 30:85], 2)).mean() < np.abs(np.diff(observed[..., 30:85], 2)).mean() / 5
    assert (np.diff(curves[..., 65:]) >= 0).all()
    np.testing.assert_array_equal(curves[..., -1], observed[..., -1])


@pytest.mark.parametrize(
    ("model", "option", "value"),
    [
        (Functional, "components", 0),
        (Functional, "decay", 1),
        (Functional, "trend", "walk"),
        (ProductRatio, "monotone_from", -1),
        (ProductRatio, "stationary", "drift"),
        (Multilevel, "explained", 90),
        (Multilevel, "draws", 3),
    ],
)
def test_bad_options(model, option, value):
    with pytest.raises(InputError, match=option):
        model(**{option: value})
