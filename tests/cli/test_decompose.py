import io

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli.main import main

COARSE = "decompose denmark --abridged --open-age 90"


def test_it_prints_the_librarys_table_and_draws_it(capfd, denmark, tmp_path):
    words = f"{COARSE} --from 1976 --to 2001 --period 5 --groups 20 --figure".split()
    assert main([*words, str(tmp_path / "bars.svg")]) == 0
    printed = pd.read_csv(io.StringIO(capfd.readouterr().out))
    expected = jm.decompose(denmark.regroup(open_age=90), 1976, 2001, period=5, abridged=True, groups=20)
    pd.testing.assert_frame_equal(printed, expected, check_dtype=False)
    assert "Ratio effect" in (tmp_path / "bars.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--from 1950 --to 1990", "denmark lacks 1950 (it has 1974-2012)"),
        ("--years 1980,1990 --chain", "or --no-chain"),
        ("--at 1990 --from 1980", "takes no --from"),
        ("--figure bars.txt", ".png, .svg or .pdf"),
    ],
)
def test_bad_input(capfd, options, message):
    assert main(f"{COARSE} {options}".split()) == 2
    assert message in capfd.readouterr().err
