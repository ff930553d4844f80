"""The commands on an insurer's synthetic table, whose rates are 0.0001 exp(age / 12) and twice that."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

from jaxmort.cli.main import main

AGES = np.arange(60, 81)
RATES = {"F": 1e-4 * np.exp(AGES / 12), "M": 2e-4 * np.exp(AGES / 12)}


@pytest.fixture
def frame():
    rows = [
        (year, sex, age, 1000 * rate, 1000.0)
        for year in range(2010, 2020)
        for sex, rates in RATES.items()
        for age, rate in zip(AGES, rates, strict=True)
    ]
    return pd.DataFrame(rows, columns=["Year", "Gender", "Age", "Deaths", "Exposure"])


@pytest.fixture
def run(capfd, tmp_path, monkeypatch, frame):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("mine.csv", index=False)

    def run(command, status=0):
        found, (out, err) = main(shlex.split(command)), capfd.readouterr()
        assert found == status, err
        return pd.read_csv(io.StringIO(out)) if out else None, err

    return run


@pytest.mark.parametrize("command", ["gap mine.csv --out ./mine.csv", "fit mine.csv --save mine.csv"])
def test_the_input_is_never_written_over(run, frame, command):
    assert "would be lost" in run(command, 2)[1]
    pd.testing.assert_frame_equal(pd.read_csv("mine.csv"), frame)


def test_a_table_that_just_stops_is_pointed_out(run, frame):
    assert "looks like that of age 80 alone" in run("gap mine.csv")[1]
    frame.loc[frame["Age"] == 80, "Deaths"] *= 2
    frame.to_csv("open.csv", index=False)
    assert "looks like" not in run("gap open.csv")[1]


def test_forecast_rates_read_back_with_their_closed_last_age(run):
    forecast = "forecast mine.csv --no-last-age-open --model naive --horizon 1"
    run(f"{forecast} --rates --out rates.csv")
    survival = np.exp(-np.cumsum([0, *RATES["F"]]))
    np.testing.assert_allclose(run("gap rates.csv")[0]["e_female"], np.sum(-np.diff(survival) / RATES["F"]))


def test_initial_exposure_with_repeated_flags(run, frame):
    frame["Exposure"] += frame["Deaths"] / 2
    frame.set_axis(["Year", "Gender", "Attained", "Claims", "Initial Exposure"], axis=1).to_csv("i.csv")
    command = "lifetable i.csv --columns age=Attained --columns deaths=Claims --years 2010-2011 --years 2015"
    assert '--exposure "initial"' in run(command, 2)[1]
    table, _ = run(f"{command} --exposure initial --sexes male")
    assert set(table["year"]) == {2010, 2011, 2015}
    np.testing.assert_allclose(table["mx"], np.tile(RATES["M"], 3))


def test_empty_deaths(run, frame):
    frame.assign(Deaths=frame["Deaths"].where(frame["Age"] != 61)).to_csv("pivot.csv", index=False)
    assert '--age-gaps "zero"' in run("gap pivot.csv --years 2019", 2)[1]
    table, _ = run("lifetable pivot.csv --years 2019 --sexes female --age-gaps zero")
    np.testing.assert_allclose(table["mx"], RATES["F"] * (AGES != 61))


def test_a_file_for_each_sex(run, frame):
    for sex, rows in frame.groupby("Gender"):
        rows.to_csv(f"mine_{sex}.csv", index=False)
    pd.testing.assert_frame_equal(run("gap mine_F.csv mine_M.csv")[0], run("gap mine.csv")[0])


def test_a_name_with_a_comma(run, frame):
    frame.assign(region="Bristol, City of").to_csv("regions.csv", index=False)
    advice = run("gap regions.csv --populations 'Bristol, City of'", 2)[1].rpartition("quotes: ")[2]
    table, _ = run(f"gap regions.csv --populations {advice.strip().removesuffix('.')}")
    assert set(table["population"]) == {"Bristol, City of"}


def test_a_saved_fit_is_not_data(run):
    run("fit mine.csv --model naive --save mine.fit")
    assert "is a saved fit" in run("lifetable mine.fit", 2)[1]
    assert "need --paths" in run("forecast mine.fit --horizon 1 --level 95")[1]
