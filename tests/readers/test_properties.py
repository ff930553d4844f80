"""Seeded properties of the readers: any way to write the data reads back as it, and damage never crashes."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

SEX_WORDS = [("F", "M"), ("female", "male"), ("Women", "Men"), ("FEMALES", "MALES")]
AGE_WORDS = [("<1", "{}-{}", "{}+"), ("Y_LT1", "Y{}-{}", "Y_GE{}"), ("0", "{} to {} years", "{} and over")]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_data(rng):
    ages = [0, 1, *range(5, 5 * rng.integers(2, 6), 5)]
    period, shape = pick(rng, [1, 5]), (rng.integers(1, 4), 2, rng.integers(2, 5), len(ages))
    deaths = rng.integers(0, 3000, shape).astype(float)
    deaths[..., 1:][rng.random(deaths[..., 1:].shape) < 0.05] = np.nan
    return jm.Mortality.from_counts(
        deaths=deaths,
        exposures=rng.integers(4_000, 4_000_000, shape) + 0.25,
        populations=["Åland", "Côte d'Or, Nord", "NA"][: shape[0]],
        sexes=("female", "male"),
        years=1950 + period * np.arange(shape[2]),
        ages=ages,
        widths=[*np.diff(ages), np.inf],
        period=period,
    )


def random_table(rng, data):
    """The data under random labels, long or wide, with or without totals, in any order."""
    frame = data.to_frame()[["population", "sex", "year", "age", "deaths", "exposure"]]
    first, group, last = pick(rng, AGE_WORDS)
    middle = [group.format(low, high - 1) for low, high in zip(data.ages[1:-1], data.ages[2:], strict=True)]
    frame["age"] = frame.age.map(
        dict(zip(data.ages, [first, *middle, last.format(data.ages[-1])], strict=True))
    )
    frame["sex"] = frame.sex.map(dict(zip(data.sexes, pick(rng, SEX_WORDS), strict=True)))
    if data.period == 5:
        end = pick(rng, [lambda y: y + 4, lambda y: y + 5, lambda y: (y + 4) % 100])
        frame["year"] = [f"{year}-{end(year)}" for year in frame.year]
    if rng.random() < 0.5:
        totals = frame.groupby(["population", "sex", "year"], as_index=False)[["deaths", "exposure"]].sum()
        frame = pd.concat([frame, totals.assign(age=pick(rng, ["Total", "All ages"]))])
    across, down = pick(rng, [None, "sex", "year"]), ["population", "sex", "year", "age"]
    if across == "year":
        frame = frame.melt(down).pivot(
            index=["variable", "population", "sex", "age"], columns="year", values="value"
        )
    elif across == "sex":
        frame = frame.pivot(index=["population", "year", "age"], columns="sex")
        frame.columns = [f"{measure}_{sex}" for measure, sex in frame.columns]
    frame = frame.reset_index(drop=across is None).rename(columns=str)
    frame = frame.rename(columns={"population": pick(rng, ["country", "Location", "geo"])})
    frame = frame.rename(columns=pick(rng, [str.upper, str.title, str]))
    return frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]


def random_text(rng, frame):
    delimiter, decimal = pick(rng, [(",", "."), ("\t", "."), (";", ","), ("\t", ","), ("|", ".")])
    marks = str.maketrans({".": decimal, ",": pick(rng, ["", "\u00a0", ",."[decimal == ","]])})
    lines = frame.to_csv(
        sep=delimiter,
        index=False,
        na_rep=pick(rng, ["", ".", ":", "NA"]),
        float_format=lambda value: f"{value:,.2f}".translate(marks),
    ).splitlines()
    lines.insert(rng.integers(1, len(lines)), pick(rng, ["", delimiter * (frame.shape[1] - 1)]))
    above = pick(rng, [[], ["Deaths by sex, age and year", ""], ["Table 1", "Age, year"]])
    below = pick(rng, [[], [""], ["", "Source: synthetic, 2024 edition"]])
    text = pick(rng, ["\n", "\r\n", "\r"]).join(above + lines + below)
    return text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@pytest.mark.parametrize("seed", range(50))
def test_every_way_to_write_it_reads_the_same(tmp_path, assert_same, write_workbook, seed):
    rng = np.random.default_rng(seed)
    data = random_data(rng)
    frame = random_table(rng, data)
    (tmp_path / "t.csv").write_bytes(random_text(rng, frame))
    frame.to_parquet(tmp_path / "t.parquet")
    write_workbook(tmp_path / "t.xlsx", {"Sheet1": [list(frame.columns), *frame.to_numpy().tolist()]})
    for source in (frame, *tmp_path.iterdir()):
        assert_same(jm.read(source, data.populations), data)


@pytest.mark.parametrize("seed", range(20))
def test_a_lost_or_doubled_row_is_refused(seed):
    rng = np.random.default_rng(seed)
    frame = random_data(rng).to_frame()
    row = rng.integers(len(frame))
    for damaged in (frame.drop(row), pd.concat([frame, frame[row : row + 1]])):
        with pytest.raises(jm.InputError, match="row"):
            jm.read(damaged)


@pytest.mark.parametrize("seed", range(20))
def test_damage_gives_data_or_an_input_error(tmp_path, write_workbook, write_hmd, seed):
    rng = np.random.default_rng(seed)
    frame = random_table(rng, random_data(rng))
    (tmp_path / "t.csv").write_bytes(random_text(rng, frame))
    write_workbook(tmp_path / "t.xlsx", {"Sheet1": [list(frame.columns), *frame.to_numpy().tolist()]})
    write_hmd(tmp_path, "Mx")
    for path in sorted(tmp_path.iterdir()):
        whole = path.read_bytes()
        for _ in range(8):
            start = rng.integers(pick(rng, [60, len(whole)]))
            stop = start + pick(rng, [0, 1, 5, len(whole)])
            junk = pick(rng, [b"", b'"', b",", b"\n", b"-", b"9", b"\0", b"\xff", rng.bytes(3)])
            path.write_bytes(whole[:start] + junk + whole[stop:])
            with suppress(jm.InputError):
                assert not (jm.read(path).rates < 0).any()
