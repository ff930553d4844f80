"""Two groups in place of the sexes. The populations are synthetic: the Danish sample, with deaths scaled."""

import html
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.messages.Note")


@pytest.fixture(scope="module")
def denmark():
    return jm.load_sample("denmark")


@pytest.fixture(scope="module")
def table(denmark):
    rich = denmark.to_frame().drop(columns="rate").query("year >= 2010")
    return pd.concat([rich.assign(income="rich"), rich.assign(income="poor", deaths=1.5 * rich["deaths"])])


@pytest.fixture(scope="module")
def incomes(table):
    return jm.two_groups(table, ["rich", "poor"], split_by="income")


def disguised(data, first="A b", second="<i>$male$"):
    """The two sexes under other names, for which every figure is known."""
    return jm.two_groups({first: data.select(sexes="female"), second: data.select(sexes="male")})


@pytest.mark.parametrize(
    "verb",
    [lambda data: jm.gaps(data, level=95), jm.zeniths, jm.decompose, lambda data: jm.gap_by_age(data, 2012)],
)
def test_the_sexes_under_other_names_give_the_same_tables(denmark, verb):
    expected = verb(denmark)
    names = {
        c: c.replace("female", "A b") if "female" in c else c.replace("male", "<i>$male$") for c in expected
    }
    pd.testing.assert_frame_equal(verb(disguised(denmark)), expected.rename(columns=names), check_exact=True)


def test_life_tables_follow_the_real_sex_and_not_the_place(table, incomes):
    found = jm.gaps(incomes, method="hmd").set_index("population")
    for income in ("rich", "poor"):
        for sex in ("female", "male"):
            alone = jm.read(table, rows={"income": income}).select(sexes=sex)
            expected = jm.life_tables(alone, method="hmd").query("age == 0")["ex"]
            own = found.loc[f"{alone.populations[0]} ({sex})", f"e_{income}"]
            np.testing.assert_allclose(own, expected, rtol=1e-13)
    assert set(jm.life_tables(incomes)["sex"]) == {"rich", "poor"}


def test_standards_follow_the_real_sex(incomes):
    from jaxmort.analysis.observed import fitting

    data, standards = incomes.select(years=2012), [jm.Gompertz(-10.0, 0.1), jm.Gompertz(-9.0, 0.09)]
    cells = fitting.Cells.of(data, np.ones((2, 2, 1), bool), "graduated", None)

    def alike(data, standard):
        found = fitting.checked_standards(data, cells, "topals", standard)
        return (found == found[0]).all(axis=1).tolist()

    assert alike(data, standards) == [True, True, False, False]
    assert alike(data, dict(zip(("poor", "rich"), standards, strict=True))) == [True, False, True, False]
    with pytest.raises(jm.InputError, match="group of both sexes"):
        alike(data.pool(), standards)


def test_every_way_in_gives_the_same_groups(table, incomes, tmp_path, capsys):
    paths = [str(tmp_path / f"{name}.csv") for name in ("rich", "poor", "both")]
    for path, (_, rows) in zip(paths, table.groupby("income", sort=False), strict=False):
        rows.drop(columns="income").to_csv(path, index=False)
    table.to_csv(paths[2], index=False)
    by_population = jm.read(table.assign(population=table["income"]).drop(columns="income"))
    for data in (
        jm.two_groups({"rich": paths[0], "poor": paths[1]}),
        jm.two_groups(by_population, ["rich", "poor"]),
        jm.two_groups(incomes.to_frame(), ["rich", "poor"], split_by="group"),
    ):
        np.testing.assert_allclose(data.rates, incomes.rates, rtol=1e-14)
        assert data.real_sexes.tolist() == [[0, 0], [1, 1]]
    for words in ([*paths[:2], "--split-by", "source"], [paths[2], "--split-by", "income"]):
        assert (
            main(["gap", *words, "--between", "rich,poor", "--names", "top,bottom", "--sexes", "male"]) == 0
        )
        printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(printed["e_bottom"], jm.gaps(incomes)["e_poor"][3:])


