import io

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli.main import main


@pytest.fixture
def run(abridged, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    abridged.to_frame().to_csv("data.csv", index=False)
    return lambda command: (main(command.split()), *capfd.readouterr())


def test_the_commands_print_the_librarys_tables(run, fitted, abridged):
    for command, expected in {
        "fit data.csv --model lee-carter --save my.fit": fitted.summary(),
        "fit data.csv --terms": fitted.terms(),
        "forecast data.csv --horizon 10 --rates": fitted.forecast(10).rates(),
        "forecast my.fit --horizon 10 --paths 200 --level 95 --seed 7 --populations denmark": fitted.forecast(
            10, paths=200, level=95, seed=7
        ).life_expectancy(),
        "forecast my.fit --horizon 10 --paths 200 --by-path": fitted.forecast(
            10, paths=200
        ).life_expectancy_paths(),
        "backtest data.csv --models lee-carter --jump-offs 2007,2008 --years 1975:2008": jm.backtest(
            abridged, "lee-carter", [2007, 2008], 10, years=range(1975, 2009)
        ),
    }.items():
        status, out, err = run(command)
        assert status == 0, err
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, check_dtype=False, rtol=1e-9)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit data.csv --option adjust=e1", "Unknown adjustment 'e1'"),
        ("fit data.csv --option split=40", "not an option of lee-carter"),
        ("fit data.csv --years 2011:2012", "too short"),
        ("fit data.csv --save absent/my.fit", "does not exist"),
        ("fit data.csv --model li-lee-country --benchmark denmark", "age groups"),
        ("forecast my.fit --model naive", "is a saved fit"),
        ("forecast data.csv --rates --cohort", "for life expectancy"),
        ("forecast my.fit --by-path", "no simulated paths"),
        ("forecast my.fit --out table.txt", "ends in .csv or .parquet"),
        ("forecast data.csv --horizon 0", "horizon"),
        ("backtest data.csv --models sex-ratio --jump-offs 2000", "sex-ratio:lee-carter"),
    ],
)
def test_bad_input(run, fitted, command, message):
    fitted.save("my.fit")
    status, out, err = run(command)
    assert (status, out) == (2, "") and message in err
