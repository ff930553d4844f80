"""A life table gives itself back from its own columns, as arrays and through a file."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm

COLUMNS = ["mx", "ax", "qx", "lx", "dx", "Lx", "Tx", "ex"]
KEYS = ["sex", "year", "age"]


@pytest.fixture(scope="module")
def abridged(denmark):
    return denmark.select(years=[1974, 2012]).regroup(ages="abridged", open_age=95)


def assert_same_table(found, expected):
    assert_allclose(np.array(found), np.array(expected), rtol=1e-10)


@pytest.mark.parametrize("method", ["constant", "hmd", "un", "chiang"])
def test_arrays(abridged, method):
    rates, widths, rules = abridged.rates[0, 1], abridged.widths, {"method": method, "sex": "male"}
    table = jm.life_table(rates, widths=widths, **rules)
    for column in ({"rates": rates}, {"qx": table.qx}, {"lx": table.lx / 7}):
        assert_same_table(jm.life_table(**column, ax=table.ax, widths=widths), table)
    closed = jm.life_table(rates[:, :-1], widths=widths[:-1], **rules)
    survivors = np.column_stack([closed.lx, closed.lx[:, -1] - closed.dx[:, -1]])
    for column in ({"qx": closed.qx}, {"lx": survivors}):
        assert_same_table(jm.life_table(**column, widths=widths[:-1], **rules), closed)


def test_own_values_of_ax_by_hand_and_under_grad():
    def expectancy(qx):
        return jm.life_table(qx=qx, ax=[0.1, np.nan, 2.0], widths=[1, 4, 5], method="chiang", radix=1).ex[0]

    value, slopes = jax.jit(jax.value_and_grad(expectancy))(np.array([0.1, 0.5, 1.0]))
    assert value == pytest.approx(0.1 * 0.1 + 0.45 * 3 + 0.45 * 7)
    assert_allclose(slopes[:2], [0.1 - 5, 0.9 * (3 - 7)])
    assert np.isnan(jax.jit(lambda ax: jm.life_table([0.1], ax=ax).ex)(np.array([1.5]))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of rates, qx and lx"),
        ({"rates": [0.1], "qx": [0.1]}, "one of rates, qx and lx"),
        ({"qx": [0.1, 1.5]}, "from 0 to 1"),
        ({"qx": [0.1, 1.0]}, "Without ax"),
        ({"lx": [1, 0.5], "widths": [1, np.inf]}, "Without ax"),
        ({"lx": [1, 0.5, 0.7]}, "or rise"),
        ({"lx": [1, 0.5], "widths": [1, 1]}, "end of a closed last one"),
        ({"rates": [0.1, 0.2], "ax": [0.5]}, "ax has 1"),
        ({"rates": [0.1, 0.2], "ax": [0.5, 2.5]}, "group's width"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.life_table(**options)


@pytest.mark.parametrize(
    "kept", [["qx", "ax"], ["lx", "ax"], ["lx", "Lx", "ax", "ex"], ["mx", "ax"], COLUMNS]
)
def test_through_a_file(abridged, kept, tmp_path, assert_same):
    table = jm.life_tables(abridged, method="un")
    table[KEYS + kept].to_csv(path := tmp_path / "table.csv", index=False)
    data = jm.read(path, measure="q" if kept == COLUMNS else None)
    assert_same_table(jm.life_tables(data)[COLUMNS], table[COLUMNS])
    assert_same_table(jm.gaps(data.select(years=2012))["e_male"], table["ex"].iloc[[-21]])
    assert_allclose(jm.read(data.to_frame()).ax, data.ax)


def test_a_file_without_ax_gives_back_its_survivors(abridged):
    table = jm.life_tables(abridged, method="un")
    assert_same_table(jm.life_tables(jm.read(table[[*KEYS, "lx", "ex"]]))["lx"], table["lx"])
    assert jm.read(table[KEYS + COLUMNS]).ax is None


def test_ax_beside_counts_and_what_only_looks_like_it():
    frame = pd.DataFrame(
        {"year": 2000, "age": ["0", "1-4", "5+"], "deaths": [1e3, 1e3, 2e4], "exposure": 1e5}
    )
    with pytest.warns(jm.Note, match="share of each age group"):
        shares = jm.read(frame.assign(ax=[0.1, 0.4, 0.5]))
    assert_allclose(jm.life_tables(shares)["ax"], [0.1, 1.6, 5])
    with pytest.warns(jm.Note, match="no a.x., and is left out"):
        assert jm.read(frame.assign(ax=[20.1, 19.4, 4.5])).ax is None
    assert (
        jm.read(frame.assign(ax=[-4.1, -4.4, -1.5])).ax is None and jm.read(frame.assign(Ax=0.2)).ax is None
    )
    with pytest.warns(jm.Note, match="no ax of their own"):
        assert shares.regroup(open_age=1).ax is None
    cells = {"deaths": shares.deaths, "exposures": shares.exposures, "widths": shares.widths}
    given = jm.Mortality.from_counts(**cells, years=[2000], ages=[0, 1, 5], ax=[0.1, 1.6, np.nan])
    assert_allclose(given.ax, shares.ax)
    with pytest.raises(jm.InputError, match="at age 1 it exceeds"):
        jm.Mortality.from_counts(**cells, years=[2000], ages=[0, 1, 5], ax=[0.1, 4.6, 1])
    with pytest.raises(jm.InputError, match="lx rises"):
        jm.read(frame[["year", "age"]].assign(lx=[100, 90, 95]))


def test_hmds_own_layout(abridged, tmp_path):
    table = jm.life_tables(abridged.select(sexes="male", years=2012), method="un")
    ages = ["0", "1-4", *(f"{age}-{age + 4}" for age in range(5, 95, 5)), "95+"]
    rows = table[COLUMNS].set_index([table["year"].rename("Year"), pd.Index(ages, name="Age")])
    text = rows.reset_index().to_string(index=False, float_format="{:.15f}".format)
    (path := tmp_path / "mltper_5x1.txt").write_text(f"Made, Life tables (period 5x1), Males\n\n{text}\n")
    assert_same_table(jm.life_tables(jm.read(path, measure="q"))[COLUMNS], table[COLUMNS])


def test_a_single_age_table_with_ax_is_abridged_whole(denmark):
    table = jm.life_tables(denmark.select(years=2012), method="hmd")
    short = jm.life_tables(jm.read(table[[*KEYS, "qx", "ax"]]), abridged=True)
    assert_same_table(short[["lx", "ex"]], table.merge(short[KEYS])[["lx", "ex"]])
