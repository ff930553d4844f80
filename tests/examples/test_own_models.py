import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_penalised_fit_solves_its_score_equations(denmark, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    example, found = runpy.run_path(str(EXAMPLES / "penalised_lee_carter.py")), {}
    names, search = example["main"].__globals__, example["penalised"]
    names["penalised"] = lambda *arguments: found.update(search(*arguments)) or found
    example["main"](example["argparse"].Namespace(out=tmp_path, weight=1e7, steps=500))
    a, b, k = (np.asarray(found[name]) for name in "abk")
    expected = denmark.exposures[0] * np.exp(a[:, None] + k[..., None] * b[:, None])
    residuals, second = denmark.deaths[0] - expected, np.diff(np.eye(100)[1:], 2, axis=0)
    # In b, the score is the penalty's slope plus one multiplier for the constraint.
    score = np.einsum("stx,st->sx", residuals, k) - 2e7 * b @ second.T @ second
    unit = np.sqrt(np.einsum("stx,st->sx", expected, k**2) + 12e7)
    assert np.abs((score - np.median(score, axis=1, keepdims=True)) / unit).max() < 0.05
    assert np.abs(residuals.sum(axis=1) / np.sqrt(expected.sum(axis=1))).max() < 0.05
    table = pd.read_csv(tmp_path / "penalised_lee_carter.csv").set_index(["fit", "sex"])
    assert (table.loc["penalised", "roughness"] < table.loc["plain", "roughness"] / 20).all()


def test_the_posterior_agrees_with_least_squares_and_scipys_likelihood(denmark, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["", "--out", str(tmp_path), "--draws", "60"])
    runpy.run_path(str(EXAMPLES / "numpyro_gompertz.py"), run_name="__main__")
    table = pd.read_csv(tmp_path / "numpyro_gompertz.csv", index_col="parameter")
    deaths, rates = denmark.deaths[0, ..., 60:90], denmark.rates[0, ..., 60:90]
    x, y = np.arange(60, 90) - 75, np.log(rates).reshape(-1, 30)
    lines = np.array(
        [np.polyfit(x, row, 1, w=w**0.5) for row, w in zip(y, deaths.reshape(-1, 30), strict=True)]
    )
    means = denmark.exposures[0, ..., 60:90] * np.exp(lines @ [x, x * 0 + 1]).reshape(deaths.shape)
    spreads = np.linspace(1, 6, 101)
    phis = (100 / spreads[:, None, None, None]) ** 2
    loglik = scipy.stats.nbinom.logpmf(deaths.round(), phis, phis / (phis + means)).sum(axis=(1, 2, 3))
    drift = np.diff(100 * lines[:, 1].reshape(2, -1).mean(axis=0)).mean()
    assert table.loc["drift_per_cent", "lower"] < drift < table.loc["drift_per_cent", "upper"]
    lower, upper = table.loc["overdispersion_per_cent", ["lower", "upper"]]
    assert upper - 1 < lower < spreads[loglik.argmax()] < upper
