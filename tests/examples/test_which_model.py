import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmort.models.registry import PRESETS

ROOT = Path(__file__).resolve().parents[2]
SCORES = pd.read_csv(ROOT / "docs" / "which-model.csv", index_col=["model", "sex"])


def test_the_manuals_table_is_that_of_the_scores_and_they_have_every_model():
    rows = re.findall(
        r"^\| `(\S+)`(, calibrated)? \| (\d.*) \|$",
        (ROOT / "docs" / "which-model.md").read_text("utf-8"),
        re.M,
    )
    assert len(rows) >= 8
    for name, calibrated, cells in rows:
        own = SCORES.loc[name + calibrated]
        expected = np.concatenate([own["mae"], 100 * own["coverage"], own["interval_score"]])
        printed = np.array(re.split(" [/|] ", cells), float)
        assert (np.abs(printed - expected) <= np.repeat([0.00501, 0.501, 0.0501], 3)).all(), name
    assert set(PRESETS) - set(SCORES.index.levels[0]) == {"un", "lee-carter-bayes", "li-lee-bayes"}


def test_the_scores_are_still_those_of_the_models(shared, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    options = [str(shared / "data" / "hmd"), "--out", str(tmp_path), "--models", "anchored-trend", "line"]
    monkeypatch.setattr(sys, "argv", ["", *options])
    runpy.run_path(str(ROOT / "examples" / "which_model.py"), run_name="__main__")
    fresh = pd.read_csv(tmp_path / "which-model.csv", index_col=["model", "sex"])
    np.testing.assert_allclose(fresh, SCORES.loc[fresh.index], atol=2e-3)
    best = fresh.loc["anchored-trend"]
    assert (best["mae"] <= [0.41, 0.45, 0.32]).all()
    assert best["coverage"].between(0.75, 0.9).all()
