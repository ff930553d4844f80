import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, folder, monkeypatch, *options):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--out", str(folder), *options])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert (folder / f"{name}.png").stat().st_size > 10_000
    return pd.read_csv(folder / f"{name}.csv")


def test_the_zenith_comes_later_where_the_male_excess_lasts_longer(tmp_path, monkeypatch):
    table = run("zenith_map", tmp_path, monkeypatch, "--steps", "20")
    assert table["scenarios"].sum() == 2400
    assert table["median"].is_monotonic_increasing


def test_the_search_finds_two_modes_without_each_hypothesis_that_forbids_them(tmp_path, monkeypatch):
    table = run("theorem_search", tmp_path, monkeypatch, "--starts", "3", "--steps", "200")
    assert table["violated"].equals(table["dropped"])
    assert table["modes"].equals(table["dense_modes"])
    assert table.query("not found")["dropped"].tolist() == ["ratio_above_one"]


def test_the_dense_count_has_the_papers_zenith_and_sees_a_shoulder(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    script = runpy.run_path(str(EXAMPLES / "real_modes.py"))
    x = script["MIDDLES"]
    rates = np.exp([[-10 + 0.1 * x, -8.75 + 0.088 * x]])
    female, theta = (np.asarray(values[0]) for values in script["trajectories"](rates))
    ((place, _),) = script["peaks"](theta)
    assert theta[place] == pytest.approx(9.19627, abs=0.005)
    assert script["shoulder"](female, theta) == np.inf
    e = np.linspace(0, 12, 1201)  # The slope 1.2 + cos(e) is least at 0.2.
    assert script["shoulder"](e, 1.2 * e + np.sin(e)) == pytest.approx(0.2, abs=1e-4)
