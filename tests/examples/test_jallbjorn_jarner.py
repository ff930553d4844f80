import re
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxmort as jm

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run a script in this process, so that it shares compiled code, and return what it printed."""

    def script(name, *arguments):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--out", str(tmp_path)])
        runpy.run_path(str(EXAMPLES / f"jallbjorn_jarner_{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return script


@pytest.fixture
def folder(shared, hmd, monkeypatch):
    """The folder of HMD files, which is not parsed again."""
    path, read = shared / "data" / "hmd", jm.read
    monkeypatch.setattr(jm, "read", lambda source: hmd if source == path else read(source))
    return path


def figures(folder):
    return {path.stem.rpartition("figure")[2] for path in folder.glob("*.png")}


def test_table_1(run, folder, tmp_path):
    assert re.search(r"IRL +1950 +87\.\d\d +87\.90", run("table1", folder))
    table = pd.read_csv(tmp_path / "jallbjorn-jarner-table1.csv").set_index("curve")
    off = (table[["a_max", "theta_max"]] - table[["a_max_published", "theta_max_published"]].to_numpy()).abs()
    assert off.notna().to_numpy().sum() == 204
    assert (off.loc["gompertz"] <= 0.051).to_numpy().sum() >= 101
    assert off.loc["graduated"].median().max() <= 0.1
    assert off.loc["graduated", "theta_max"].max() <= 0.5


def test_figures_from_data(run, folder, tmp_path):
    printed = run("figures", folder)
    turns = {name: int(year) for name, year in re.findall(r"^ *([A-Z_]+) +(\d{4}) ", printed, re.MULTILINE)}
    assert (len(turns), min(turns, key=turns.get), max(turns, key=turns.get)) == (17, "GBR_NP", "ESP")
    assert float(re.search(r"observed e_female +(\S+)", printed)[1]) == pytest.approx(66.7, abs=0.05)
    assert figures(tmp_path) == {"1", "6", "A1"}


def test_figures_from_formulas(run, tmp_path):
    printed = run("theory")
    assert "Ours: 2 modes, and condition 18 fails" in printed
    assert re.search(r"High +0\.10 +38\.66 +30 to 50 +16\.65", printed)
    assert figures(tmp_path) == {"2", "3", "4"}


def test_a_missing_folder_is_a_short_error(run, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("table1", tmp_path / "absent")
    assert "There is no file, folder or sample" in capsys.readouterr().err
