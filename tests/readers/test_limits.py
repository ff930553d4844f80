"""What is too large is refused before it takes the memory."""

import gzip
import os
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.readers import limits

HEADER = b"year,age,rate\n2000,0,0.1\n"


def test_a_file_that_is_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", len(HEADER) - 1)
    (tmp_path / "t.csv").write_bytes(HEADER)
    with pytest.raises(jm.InputError, match="t.csv holds more than the limit"):
        jm.read(tmp_path)


@pytest.mark.parametrize("name", ["t.csv.gz", "t.zip", "t.xlsx"])
def test_files_that_unpack_out_of_proportion(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 10**5)
    content = HEADER + b"2000,0,0.1\n" * 10**5
    if name.endswith("gz"):
        (tmp_path / name).write_bytes(gzip.compress(content))
    else:
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("t.csv", content)
    with pytest.raises(jm.InputError, match="unpacks to more than the limit of 250 times"):
        jm.read(tmp_path / name)


def test_a_zip_that_is_too_large_in_all(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_ARCHIVE_BYTES", len(HEADER))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, HEADER)
    with pytest.raises(jm.InputError, match="t.zip unpacks to more than the limit"):
        jm.read(tmp_path / "t.zip")


def test_a_stray_cell_in_the_far_corner(tmp_path, write_workbook):
    rows = [["year", "age", "rate"], [2000, 0, 0.1]]
    far = '<row r="1048576"><c r="XFD1048576"{}</row>'
    with pytest.raises(jm.InputError, match="1,048,576 rows by 16,384 columns"):
        jm.read(write_workbook(tmp_path / "t.xlsx", {"a": rows}, last_row=far.format("><v>1</v></c>")))
    with pytest.raises(jm.InputError, match="99,999,999 rows"):
        jm.read(
            write_workbook(
                tmp_path / "t.xlsx", {"a": rows}, last_row='<row r="99999999"><c><v>1</v></c></row>'
            )
        )
    formatted = write_workbook(tmp_path / "t.xlsx", {"a": rows}, last_row=far.format(' s="1"/>'))
    assert jm.read(formatted).rates.item() == 0.1


def test_parquet_with_too_many_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_CELLS", 2)
    pd.DataFrame({"year": 2000, "age": range(3), "rate": 0.1}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(jm.InputError, match="has 3 rows"):
        jm.read(tmp_path)


@pytest.mark.parametrize(("count", "limit"), [(2000, "100 for each value"), (5000, "250,000,000")])
def test_a_row_number_taken_for_the_population(count, limit):
    row = np.arange(count)
    frame = pd.DataFrame({"region": row, "year": 1500 + row % 900, "age": row % 100, "rate": 0.1})
    with pytest.raises(jm.InputError, match=f"{count:,} populations .* above the limit of {limit}"):
        jm.read(frame)


@pytest.mark.parametrize(("year", "message"), [(20200, "is '20200'"), (202, "year 202"), (9999, "year 9999")])
def test_mistyped_years(year, message):
    with pytest.raises(jm.InputError, match=f"row 2: .*{message}"):
        jm.read(pd.DataFrame({"year": [2018, 2019, year], "age": 0, "rate": 0.1}))


@pytest.mark.parametrize("years", [[2019, 2200], [98, 99, 0]])
def test_unlikely_years_are_noted(years):
    with pytest.warns(jm.Note, match="Check that each is right"):
        jm.read(pd.DataFrame({"year": years, "age": 0, "rate": 0.1}))


def test_ten_thousand_regions():
    index = pd.MultiIndex.from_product([range(10_000), range(3)], names=["region", "age"])
    assert jm.read(pd.DataFrame({"year": 2000, "rate": 0.1}, index)).rates.shape == (10_000, 1, 1, 3)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "t.csv")
    with pytest.raises(jm.InputError, match="is a pipe"):
        jm.read(tmp_path / "t.csv")
