import json
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmort.series.cointegration import johansen

PEER = json.loads((Path(__file__).parent / "statsmodels-johansen.json").read_text())
ALPHA, BETA, RHO = np.array([-0.2, 0.3]), np.array([1, -0.8]), 0.1
GAMMA, MU, ROOT = np.array([[-0.2, 0.1], [0, 0.2]]), np.array([-1, -0.5]), np.array([[1, 0], [0.6, 0.8]])


@cache
def fitter(**options):
    return jax.jit(jax.vmap(partial(johansen, **options)))


def simulated(count, times, alpha=ALPHA):
    """Synthetic pairs, after 30 periods to settle."""
    rng, y = np.random.default_rng(1), np.zeros((times + 30, count, 2))
    for t in range(2, len(y)):
        pull = np.outer(y[t - 1] @ BETA + RHO * t, alpha)
        y[t] = y[t - 1] + MU + (y[t - 1] - y[t - 2]) @ GAMMA.T + pull + rng.normal(size=(count, 2)) @ ROOT.T
    return y[30:].transpose(1, 2, 0)


@pytest.mark.parametrize("position", range(5))
def test_it_agrees_with_statsmodels_on_real_indices(position):
    samples = PEER["denmark"], PEER["usa"]
    cases = [sample["cases"][position] for sample in samples]
    padded = [np.pad(x["k"], ((0, 0), (96 - len(x["k"][0]), 0)), constant_values=np.nan) for x in samples]
    systems = fitter(**{key: cases[0][key] for key in ("rank", "lags", "trend")})(np.array(padded))
    forecasts = jax.jit(jax.vmap(lambda system: system.forecast(20)))(systems)
    systems = jax.tree.map(np.asarray, systems)
    ours = {"forecast": np.asarray(forecasts)[..., [0, 4, 19]], "pi": systems.coefficients[..., -3:-1]}
    ours |= {"eigenvalues": systems.eigenvalues, "trace": systems.trace}
    for name in ours.keys() & cases[0].keys():
        np.testing.assert_allclose(ours[name], [case[name] for case in cases], atol=1e-7, err_msg=name)


def test_it_recovers_a_system_across_missing_periods():
    series = simulated(400, 600)
    series[:, :, [50, 51, 120, 598]] = np.nan
    systems = jax.tree.map(np.asarray, fitter()(series))
    assert systems.rank.all() and not systems.status.any()
    truth = np.hstack([GAMMA, np.outer(ALPHA, [*BETA, RHO])])
    np.testing.assert_allclose(systems.coefficients.mean(axis=0)[:, 1:], truth, atol=0.015)
    np.testing.assert_allclose(systems.sigma.mean(axis=0), 1, atol=0.01)
    stated = np.sqrt(np.sum(systems.errors**2, axis=1).mean(axis=0))
    np.testing.assert_allclose(stated[:, 1:], systems.coefficients.std(axis=0)[:, 1:], rtol=0.15)


def test_the_trace_test_has_its_size():
    assert 0.02 < np.mean(fitter()(simulated(400, 600, 0 * ALPHA)).rank) < 0.08


def test_what_cannot_be_a_system_is_two_walks():
    series = simulated(400, 600)
    series[0, :, :-8] = series[1, :, ::2] = np.nan
    series[2, 0] += 1000 * 1.2 ** np.arange(-599, 1)
    series[2, :, :-50] = np.nan
    series[3] = np.outer([1, 2], np.arange(600))
    systems = jax.tree.map(lambda x: np.asarray(x)[:4], fitter()(series))
    assert systems.short.tolist() == [True, True, False, False]
    assert systems.unstable[2]
    assert not systems.status.any() and not systems.rank.any()
    drifts = (series[0, :, -1] - series[0, :, -8]) / 7, (series[1, :, -1] - series[1, :, 1]) / 598, [1, 2]
    np.testing.assert_allclose(systems.coefficients[[0, 1, 3], :, 0], drifts, atol=1e-9)
