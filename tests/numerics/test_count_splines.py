import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.interpolate import BSpline

from jaxmort.numerics.count_splines import knots_for, smooth_log_rates

AGES = np.arange(101)
X = tuple((AGES**0.4).tolist())
TRUTH = np.log(
    5e-3 * np.exp(-3 * AGES**0.5) + 2e-4 + 6e-4 * np.exp(-((AGES - 22) ** 2) / 60) + 3e-5 * 1.1**AGES
)
DIP = TRUTH - 1.5 * np.exp(-((AGES - 88) ** 2) / 40)


@pytest.fixture(scope="module")
def curves():
    """Synthetic: a large population, one with a dip at old ages, and 62 with many zeros."""
    exposures = np.repeat([[1e5, 1e4] + [1e3] * 62], 101, axis=0)
    deaths = np.random.default_rng(0).poisson(exposures * np.exp([TRUTH, DIP] + [TRUTH] * 62).T).clip(0.01)
    smooth = jax.jit(lambda d, e: smooth_log_rates(X, d, e, rising_from=X[65], dispersion=1.0))
    return deaths, exposures, np.asarray(smooth(deaths, exposures))


def dense_problem():
    knots = knots_for(X)
    splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)
    edges = np.linspace(X[0], X[-1], 40001)
    curvature = splines((edges[1:] + edges[:-1]) / 2, 2)
    return splines(X), curvature.T @ curvature * (edges[1] - edges[0])


def implied(deaths, exposures, fitted, rows=slice(None)):
    """The coefficients, the likelihood's and the penalty's gradients, and the penalty that balances them."""
    basis, roughness = dense_problem()
    coefficients = np.linalg.lstsq(basis, fitted)[0]
    score, bend = basis.T @ (deaths - exposures * np.exp(fitted)), roughness @ coefficients
    return coefficients, score, bend, score[rows] @ bend[rows] / (bend[rows] @ bend[rows])


def test_the_curve_is_the_penalised_optimum_at_the_likeliest_penalty(curves):
    deaths, exposures, fitted = (x[:, 0] for x in curves)
    _, score, bend, penalty = implied(deaths, exposures, fitted)
    np.testing.assert_allclose(score, penalty * bend, atol=1e-3 * np.abs(score).max())

    basis, roughness = dense_problem()
    weights = exposures * np.exp(fitted)
    working = fitted + deaths / weights - 1

    def restricted(log_penalty):
        matrix = basis.T @ (weights[:, None] * basis) + np.exp(log_penalty) * roughness
        moment = basis.T @ (weights * working)
        left = weights @ working**2 - moment @ np.linalg.solve(matrix, moment)
        variance = min(left / 99, 1)
        return left / variance + 99 * np.log(variance) + np.linalg.slogdet(matrix)[1] - 28 * log_penalty

    assert abs(np.log(penalty) - optimize.minimize_scalar(restricted, bounds=(-8, 8)).x) < 0.2


def test_a_dip_at_old_ages_gives_the_constrained_optimum(curves):
    deaths, exposures, fitted = (x[:, 1] for x in curves)
    assert np.diff(DIP[65:]).min() < -0.05
    assert np.diff(fitted[65:]).min() > -1e-4
    coefficients, score, bend, penalty = implied(deaths, exposures, fitted, slice(15))
    # Karush, Kuhn and Tucker: only a difference that is held at 0 has a multiplier, and it is positive.
    multipliers, held = np.cumsum(score - penalty * bend)[:-1], np.diff(coefficients) < 0
    held[:20] = False
    assert multipliers[held].min() > 0
    assert np.abs(multipliers[~held]).max() < 1e-3 * multipliers.max()


def test_zeros_count_so_that_the_deaths_add_up(curves):
    deaths, exposures, fitted = curves
    assert (deaths[1:15, 2:] < 1).mean() > 0.7
    np.testing.assert_allclose((exposures * np.exp(fitted)).sum(axis=0), deaths.sum(axis=0), rtol=1e-5)


def test_the_curves_are_nearer_the_truth_than_the_cells(curves):
    deaths, exposures, fitted = (np.delete(x, 1, axis=1) for x in curves)
    raw, smooth = (
        np.mean((x - TRUTH[:, None]) ** 2, axis=0) for x in (np.log(deaths.clip(0.5) / exposures), fitted)
    )
    assert smooth[0] < raw[0] / 2
    assert smooth[1:].mean() < raw[1:].mean() / 2


@pytest.mark.parametrize("count", [5, 22, 28, 29, 46, 131])
def test_knots_are_distinct_and_span_the_ages(count):
    x = tuple((np.arange(count) ** 0.4).tolist())
    knots = knots_for(x)
    assert (knots[0], knots[-1], len(knots)) == (x[0], x[-1], min(count, 28))
    assert (np.diff(knots) > 0).all()
