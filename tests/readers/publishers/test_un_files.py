"""The UN's layouts, on small synthetic files."""

import shutil

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.readers.e0_history import stored_history
from jaxmort.readers.e0_targets import read_targets
from jaxmort.readers.publishers.un_tables import read_model_life_table, read_patterns
from jaxmort.readers.scenario_file import read_scenario_file

PLACES = {900: "WORLD", 4: "Land, The", 8: "Isle"}
ESTIMATED, PROJECTED = ["2005-2010", "2010-2015"], ["2015-2020", "2020-2025"]


def write(path, header, rows):
    lines = [
        "\t".join(f'"{cell}"' if isinstance(cell, str) else str(cell) for cell in row)
        for row in [header, *rows]
    ]
    path.write_text("\n".join(lines) + "\n")


@pytest.fixture
def wpp(tmp_path):
    for sex, level in {"F": 80, "M": 70}.items():
        rows = [
            [code, age, name, *(np.arange(1, 5) / level).tolist()]
            for code, name in PLACES.items()
            for age in (0, 1, 5, 10)
        ]
        write(tmp_path / f"mx{sex}.txt", ["country_code", "age", "name", *ESTIMATED, *PROJECTED], rows)
        for kind, periods, first in [("", ESTIMATED, 0), ("proj", PROJECTED, 2), ("proj80l", PROJECTED, 1)]:
            rows = [[code, name, level + first, level + first + 1] for code, name in PLACES.items()]
            write(tmp_path / f"e0{sex}{kind}.txt", ["country_code", "name", *periods], rows[len(kind) > 4 :])
        write(
            tmp_path / f"e0{sex}_supplemental.txt",
            ["country", "country_code", "1900-1905", "1905-1910"],
            [["Old Isle", 8, "", 50]],
        )
    return tmp_path


def test_rates_stop_at_the_last_estimate_and_leave_out_regions(wpp, tmp_path_factory):
    with pytest.warns(jm.Note, match="regions"):
        data = jm.read(wpp)
    assert (data.populations, data.years.tolist(), data.period) == (("Land, The", "Isle"), [2005, 2010], 5)
    assert data.widths.tolist() == [1, 4, 5, np.inf]
    assert data.rates[1, :, 1, 0].tolist() == [2 / 80, 2 / 70]
    archive = shutil.make_archive(tmp_path_factory.mktemp("zip") / "wpp", "zip", wpp)
    for source in (archive, wpp / "mxF.txt"):
        np.testing.assert_array_equal(jm.read(source, ["WORLD", "Isle"]).rates, data.rates)
    with pytest.raises(jm.InputError, match="Did you mean 'Isle'"):
        jm.read(wpp, "Isl")


def test_life_expectancies(wpp):
    history = jm.read_e0(wpp, "Isle", historical=True)
    assert history.iloc[:, 1:].to_numpy().tolist() == [[1905, 50, 50], [2005, 80, 70], [2010, 81, 71]]
    projected = jm.read_e0(wpp, ["Isle", "WORLD"], projected=True)
    np.testing.assert_array_equal(projected["e_male_lower80"], [71, 72, np.nan, np.nan])
    targets = read_targets(wpp, jm.read(wpp).select(years=2005))
    assert targets.years.tolist() == [2010, 2015, 2020]
    assert targets.values[0, 0].tolist() == [[81, 71], [82, 72], [83, 73]]


def test_targets_as_a_spreadsheet_saves_them(wpp):
    text = (
        "Targets by country and year\r\nCountry;Year;e0 female;e0 male\r\nIsle;2015-2020;82,5;77\r\n;;;\r\n"
    )
    (wpp / "targets.csv").write_text(text, encoding="utf-16")
    assert read_targets(wpp / "targets.csv", jm.read(wpp, "Isle")).values.ravel().tolist() == [82.5, 77]


def test_small_tables_in_workbooks(wpp, write_workbook, denmark):
    rows = [["Our targets"], [], ["Country", "Year", "e0 female", "e0 male"], ["Isle", 2015, 82.5, 77]]
    path = write_workbook(wpp / "targets.xlsx", {"About": [["Made up"]], "Targets": rows})
    assert read_targets(path, jm.read(wpp, "Isle")).values.ravel().tolist() == [82.5, 77]
    for table in (jm.read_e0(path), stored_history(path)):
        assert table.to_numpy().tolist() == [["Isle", 2015, 82.5, 77]]
    assert stored_history(denmark.to_frame()) is None
    with pytest.raises(jm.InputError, match="several tables, in Low, High"):
        jm.read_e0(write_workbook(wpp / "two.xlsx", {"Low": rows, "High": rows}))
    path = write_workbook(
        wpp / "what-if.xlsx", {"Sheet1": [["Scenarios"], ["beta", "Delta Alpha"], [0.1, -2]]}
    )
    assert read_scenario_file(path).to_dict("list") == {"beta": [0.1], "delta_alpha": [-2]}


def test_projected_rates_are_read_on_request(wpp):
    estimates, everything = jm.read(wpp, "Isle"), jm.read(wpp, "Isle", table="projected")
    assert (estimates.years[-1], everything.years[-1]) == (2010, 2020)
    np.testing.assert_array_equal(everything.select(years=estimates.years).rates, estimates.rates)
    with pytest.raises(jm.InputError, match="Choose from: rates, projected"):
        jm.read(wpp, table="counts")


def test_patterns_and_model_life_tables(tmp_path):
    (tmp_path / "RhoFemales.csv").write_text("age,X57.5,X52.5\n0,0.6,0.7\n1-4,0.4,0.3\n")
    with pytest.raises(jm.InputError, match="RhoMales"):
        read_patterns(tmp_path)
    (tmp_path / "RhoMales.csv").write_text("age,52.5,57.5\n1,0.2,0.1\n0,0.8,0.9\n")
    patterns = read_patterns(tmp_path)
    assert (patterns.female.loc[0].tolist(), patterns.male.loc[0].tolist()) == ([0.7, 0.6], [0.8, 0.9])
    (tmp_path / "RhoMales.csv").write_text("age,52.5,57.5\n0,0.8,0.9\n")
    with pytest.raises(jm.InputError, match="sums to 0.8"):
        read_patterns(tmp_path)

    (tmp_path / "MLTlookup.csv").write_text(
        "type,sex,age,e0,mx\nA,1.0,0,50,0.2\nA,2.0,0,50,0.1\nB,1,0,50,0.3\n"
    )
    assert read_model_life_table(tmp_path, "A")[50].to_dict() == {("female", 0): 0.1, ("male", 0): 0.2}
    for family, message in {None: "several families", "B": "no rate for females"}.items():
        with pytest.raises(jm.InputError, match=message):
            read_model_life_table(tmp_path, family)
