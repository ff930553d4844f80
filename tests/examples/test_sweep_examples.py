import runpy
import sys
from pathlib import Path

import pandas as pd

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


def test_the_search_finds_one_mode_wherever_the_theorem_applies(tmp_path, monkeypatch):
    table = run("theorem_search", tmp_path, monkeypatch, "--count", "4096")
    assert table["count"].sum() == 4096
    assert set(table.query("theorem_applies")["modes"]) == {1}
    assert set(table.query("not theorem_applies")["modes"]) == {0, 1}