def test_a_sweep_of_groups_has_their_columns(capsys):
    assert main(["sweep", "denmark", "--between", "2012,1980", "--split-by", "year", "--names", "a,b"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["theta"], printed["e_a"] - printed["e_b"])
    assert printed["population"].str.endswith(("(female)", "(male)")).all()


def test_two_years_and_the_order_of_the_groups(denmark):
    by_year = jm.gaps(denmark).set_index("year")[["e_female", "e_male"]]
    found = jm.gaps(jm.two_groups(denmark, [2012, 1980], split_by="year"))
    np.testing.assert_allclose(found["gap"], by_year.loc[2012] - by_year.loc[1980])
    with pytest.warns(jm.Note, match="negative in 2 of 2 rows, where 2012 lives longer"):
        reverse = jm.gaps(jm.two_groups(denmark, [1980, 2012], split_by="year"))
    np.testing.assert_allclose(reverse["gap"], -found["gap"])


def test_what_only_one_group_has_is_left_out_with_a_note(denmark):
    later = replace(denmark.select(years=range(2000, 2013)), deaths=None, exposures=None)
    with pytest.warns(jm.Note) as notes:
        data = jm.two_groups({"a": denmark.select(years=range(1990, 2006), sexes="male"), "b": later})
    assert (data.years.tolist(), data.deaths, data.real_sexes.tolist()) == (
        [*range(2000, 2006)],
        None,
        [[1, 1]],
    )
    said = " ".join(str(note.message) for note in notes)
    assert all(part in said for part in ("left out: female", "Only a has counts", "1990-1999, 2006-2012"))


def test_groups_that_cannot_be_compared_or_told_apart_are_refused(denmark):
    for source, message in (
        ({"a": denmark, "b": denmark.regroup(open_age=90)}, "age grids differ"),
        ({"a": denmark.select(years=1980), "b": denmark.select(years=1990)}, "no year in common"),
        ({"a": denmark}, "two different groups"),
        ({"ratio": denmark, "b": denmark}, "cannot be called 'ratio'"),
        ({"a": denmark, "a_lower": denmark}, "cannot be called 'a_lower'"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.two_groups(source)


def test_a_saved_fit_forecasts_under_the_groups_names(denmark, tmp_path):
    jm.fit(disguised(denmark, "rich", "richer"), "lee-carter").save(tmp_path / "groups.fit")
    fit, of_sexes = jm.load_fit(tmp_path / "groups.fit"), jm.fit(denmark, "lee-carter")
    found, expected = (one.forecast(10).life_expectancy() for one in (fit, of_sexes))
    assert found.equals(expected.rename(columns={"e_female": "e_rich", "e_male": "e_richer"}))
    assert set(fit.terms()["sex"]) == {"rich", "richer"}
    assert fit.forecast(10).to_mortality().real_sexes.tolist() == [[0, 1]]
    legend = jm.plot_forecast(fit.forecast(10)).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["Rich", "Richer"]


def test_methods_that_are_made_for_the_sexes_refuse(denmark):
    data = disguised(denmark)
    for call in (
        lambda: jm.fit(data, "sex-ratio:lee-carter"),
        lambda: jm.backtest(data, ["un"], jump_offs=[2000], horizon=10),
        lambda: jm.fit_e0(data),
        lambda: jm.project(data, pd.DataFrame()),
    ):
        with pytest.raises(jm.InputError, match="made for females and males"):
            call()


def test_the_report_speaks_only_of_the_groups(denmark, tmp_path):
    page = jm.report(disguised(denmark, "rich", "<b>poor"), tmp_path).read_text(encoding="utf-8")
    assert "<b>poor" not in page
    assert "could not be made" not in page
    text = html.unescape(re.sub(r'src="[^"]*"|<footer>.*', "", page, flags=re.DOTALL))
    assert "In 2012 rich life expectancy at birth was" in text
    assert "<b>poor rates exceed rich rates at every age" in text
    headers = " ".join(path.read_text(encoding="utf-8").partition("\n")[0] for path in tmp_path.glob("*.csv"))
    assert not re.findall(r"male|\b(?:wo)?men\b|\bsex", text + headers, re.IGNORECASE)
