"""The densities against SciPy, and the simulators against the distributions that they should have."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

from jaxmort.messages import InputError
from jaxmort.models.e0_protocol import History
from jaxmort.models.un import double_logistic as dl
from jaxmort.models.un import e0_gap
from jaxmort.models.un.five_years import annual_weights, five_year_periods

PATHS = 20_000


def evaluator(model, data):
    """The log density and every site's value, at given values of the latent sites."""

    def evaluate(latent):
        density, sites = log_density(handlers.seed(model, 0), (data,), {}, latent)
        return density, {name: site["value"] for name, site in sites.items()}

    return jax.jit(evaluate)


def gain(curve, e):
    d1, d2, d3, d4, k, z = curve
    first = k / (1 + np.exp(-np.log(81) * (e - d1 - d2 / 2) / d2))
    return first + (z - k) / (1 + np.exp(-np.log(81) * (e - d1 - d2 - d3 - d4 / 2) / d4))


def log_jacobian(fn, x):
    columns = [(fn(x + 1e-5 * unit) - fn(x - 1e-5 * unit)) / 2e-5 for unit in np.eye(len(x))]
    return np.linalg.slogdet(columns)[1]


def test_the_female_posterior_is_the_truncated_hierarchy_times_its_jacobian():
    random = np.random.default_rng(0)
    level, gains = random.uniform(30, 88, (3, 17)), random.normal(2, 1, (3, 17))
    gains[0, 2:], gains[1, 5] = np.nan, np.nan  # The other two take two columns each.
    evaluate = evaluator(dl.model, dl.pack(level, gains, 1.15))

    def truncated(x, mean, sd, low):
        low, high = ((np.array(bound) - mean) / sd for bound in (low, [*dl.HIGHEST[:5], 1.15]))
        return stats.truncnorm.logpdf(x, low, high, mean, sd).sum()

    differences = []
    for _ in range(4):
        rest = {"precision": random.gamma(2, 3, 6), "log_sd": random.normal(0, 0.5, 5)}

        def at(x, rest=rest):
            return jax.device_get(evaluate({"world_score": x[:6], "score": x[6:].reshape(6, 3), **rest}))

        density, sites = at(scores := random.normal(0, 1.5, 24))
        world, curves, log_sd = sites["world"], sites["curve"], rest["log_sd"]
        assert (np.vstack([world, curves])[:, :4].sum(axis=1) < 86).all()
        precision = rest["precision"] / np.square(dl.PRIOR_SPREAD)
        expected = stats.gamma.logpdf(precision, 2, scale=1 / np.square(dl.PRIOR_SPREAD)).sum()
        expected += truncated(world, np.array(dl.PRIOR_MEAN), np.array(dl.PRIOR_SD), dl.WORLD_LOWEST)
        expected += truncated(curves, world, precision**-0.5, dl.LOWEST)
        expected += stats.norm.logpdf(log_sd[-1]) + stats.norm.logpdf(np.diff(log_sd), 0, 0.4).sum()
        sd = np.exp(np.interp(level, dl.KNOTS, log_sd))
        expected += np.nansum(stats.norm.logpdf(gains, gain(curves.T[..., None], level), sd))
        expected += log_jacobian(lambda x, at=at: np.append(at(x)[1]["world"], at(x)[1]["curve"]), scores)
        differences.append(density - expected)
    assert np.ptp(differences) < 1e-6


def test_the_gap_posterior_is_a_t_regression_below_83_and_a_walk_above():
    random = np.random.default_rng(1)
    first, female, gap = (
        random.uniform(40, 70, 4),
        random.uniform(60, 88, (4, 9)),
        random.normal(5, 0.4, (4, 9)),
    )
    gap[2, 3] = np.nan
    evaluate, differences = evaluator(e0_gap.model, e0_gap.changes(first, female, gap)), []
    for _ in range(4):
        positive = dict(zip(("scale", "excess_freedom", "upper_sd"), random.gamma(3, 0.3, 3), strict=True))
        density, sites = evaluate({"score": random.normal(size=5), **positive})
        b0, b1, b2, b3, b4, scale, freedom, upper_sd = np.asarray(sites["gap"])
        level, before, now = female[:, 1:], gap[:, :-1], gap[:, 1:]
        mean = b0 + b1 * first[:, None] + b2 * before + b3 * level + b4 * np.maximum(level - 75, 0)
        steps = np.where(
            level <= 83, stats.t.logpdf(now, freedom, mean, scale), stats.norm.logpdf(now, before, upper_sd)
        )
        change = np.mean((mean - before)[~np.isnan(steps)])
        expected = (
            np.nansum(steps) + stats.norm.logpdf([change, b1, b2 - 1, b3, b4], 0, e0_gap.PRIOR_SD).sum()
        )
        expected += stats.lognorm.logpdf([scale, upper_sd], 0.5, scale=[0.3, scale]).sum()
        differences.append(density - expected - stats.gamma.logpdf(freedom - 1, 2, scale=10))
    assert np.ptp(differences) < 1e-8


