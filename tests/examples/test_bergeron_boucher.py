import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

ROOT = Path(__file__).resolve().parents[2]
SCORES = Path(__file__).with_name("bergeron-boucher-scores.csv")


@pytest.fixture(scope="module")
def countries(shared):
    design = runpy.run_path(str(ROOT / "examples" / "bergeron_boucher_design.py"))
    return design["countries"](shared / "data" / "hmd")


def test_the_script_sums_up_its_scores_as_the_paper_does(monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    scores = shutil.copy(SCORES, tmp_path)
    monkeypatch.setattr(sys, "argv", ["", "not-read", "--scores", scores, "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "bergeron_boucher_backtest.py"), run_name="__main__")
    assert len(list(tmp_path.glob("*figure[67].png"))) == 2
    assert "a sex-ratio one is best in 15 (the paper: 15)" in capsys.readouterr().out
    for year in (1998, 1983):
        table = pd.read_csv(tmp_path / f"bergeron-boucher-table-{year}.csv", index_col="model")
        assert (table["countries"] == 18).all()
        males = (
            pd.read_csv(SCORES).query("jump_off == @year and sex == 'male'").groupby("model")["mae"].mean()
        )
        np.testing.assert_allclose(table["male_mae"], males[table.index])


def test_the_published_scores_are_still_those_of_the_models(countries):
    models = ["lee-carter", "sex-ratio:lee-carter"]
    fresh = jm.backtest(countries, models, 1998, 15, jump_off="observed", paths=0)
    both = fresh.merge(pd.read_csv(SCORES), on=["population", "model", "sex", "jump_off"])
    assert len(both) == 18 * 2 * 3
    np.testing.assert_allclose(both["mae_x"], both["mae_y"], atol=1e-3)


def test_coda_country_has_the_papers_accuracy_and_range(countries):
    scores = jm.backtest(countries, ["lee-carter", "coda-country"], 1998, 15, jump_off="observed", paths=0)
    errors = scores.query("sex == 'female'").groupby("model")["mae"].mean()
    assert errors["coda-country"] < 0.37 < errors["lee-carter"]
    table = jm.fit(countries, "sex-ratio:coda-country").forecast(37, jump_off="observed").life_expectancy()
    ends = table.query("year == 2050")[["e_male", "gap"]].agg(["min", "max"])
    np.testing.assert_allclose(ends, [[86.8, 2.2], [90.1, 3.5]], atol=0.3)


def test_the_rv_coefficients_are_the_papers(countries):
    assert jm.sex_correlations(countries)["rv"].min() > 0.99
    assert 0.11 < jm.sex_correlations(countries, against="ratio")["rv"].max() < 0.12
