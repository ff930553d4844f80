"""Life tables against those that HMD and the UN publish. HMD prints two decimals, and lx in whole numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm


def beside(ours, path):
    """Our rows and the published ones for the same years and ages."""
    table = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".", dtype={"Year": str, "Age": str})
    table = table.assign(year=table["Year"].str[:4].astype(int), age=table["Age"].str.extract(r"(\d+)")[0])
    theirs = table.astype({"age": int}).set_index(["year", "age"])
    return ours.set_index(["year", "age"]).align(theirs, join="inner", axis=0)


def assert_equal_as_printed(ours, theirs):
    for columns, tolerance in [(["mx", "qx"], 3e-5), (["ax", "ex"], 0.0051), (["lx", "dx", "Lx", "Tx"], 1)]:
        assert_allclose(ours[columns], theirs[columns], atol=tolerance, rtol=0)


def test_hmds_life_expectancies_of_all_populations(hmd, shared):
    published = jm.read_e0(shared / "data/hmd").set_index(["population", "year"])
    ours = jm.gaps(hmd, method="hmd").set_index(["population", "year"])
    errors = (ours[["e_female", "e_male"]] - published[["e_female", "e_male"]].reindex(ours.index)).abs()
    assert len(hmd.populations) == 50 and errors.notna().all(axis=None)
    assert (errors.query("year >= 1950") <= 0.0051).mean(axis=None) >= 0.985
    assert errors.drop(["ISL", "NZL_MA"]).max(axis=None) < 0.02 and errors.max(axis=None) < 0.5


def test_every_column_of_a_period_table_and_the_total(hmd, shared):
    tables = jm.life_tables(hmd.select(populations="USA"), method="hmd")
    ours, theirs = beside(tables.query("sex == 'female'"), shared / "data/hmd-tables/USA/fltper_1x1.txt")
    assert len(ours) == 87 * 111
    assert_equal_as_printed(ours, theirs)
    total = jm.read_e0(shared / "data/hmd/USA/E0per.txt")["e_total"]
    assert_allclose(tables.query("sex == 'total' and age == 0")["ex"], total, atol=0.0051, rtol=0)


def test_every_column_of_an_abridged_table(hmd, shared):
    data = hmd.select(populations="SWE", years=range(1950, 2020)).regroup(period=5)
    tables = jm.life_tables(data, method="hmd", abridged=True).query("sex == 'female'")
    ours, theirs = beside(tables, shared / "data/hmd-tables/SWE/fltper_5x5.txt")
    assert len(ours) == 14 * 24
    assert_equal_as_printed(ours, theirs)


def test_cohort_tables(hmd, shared):
    """HMD's use Lexis triangles, for a(x) too. A diagonal of squares straddles two of its cohorts."""
    path = shared / "data/hmd-tables/SWE/fltcoh_1x1.txt"
    ours, theirs = beside(jm.life_tables(jm.read(path), method="hmd").query("age == 0"), path)
    assert len(ours) == 179
    assert_allclose(ours["ex"], theirs["ex"], atol=0.04, rtol=0)
    ours, theirs = beside(jm.life_tables(jm.read(path, measure="q")).query("age == 0"), path)
    assert_allclose(ours["ex"], theirs["ex"], atol=0.011, rtol=0)
    diagonals = jm.life_tables(hmd.select(populations="SWE", sexes="female"), method="hmd", cohort=True)
    ours, theirs = beside(diagonals.query("age == 0 and status == 'ok'"), path)
    errors = ours["ex"] - theirs["ex"].rolling(2).mean()
    assert len(ours) == 171 and errors.abs().median() < 0.25 and errors.abs().max() < 1


@pytest.mark.parametrize("sex", ["female", "male"])
def test_the_uns_life_expectancies(shared, sex):
    rates, published = (
        pd.read_csv(shared / f"data/wpp2017/{kind}{sex[0].upper()}.txt", sep="\t", index_col=0)
        .loc[:, "1950-1955":"2010-2015"]
        .query("country_code < 900")
        for kind in ("mx", "e0")
    )
    by_country = np.stack([rates.loc[code].to_numpy().T for code in published.index])
    ours = jm.life_expectancy(by_country, widths=[1, 4, *[5] * 19, np.inf], method="un", sex=sex)
    errors = np.abs(np.asarray(ours) - published.to_numpy())
    assert errors.shape == (201, 13) and np.median(errors) < 0.01 and errors.max() < 0.15
