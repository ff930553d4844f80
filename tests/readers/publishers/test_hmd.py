"""HMD's layout, on synthetic files."""

import gzip
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxmort as jm
from jaxmort.readers.e0_history import stored_history

FEMALE = np.array([[1.0, 2, 3], [101, 102, 103]])


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


@pytest.mark.parametrize("entry", ["", "SYN", "SYN/Deaths_1x1.txt", "SYN/Exposures_1x1.txt"])
def test_counts_from_every_entry_point(tmp_path, write_pair, entry):
    write_pair(tmp_path / "SYN")
    data = jm.read(tmp_path / entry)
    assert (data.populations, data.sexes) == (("SYN",), ("female", "male", "total"))
    assert_array_equal(data.years, [2000, 2001])
    assert_array_equal(data.widths, [1, 1, np.inf])
    assert_array_equal(data.deaths[0], [FEMALE, 2 * FEMALE, 3 * FEMALE])
    assert_array_equal(data.exposures[0, 1], 2000 * FEMALE)
    assert_array_equal(data.rates, 0.001)


def test_name_is_the_code_in_the_path_or_else_the_title(tmp_path, write_hmd):
    paths = [
        write_hmd(tmp_path / "AAA" / "STATS", "Mx"),
        write_hmd(tmp_path / "rates", "Mx", name="BBB_NP.Mx_1x1.txt"),
        write_hmd(tmp_path / "downloads", "Mx", place="Synthetica, Total Population"),
    ]
    names = ("AAA", "BBB_NP", "Synthetica, Total Population")
    assert tuple(jm.read(path).populations[0] for path in paths) == names
    assert jm.read(tmp_path).populations == names


def test_renamed_files_find_each_other_by_title(tmp_path, write_hmd):
    deaths = write_hmd(tmp_path, name="d.txt")
    write_hmd(tmp_path, "Exposures", name="a.txt", place="Elsewhere", years=[1990])
    write_hmd(tmp_path, "Exposures", name="e.txt")
    assert_array_equal(jm.read(deaths).exposures[0, 0], 1000 * FEMALE)


def test_zip_and_gzip(tmp_path, write_pair, assert_same):
    paths = write_pair(tmp_path / "all" / "AAA") + write_pair(tmp_path / "all" / "BBB", years=[2001, 2002])
    plain = jm.read(tmp_path / "all")
    assert_array_equal(plain.present, [[True, True, False], [False, True, True]])
    assert_same(jm.read(shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "all")), plain)
    for path in paths:
        path.with_suffix(".txt.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert_same(jm.read(tmp_path / "all"), plain)


def test_other_populations_are_not_parsed(tmp_path, write_pair):
    for code in ("AAA", "BBB", "CCC"):
        write_pair(tmp_path / code)
    (tmp_path / "BBB" / "Deaths_1x1.txt").write_text("<html>Log in</html>")
    assert jm.read(tmp_path, ["CCC", "AAA"]).populations == ("CCC", "AAA")
    with pytest.raises(jm.InputError, match="Unknown population 'AAB'.*AAA, BBB, CCC"):
        jm.read(tmp_path, "AAB")
    with pytest.raises(jm.InputError, match="BBB.Deaths_1x1.txt is a web page"):
        jm.read(tmp_path)


def test_unknown_population_among_those_named_by_title(tmp_path, write_hmd):
    with pytest.raises(jm.InputError, match="Choose from: Synthetica"):
        jm.read(write_hmd(tmp_path, "Mx"), "SYN")


def test_dot_is_missing_and_an_empty_year_is_noted(tmp_path, write_hmd):
    path = write_hmd(tmp_path, "Mx")
    edit(path, "0.103", ".")
    path.write_text(path.read_text() + "".join(f"2002 {age} . . .\n" for age in ("0", "1", "2+")))
    with pytest.warns(jm.Note, match=r"Synthetica \(2002\)"):
        data = jm.read(path)
    assert data.deaths is None
    assert_array_equal(data.rates[0, 0], [[0.001, 0.002, 0.003], [0.101, 0.102, np.nan]])


def test_territorial_change_keeps_the_new_borders(tmp_path, write_pair):
    write_pair(tmp_path, years=["1913", "1914-", "1914+", "1915"])
    with pytest.warns(jm.Note, match="territory changed in 1914"):
        data = jm.read(tmp_path)
    assert_array_equal(data.years, [1913, 1914, 1915])
    assert_array_equal(data.deaths[0, 0, :, 0], [1, 201, 301])


def test_partial_periods_line_up(tmp_path, write_pair, assert_same):
    options = {"grid": "5x5", "ages": ["0", "1-4", "5-9", "10+"]}
    write_pair(tmp_path / "AAA", years=["2011-2014", "2015-2019", "2020-2020"], **options)
    write_pair(tmp_path / "BBB", years=["2013-2014", "2015-2017"], **options)
    data = jm.read(tmp_path)
    assert data.period == 5
    assert_array_equal(data.years, [2011, 2015, 2020])
    assert_array_equal(data.spans, [[4, 5, 1], [2, 3, 0]])
    assert_array_equal(data.widths, [1, 4, 5, np.inf])
    assert_same(jm.read(data.to_frame()), data)


def test_choice_among_a_folders_tables(tmp_path, write_hmd, write_pair):
    write_hmd(tmp_path, "Mx")
    write_pair(tmp_path, grid="5x1", ages=["0", "1-4", "5+"])
    with pytest.warns(jm.Note, match="reading Mx_1x1.txt"):
        assert jm.read(tmp_path).deaths is None
    assert_array_equal(jm.read(tmp_path, table="counts").ages, [0, 1, 5])
    assert_array_equal(jm.read(tmp_path, grid="5x1").ages, [0, 1, 5])
    write_pair(tmp_path)
    assert_array_equal(jm.read(tmp_path).deaths[0, 0], FEMALE)
    with pytest.raises(jm.InputError, match="no file of the table, grid or cohort asked for"):
        jm.read(tmp_path, cohort=True)


def test_life_tables_join_by_sex(tmp_path):
    for letter, sex, rate in [("m", "Males", 0.2), ("b", "Total", 0.15), ("f", "Females", 0.1)]:
        (tmp_path / f"{letter}ltcoh_1x1.txt").write_text(
            f"Synthetica, Life tables (cohort 1x1), {sex}\n\n"
            f"Year Age mx qx\n1900 0 {rate} 0.9\n1900 1+ 0.5 1\n"
        )
    data = jm.read(tmp_path)
    assert data.cohort
    assert_array_equal(data.rates[0, :, 0, 0], [0.1, 0.2, 0.15])
    assert jm.read(tmp_path / "mltcoh_1x1.txt").sexes == ("male",)
    assert jm.read([tmp_path / f"{letter}ltcoh_1x1.txt" for letter in "mf"]).sexes == ("female", "male")


def test_counts_beside_rates_leave_rates_only(tmp_path, write_hmd, write_pair):
    write_pair(tmp_path / "AAA")
    write_hmd(tmp_path / "BBB", "Mx")
    with pytest.warns(jm.Note, match="no deaths and exposures for BBB"):
        data = jm.read(tmp_path)
    assert data.deaths is None
    assert_array_equal(data.rates[:, 0, 0, 1], [0.001, 0.002])


@pytest.mark.parametrize("entry", ["", "Deaths_1x1.txt"])
@pytest.mark.parametrize("folder", ["SYN", "downloads"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"place": "Elsewhere"}, "is for Synthetica.*is for Elsewhere"),
        ({"years": [2000]}, "has the years 2000-2001, but .* has the years 2000"),
        ({"ages": ["0", "1+"]}, r"from 0 to 2\+, but .* from 0 to 1\+"),
    ],
)
def test_mismatched_files(tmp_path, write_hmd, folder, entry, change, message):
    write_hmd(tmp_path / folder)
    write_hmd(tmp_path / folder, "Exposures", **change)
    with pytest.raises(jm.InputError, match=f"do not match.*({message}|is for Elsewhere.*Synthetica)"):
        jm.read(tmp_path / folder / entry)


