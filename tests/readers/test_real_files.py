"""The samples, and publishers' own files against a plain reading with `str.split`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmort as jm
from jaxmort.readers.samples import SAMPLES


def plain(path, columns, ages):
    """The given columns as (column, year, age)."""
    rows = [line.split() for line in path.read_text().splitlines()[3:] if line.strip()]
    values = [[np.nan if row[i] == "." else float(row[i]) for row in rows] for i in columns]
    return np.reshape(values, (len(columns), -1, ages))


def test_denmark_has_the_totals_that_r_gives(denmark):
    assert denmark.populations == ("denmark",)
    assert denmark.deaths.shape == (1, 2, 39, 100)
    assert denmark.is_open
    # tapply(M.dk$D, M.dk$sex, sum) and the same for Y, in Epi 2.47.
    assert_array_equal(denmark.deaths.sum(axis=(0, 2, 3)), [1089275, 1130179])
    assert_allclose(denmark.exposures.sum(axis=(0, 2, 3)), [103659840.16667, 101227106.66667], rtol=1e-12)
    assert_array_equal(denmark.deaths[0, :, 0, 0], [303, 459])


def test_usa_has_hmds_rates(usa):
    assert (usa.populations, usa.sexes, usa.deaths) == (("usa",), ("female", "male"), None)
    assert_array_equal(usa.years, range(1933, 2023))
    assert usa.is_open
    assert_array_equal(usa.rates[0, :, 0, 0], [0.05418, 0.06818])
    assert_array_equal(usa.rates[0, :, -1, 110], [0.70416, 0.72900])


@pytest.mark.parametrize("name", SAMPLES)
def test_samples_by_name_and_through_a_frame(name, assert_same):
    assert jm.read(name) is jm.load_sample(name)
    assert_same(jm.read(jm.read(name).to_frame()), jm.load_sample(name))


def test_unknown_sample():
    with pytest.raises(jm.InputError, match="Did you mean 'denmark'"):
        jm.load_sample("danmark")
    with pytest.raises(jm.InputError, match="Did you mean the sample 'denmark'"):
        jm.read("Danmark")


@pytest.mark.parametrize("code", ["BEL", "DNK", "KOR", "USA"])
def test_fifty_populations(shared, hmd, code):
    assert len(hmd.populations) == 50
    own = hmd.select(populations=code)
    for name, cells in [("Deaths", own.deaths), ("Exposures", own.exposures)]:
        expected = plain(shared / "data" / "hmd" / code / f"{name}_1x1.txt", [2, 3, 4], 111)
        assert_array_equal(cells[0], expected[:, ~np.isnan(expected).all(axis=(0, 2))])


def test_published_expectancies_cover_the_same_years(shared, hmd):
    table = jm.read_e0(shared / "data" / "hmd").dropna()
    expected = [(hmd.populations[p], hmd.years[y]) for p, y in np.argwhere(hmd.present)]
    assert list(zip(table.population, table.year, strict=True)) == expected


@pytest.mark.parametrize(
    ("path", "measure", "sexes", "ages"),
    [
        ("hmd-2025/USA/Deaths_1x1.txt", "deaths", 3, 111),
        ("hmd-tables/SWE/Exposures_5x1.txt", "exposures", 3, 24),
        ("hmd-tables/SWE/Mx_1x1.txt", "rates", 3, 111),
        ("hmd-tables/SWE/fltcoh_1x1.txt", "rates", 1, 111),
        ("hmd-tables/SWE/fltper_5x5.txt", "rates", 1, 24),
        ("layouts/chmd_ontario_bltper_1x1.txt", "rates", 1, 111),
        ("layouts/jmd_japan_Deaths_1x1.txt", "deaths", 3, 111),
        ("layouts/usmdb_CA_fltper_5x5.txt", "rates", 1, 24),
    ],
)
def test_other_tables(shared, path, measure, sexes, ages):
    data = jm.read(shared / "data" / path)
    assert data.cohort == ("coh" in path)
    assert_array_equal(getattr(data, measure)[0], plain(shared / "data" / path, range(2, 2 + sexes), ages))


def test_regrouping_gives_hmds_own_abridged_table(shared, hmd):
    official = jm.read(shared / "data" / "hmd-tables" / "SWE" / "Deaths_5x5.txt")
    ours = hmd.select(populations="SWE", years=range(1751, 2020)).regroup(ages="abridged", period=5)
    assert_array_equal(ours.spans, official.spans)
    assert_array_equal(ours.widths, official.widths)
    # Each of up to 25 cells is rounded to two decimals.
    assert_allclose(ours.deaths, official.deaths, atol=0.13)
    assert_allclose(ours.exposures, official.exposures, atol=0.13)


def test_csv_and_text_of_one_table_agree(shared):
    text, csv = (jm.read(shared / "data/layouts" / f"usmdb_CA_fltper_5x5.{end}") for end in ("txt", "csv"))
    assert_array_equal(csv.rates, text.rates)
    assert_array_equal(csv.spans, text.spans)


def test_every_layout_is_read(shared):
    for path in (shared / "data" / "layouts").iterdir():
        assert np.isfinite(jm.read(path).rates[..., :20]).all(), path.name


@pytest.mark.parametrize("kind", ["abridged", "complete"])
def test_wpp_2024(shared, kind):
    path = shared / "data" / "layouts" / f"wpp2024_lt_{kind}.csv"
    data, table = jm.read(path), pd.read_csv(path, converters={"mx": float})
    assert data.is_open
    rates = data.to_frame().set_index(["population", "sex", "year", "age"]).rate.sort_index()
    cells = list(zip(table.Location, table.Sex.str.lower(), table.Time, table.AgeGrpStart, strict=True))
    assert len(rates) == len(cells)
    assert_array_equal(rates.reindex(cells), table.mx)


def test_ssa_gives_its_own_survivors(shared):
    paths = sorted((shared / "data" / "layouts").glob("ssa_*"))
    data = jm.read(paths)
    assert (data.populations, data.sexes) == (("ssa_PerLifeTables_Hist_TR2020",), ("female", "male"))
    for rates, path in zip(data.rates[0], paths, strict=True):
        published = pd.read_csv(path, skiprows=4)["l(x)"].to_numpy().reshape(rates.shape)
        # Survivors are printed in whole numbers, and q with six decimals.
        assert_allclose(1e5 * np.exp(-rates.cumsum(axis=1))[:, :-1], published[:, 1:], atol=1.5)


def test_ons(shared):
    data = jm.read(shared / "data" / "layouts" / "ons_nationallifetables3yruk.xlsx")
    assert data.rates.shape == (1, 2, 39, 101)
    assert_array_equal(data.years, range(1980, 2019))
    # The workbook's life expectancies at birth for 1980-1982 and 2018-2020, of females and then males.
    survivors = np.exp(-np.cumsum(data.rates[0][:, [0, -1]], axis=-1))
    lived = 0.5 + survivors.sum(axis=-1) + survivors[..., -1] * (1 / data.rates[0][:, [0, -1], -1] - 0.5)
    assert_allclose(lived, [[76.81, 82.86], [70.81, 79.04]], atol=0.02)
