"""The Standard Ultimate and Select models of Dickson, Hardy and Waters.

The figures in actuarial-values.csv were summed directly, and agree with lifecontingencies 1.5.2 or
actuarialmath 1.1.0. Deaths are uniform within a year, except in the rows named exact.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

ROWS = pd.read_csv(Path(__file__).with_name("actuarial-values.csv"))
ULTIMATE = jm.Makeham(np.log(2.7e-6), np.log(1.124), 0.00022)


def selection(since):
    return 0.9 ** (2 - since)


def value_of(row):
    name = row.quantity
    life = ULTIMATE.select(row.age, ratio=selection, years=2) if row.select else ULTIMATE
    if name.startswith(("joint", "last", "reversionary")):
        life = (jm.joint_life if "joint" in name else jm.last_survivor)(life, life, row.second_age)
    given = life, row.age, row.interest, np.inf if np.isnan(row.term) else row.term
    options = {"per_year": "continuous" if np.isnan(row.per_year) else int(row.per_year)}
    options["within_year"] = "exact" if "exact" in name or row.per_year == 1 else "udd"
    options |= {"increase": 1} if "increasing" in name else {}
    options |= {"endowment": 1, "benefit": int("pure" not in name)} if "endowment" in name else {}
    if "premium" in name:
        return jm.net_premium(*given, **options)
    if "reserve" in name:
        return jm.reserve(*given, duration=10, **options)
    if "insurance" in name or "endowment" in name:
        return jm.insurance(*given, row.deferred, moment=1 + ("second" in name), **options)
    value = jm.annuity(*given, row.deferred, arrears="immediate" in name or "curtate" in name, **options)
    return value - jm.annuity(ULTIMATE, *given[1:]) if "reversionary" in name else value


@pytest.mark.parametrize("row", list(ROWS.itertuples()), ids=lambda row: f"{row.Index}-{row.quantity}")
def test_each_published_value(row):
    assert value_of(row) == pytest.approx(row.value, rel=1e-9)