def test_deaths_without_exposures(tmp_path, write_hmd):
    with pytest.raises(jm.InputError, match="no exposures.*Put Exposures_1x1.txt"):
        jm.read(write_hmd(tmp_path))


def test_two_copies_of_a_population(tmp_path, write_pair):
    write_pair(tmp_path / "old" / "SYN")
    write_pair(tmp_path / "new" / "SYN")
    with pytest.raises(jm.InputError, match="both hold the deaths of SYN"):
        jm.read(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 204.000", "-204.000", "line 8: Male is -204, but it cannot be negative"),
        ("204.000", "2O4.000", "line 8: Male is '2O4.000', not a number"),
        ("204.000", "       ", "line 8: 4 cells where the header has 5"),
        ("204.000", "", "line 8: 4 cells where the header has 5"),
        ("2001           1", "2001           0", "line 8: Synthetica, 2001, age 0 is a duplicate of line 7"),
        ("2001           1", "20010          1", "line 8: Year is '20010'"),
    ],
)
def test_bad_rows(tmp_path, write_pair, old, new, message):
    edit(write_pair(tmp_path)[0], old, new)
    with pytest.raises(jm.InputError, match=f"Deaths_1x1.txt, {message}"):
        jm.read(tmp_path)


def test_a_file_cut_at_any_byte_is_refused(tmp_path, write_pair):
    deaths, _ = write_pair(tmp_path / "SYN")
    whole = deaths.read_bytes()
    for size in range(len(whole) - 1):
        deaths.write_bytes(whole[:size])
        with pytest.raises(jm.InputError, match="Deaths_1x1.txt"):
            jm.read(tmp_path)


def test_published_life_expectancies(tmp_path):
    (tmp_path / "SYN").mkdir()
    (tmp_path / "SYN" / "E0per.txt").write_text(
        "Synthetica, Life expectancy at birth (period, 1x1)\n\nYear Female Male Total\n"
        "2000 80.50 75.25 78.00\n2001 . . .\n"
    )
    table = jm.read_e0(tmp_path)
    assert list(table.columns) == ["population", "year", "e_female", "e_male", "e_total"]
    assert table.iloc[0].tolist() == ["SYN", 2000, 80.5, 75.25, 78.0]
    assert table.iloc[1, 2:].isna().all()
    for source in (tmp_path, tmp_path / "SYN" / "E0per.txt"):
        assert stored_history(source).iloc[0].tolist() == ["SYN", 2000, 80.5, 75.25]
    with pytest.raises(jm.InputError, match="Only a WPP folder"):
        jm.read_e0(tmp_path, projected=True)
    with pytest.raises(jm.InputError, match="Unknown population"):
        jm.read_e0(tmp_path, "DNK")
    with pytest.raises(jm.InputError, match="no mortality data"):
        jm.read(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "cp1252"),
        (" ", "\xa0", "utf-8"),
        ("\n", "  \n\n", "utf-16"),
        ("    ", "\t", "utf-8-sig"),
    ],
)
def test_other_ways_to_save_the_same_file(tmp_path, write_hmd, assert_same, old, new, encoding):
    path = write_hmd(tmp_path, "Mx", place="Synthé Islands")
    clean = jm.read(path)
    path.write_bytes(path.read_text("utf-8").replace(old, new).encode(encoding))
    assert_same(jm.read(path), clean)
