import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def written(monkeypatch, tmp_path):
    """Run a script, and return the tables that it wrote."""

    def script(name, *arguments):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--out", str(tmp_path)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return [pd.read_csv(path) for path in sorted(tmp_path.glob("*.csv"))]

    return script


@pytest.fixture
def folder(shared, hmd, monkeypatch):
    monkeypatch.setattr(jm, "read", lambda _: hmd)
    return shared / "data" / "hmd"


def test_tables(written, folder):
    first, second = written("glei_horiuchi_tables", folder)
    assert (first["onset"].fillna(0) == first["onset_published"].fillna(0)).sum() >= 27
    assert (first["gap_1975"] - first["gap_1975_published"]).abs().max() <= 0.09
    assert len(second.dropna()) == 29
    for figure, within, decimals in (("H", 0.007, 3), ("G", 0.12, 2), ("b", 0.0006, 4)):
        for column in (f"{figure}_female", f"{figure}_male"):
            assert round((second[column] - second[f"{column}_published"]).abs().max(), decimals) <= within


def test_figures(written, folder, tmp_path):
    early, _ = written("glei_horiuchi_figures", folder)
    assert sorted(path.stem[-1] for path in tmp_path.glob("*.png")) == list("23456")
    sums = early.groupby("population")[["ratio_effect", "level_effect"]].sum()
    assert len(sums) >= 21 and (sums["ratio_effect"] > 0).all() and (sums["level_effect"] < 0).all()


def test_france(written, folder):
    (table,) = written("glei_horiuchi_france", folder)
    np.testing.assert_allclose(table[["female", "male"]], [[77.6, 69.5], [82.2, 75.0]], atol=0.05)


def test_pollards_paradox(written):
    (table,) = written("pollard_paradox")
    assert table["differences_shrunk"][0] == table["ratios_grown"][1] == 100
    assert table["gap_change"][0] > 0 > table["gap_change"][1]