def test_a_female_step_is_normal_around_the_curve():
    curve, sd = np.array([10, 38, 12, 18, 3, 0.6]), np.array([2, 1.8, 1.2, 0.8, 0.2])
    simulate = jax.jit(dl.simulate, static_argnums=4)
    one, two = np.asarray(
        simulate(jax.random.key(0), 75.0, np.tile(curve, (PATHS, 1)), np.tile(sd, (PATHS, 1)), 2)
    )
    assert stats.kstest(one, stats.norm(75 + gain(curve, 75), 0.4).cdf).pvalue > 0.01
    shocks = (two - one - gain(curve, one)) / np.exp(np.interp(one, dl.KNOTS, np.log(sd)))
    assert stats.kstest(shocks, stats.norm.cdf).pvalue > 0.01
    assert abs(np.corrcoef(one, shocks)[0, 1]) < 0.03


@pytest.mark.parametrize(
    ("start", "female", "law", "low", "high"),
    [
        (5.0, 85.0, stats.t(2.5, -0.3 + 0.2 + 0.96 * 5 + 0.425 - 0.7, 0.3), 0, 18),
        (0.2, 70.0, stats.t(2.5, -0.3 + 0.2 + 0.96 * 0.2 + 0.35, 0.3), 0, 18),
        (-0.5, 86.5, stats.norm(-0.5, 0.4), -0.5, 18),
        (17.8, 86.5, stats.norm(17.8, 0.4), 0, 18),
    ],
)
def test_a_step_of_the_gap_follows_its_regime_within_the_bounds(start, female, law, low, high):
    parameters = np.tile([-0.3, 0.004, 0.96, 0.005, -0.07, 0.3, 2.5, 0.4], (PATHS, 1))
    (gap,) = jax.jit(e0_gap.simulate)(jax.random.key(1), start, 50.0, np.full((1, PATHS), female), parameters)
    assert low <= gap.min() and gap.max() <= high
    assert (
        stats.kstest((law.cdf(gap) - law.cdf(low)) / (law.cdf(high) - law.cdf(low)), "uniform").pvalue > 0.01
    )


def test_years_are_averaged_back_from_each_populations_last():
    years = np.arange(1990, 2002)
    values = np.tile(years - 1920.0, (2, 2, 1))
    values[1, 1, -1], values[1, 0, 2] = np.nan, np.nan
    periods = five_year_periods(History(("a", "b"), ("female", "male"), years, 1, 0, values))
    assert periods.jump_offs.tolist() == [2001, 2000]
    assert periods.starts.tolist() == [[1987, 1992, 1997], [1986, 1991, 1996]]
    np.testing.assert_array_equal(periods.values[:, 0], [[np.nan, 74, 79], [np.nan, np.nan, 78]])


@pytest.mark.parametrize("years", [1, 3, 4, 20])
def test_interpolation_carries_a_straight_line_back_to_single_years(years):
    for observed, start in ((False, -2), (True, 0)):
        weights = annual_weights(years, observed=observed)
        means = np.append(start, 3 + 5 * np.arange(len(weights) - 1))
        np.testing.assert_allclose(means @ weights, np.arange(years + 1), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"period": 10}, "10 years long"), ({"age": 65}, "at birth"), ({"sexes": ("male",)}, "no females")],
)
def test_histories_that_the_priors_do_not_describe_are_refused(change, message):
    history = History(("a",), ("female",), np.arange(1990, 2010), 1, 0, np.full((1, 1, 20), 70.0))
    with pytest.raises(InputError, match=message):
        five_year_periods(history._replace(**change))
