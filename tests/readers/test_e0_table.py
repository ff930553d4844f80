"""Synthetic life expectancies with a row for each sex give what a column for each gives."""

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.readers.e0_history import stored_history
from jaxmort.readers.e0_targets import read_targets

WIDE = pd.DataFrame(
    {
        "population": ["A", "A", "B"],
        "year": [2013, 2014, 2013],
        "e_female": [82.5, 82.75, 70.0],
        "e_male": [78.0, 78.25, np.nan],
    }
)
LONG = """Country;Year;Gender;Life expectancy
A;2013;Men;78,0
A;2014;Women;82,75
B;2013;Women;70,0
A;2013;Total;80,2
A;2014;Men;78,25
A;2013;Women;82,5
"""


@pytest.fixture
def long(tmp_path):
    (path := tmp_path / "e0.csv").write_text(LONG)
    return path


def test_a_history(long):
    pd.testing.assert_frame_equal(jm.read_e0(long), WIDE, check_dtype=False)
    pd.testing.assert_frame_equal(stored_history(long), WIDE, check_dtype=False)


def test_targets():
    rows = [
        (p, y, s, e + p + y - 2013) for s, e in (("m", 78), ("f", 82)) for p in (1, 2) for y in (2014, 2013)
    ]
    targets = read_targets(pd.DataFrame(rows, columns=["path", "year", "sex", "e0"]), jm.read("denmark"))
    assert targets.values.tolist() == [[[[83, 79], [84, 80]], [[84, 80], [85, 81]]]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Total", "Men", "line 5: this year has a male row already"),
        ("78,25", "780,25", "line 6: Life expectancy is 780.25"),
        ("Total", "3", "line 5: Gender is '3'"),
        ("Women", "Total", "no rows for females"),
        ("Life expectancy", "value", "Name them year, e_female; or year, sex, e0"),
    ],
)
def test_a_fault_is_placed(long, old, new, message):
    long.write_text(LONG.replace(old, new))
    with pytest.raises(jm.InputError, match=message):
        jm.read_e0(long)


def test_a_faulty_history_is_not_taken_for_death_rates(long):
    long.write_text(LONG.replace("Total", "Men"))
    with pytest.raises(jm.InputError, match="line 5: this year has a male row already"):
        stored_history(long)


def test_a_life_table_is_no_history(tmp_path):
    (path := tmp_path / "table.csv").write_text("year,sex,age,mx,life expectancy\n2000,f,65,0.05,20\n")
    assert stored_history(path) is None
