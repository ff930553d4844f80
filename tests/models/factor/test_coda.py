"""CoDa's weights, processes and benchmark, on synthetic data and the Danish sample."""

import jax
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.analysis.forecasting.benchmark import pooled
from jaxmort.analysis.forecasting.preparation import prepare
from jaxmort.models.factor.coda import Coda, to_log_rates
from jaxmort.models.index_processes import PROCESSES
from jaxmort.models.window import Grid, Window

AGES = np.arange(0, 111, 5)
GRID = Grid(("female",), tuple(AGES.tolist()), (5.0,) * 22 + (np.inf,), 1)


def test_chance_at_the_oldest_ages_does_not_lead_the_index():
    """Synthetic: deaths move to older ages at a steady pace, and the last three parts are mostly noise."""
    trend = np.linspace(-1, 1, 32)
    logs = -(((AGES - 80) / 9) ** 2).clip(max=8) + np.outer(trend, AGES / 200)
    logs[:, -3:] += np.random.default_rng(0).normal(0, 1, (32, 3)) - 5
    coordinates = logs - logs.mean(axis=1, keepdims=True)

    @jax.jit
    def indices(coordinates):
        window = Window(to_log_rates(coordinates[None], GRID.widths), None, None, np.ones(32, bool), GRID)
        return [Coda(weights=weights).terms(window).parts[0].indices[0] for weights in ("deaths", "equal")]

    weighted, equal = np.asarray(indices(coordinates))
    assert np.corrcoef(weighted, trend)[0, 1] > 0.99
    u, s, _ = np.linalg.svd(coordinates - coordinates.mean(axis=0))
    np.testing.assert_allclose(np.abs(equal), np.abs(u[:, 0] * s[0]), atol=1e-7)
    assert abs(np.corrcoef(equal, trend)[0, 1]) < 0.9


def test_the_trend_sees_through_noise_and_a_deviation_stays():
    """Synthetic: 500 walks with drift, seen through noise of twice their shocks."""
    random = np.random.default_rng(1)
    series = random.normal(1, 1, (500, 80)).cumsum(axis=1) + random.normal(0, 2, (500, 80))
    past, later = series[:, :60], series[:, -1]
    covered = {}
    for kind in ("arima011", "drift"):
        lower, upper = np.asarray(PROCESSES[kind](past).interval(20, drift_uncertainty=True))[..., -1]
        covered[kind] = np.mean((lower < later) & (later < upper))
    assert 0.68 < covered["arima011"] < 0.85 and covered["drift"] > 0.97
    deviation = PROCESSES["arima110"](past)
    phi, step = np.asarray(deviation.ar)[:, 0], past[:, -1] - past[:, -2]
    limit = past[:, -1] + step * phi / (1 - phi)
    np.testing.assert_allclose(np.asarray(deviation.forecast(20))[:, -1], limit, atol=1e-3)


def test_three_periods_are_a_random_walk():
    process = PROCESSES["arima011"](np.array([[np.nan, 1, 2, 4.0]]))
    assert process.status == 0
    np.testing.assert_allclose(process.forecast(2), [[5.5, 7]])


def test_the_mean_benchmark_ignores_the_members_sizes(denmark):
    data = denmark.regroup(ages="abridged")
    labels = {name: getattr(data, name) for name in ("sexes", "years", "ages", "widths")}
    faster = np.exp(-0.02 * (data.years - 1974))[:, None]

    def group(size):
        deaths, exposures = np.concatenate([[data.deaths, data.exposures]] * 2, axis=1)
        deaths[1], exposures[1] = size * faster * deaths[1], size * exposures[1]
        return jm.Mortality.from_counts(deaths=deaths, exposures=exposures, populations=("a", "b"), **labels)

    def trend(size, average):
        fit = jm.fit(group(size), jm.model("coda-country", average=average))
        return fit.terms().query("term == 'K'")["value"].to_numpy()

    mean = np.exp(pooled(prepare(group(50))).unweighted.log_rates).swapaxes(0, 1)
    np.testing.assert_allclose(mean, data.rates[0] * (1 + faster) / 2)
    # With equal exposures, the pooled rates are the mean.
    np.testing.assert_allclose(trend(50, "mean"), trend(1, "pooled"), atol=1e-8)
    assert np.ptp(trend(50, "pooled")) > 1.1 * np.ptp(trend(50, "mean"))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("coda", {"weights": "death"}, "Did you mean 'deaths'"),
        ("coda", {"deviation": "ar1-mean"}, "no option 'deviation'"),
        ("coda-sex", {"average": "pooled"}, "no option 'average'"),
        ("product-ratio", {"estimator": "ml"}, "Unknown estimator"),
    ],
)
def test_bad_options_are_refused(name, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.model(name, **options)
