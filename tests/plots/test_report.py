import html
import json
import re
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxmort as jm
from jaxmort.analysis.forecasting.preparation import prepare
from jaxmort.gap.stationary import StationaryPoints
from jaxmort.gap.theorem import HYPOTHESES, Hypothesis, Unimodality
from jaxmort.plots import report_folder
from jaxmort.plots.report import report
from jaxmort.plots.sections import forecast, observed, study, theorem


def words(page):
    """What a reader sees."""
    body = page.read_text("utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def pictures(page):
    sources = re.findall(r'<img src="data:image/svg\+xml,([^"]*)"', page.read_text("utf-8"))
    return [unquote(html.unescape(source)) for source in sources]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return report("denmark", tmp_path_factory.mktemp("denmark") / "new" / "folder")


@pytest.fixture
def first_section_only(monkeypatch):
    monkeypatch.setattr("jaxmort.plots.report.SECTIONS", (observed,))


def test_the_page_needs_nothing_but_its_tables(page):
    text = page.read_text("utf-8")
    links = {link for link in re.findall(r'(?:href|src)="([^"]*)"', text) if not link.startswith("data:")}
    files = {path.name for path in page.parent.iterdir()} - {"index.html"}
    assert links - {f"#{name}" for name in re.findall(r' id="([^"]*)"', text)} == files
    assert len(pictures(page)) == 6
    assert len(text) < 25_000 * len(pictures(page))


def test_the_page_agrees_with_direct_integration_of_its_curves(page):
    fit = pd.read_csv(page.parent / "parameters.csv").iloc[-1]

    def expectancy(sex, factor):
        level, beta = factor * np.exp(fit[f"alpha_{sex}"]), fit[f"beta_{sex}"]
        return quad(lambda x: np.exp(-level * np.expm1(beta * x) / beta), 0, 110)[0]

    def gap(female, male):
        return expectancy("female", female) - expectancy("male", male)

    what_if = pd.read_csv(page.parent / "what-if.csv").set_index(["female_percent", "male_percent"])
    assert what_if.loc[(3, 1), "theta"] == pytest.approx(gap(0.97**30, 0.99**30), abs=1e-6)
    factor = max(np.exp(np.linspace(4, 6, 801)), key=lambda k: gap(k, k))
    text = words(page)
    assert f"peaks at {gap(factor, factor):.1f} years when female life expectancy is 33." in text
    assert f"At {expectancy('female', 1):.1f}, the curves of 2012 are past that zenith" in text
    assert f"from {gap(1, 1):.2f} to {gap(0.9, 0.9):.2f} years" in text
    assert f"Female 2%, male 1% {gap(0.98**30, 0.99**30):.2f}" in text
    ratio = np.exp(fit.alpha_male - fit.alpha_female + 110 * (fit.beta_male - fit.beta_female))
    assert f"The lowest ratio of male to female rates is {ratio:.3f}, at age 110" in text


def test_the_forecasts_agree_with_an_svd(page, denmark):
    deaths, exposures = denmark.deaths[0], denmark.exposures[0]

    def fall(values):
        u, s, v = np.linalg.svd(values - values.mean(axis=0))
        return 30 * (u[-1, 0] - u[0, 0]) / (len(values) - 1) * s[0] * v[0]

    axes = {name: getattr(denmark, name) for name in ("years", "ages", "widths")}
    total = jm.Mortality.from_counts(deaths=deaths.sum(axis=0), exposures=exposures.sum(axis=0), **axes)
    own, (pooled,) = (prepare(data).log_rates[0] for data in (denmark, total))
    ends = [
        np.asarray(jm.life_expectancy(np.exp(own[:, -1] + change), widths=denmark.widths)) @ [1, -1]
        for change in (np.array([fall(sex) for sex in own]), fall(pooled))
    ]
    last = pd.read_csv(page.parent / "forecasts.csv").query("year == 2042")
    assert list(last["model"]) == ["independent", "coherent", "anchored-trend"]
    np.testing.assert_allclose(last["gap"][:2], ends, rtol=1e-8)
    assert ((last["gap_lower"] < last["gap"]) & (last["gap"] < last["gap_upper"])).all()
    assert f"to {last['gap'].iloc[2]:.2f} by 2042, and Lee-Carter narrows the gap to {ends[0]:.2f}." in words(
        page
    )
    gaps, errors = jm.gaps(denmark).set_index("year")["gap"], []
    for year in (1992, 1997, 2002):
        slope, later = (
            np.polyfit(np.arange(10), gaps.loc[year - 9 : year], 1)[0],
            gaps.loc[year + 1 : year + 15],
        )
        errors += list(gaps[year] + slope * (later.index - year) - later)
    assert f"and by {np.abs(errors).mean():.2f} under a straight line." in words(page)


def test_each_forecast_is_fitted_to_its_own_last_fifty_years(usa):
    rates = np.repeat(usa.rates, 2, axis=0)
    rates[1, :, -7:] = np.nan
    both = replace(usa, rates=rates, populations=("a", "b"), spans=None)
    data, _ = forecast._windows(SimpleNamespace(data=both, shown=both.populations))
    assert [data.years[row].tolist() for row in data.present] == [
        usa.years[-50:].tolist(),
        usa.years[-57:-7].tolist(),
    ]


def test_data_that_allow_no_forecast_say_why(denmark, several_page, tmp_path, monkeypatch):
    assert "A forecast needs at least 10 recent years of data" in words(several_page)
    monkeypatch.setattr("jaxmort.plots.report.SECTIONS", (forecast,))
    deaths, exposures = (np.repeat(cells, 3, axis=0) for cells in (denmark.deaths, denmark.exposures))
    deaths[1, :, :-5] = deaths[2, 0, -3, 30] = np.nan
    labels = {name: getattr(denmark, name) for name in ("sexes", "years", "ages", "widths")}
    names = ("whole", "short", "holed")
    page = report(
        jm.Mortality.from_counts(deaths=deaths, exposures=exposures, populations=names, **labels), tmp_path
    )
    assert len(pictures(page)) == 1
    assert "but short has only 2008-2012" in words(page)
    assert "There is no forecast" in words(page) and "holed female (years 2010; ages 30)" in words(page)
    assert "by year of birth" in words(report(replace(denmark, cohort=True), tmp_path))


def test_failed_fits_are_explained_and_spare_the_other_populations(several_page):
    text = words(several_page)
    assert "An earlier year is used, as no curves could be fitted for 2012" in text
    assert "The Gompertz curves of 2011" in text
    assert "No curves could be fitted for 2009-2012: cells that the result needs are missing" in text
    assert "have no zenith: the gap has no highest point" in text
    assert "does not apply, because male rates do not exceed female rates" in text
    assert "The theorem applies" in text
    assert "No gompertz curve for 5 of 16 rows" in text.partition(" Notes ")[2]
    assert not re.search(r"\bnan\b", text, re.IGNORECASE)


def test_names_stay_text(several, several_page):
    name = several.populations[0]
    assert name in words(several_page)
    assert "<script>alert" not in several_page.read_text("utf-8")
    labels = [text for svg in pictures(several_page) for text in ElementTree.fromstring(svg).itertext()]
    assert sum(name[:38] in label for label in labels) == 7
    assert "'=swapped" in set(pd.read_csv(several_page.parent / "gaps.csv")["population"])
    assert all(re.fullmatch(r"[a-z-]+\.(csv|html)", path.name) for path in several_page.parent.iterdir())


def test_a_figure_holds_nothing_of_the_population_before(several, several_page, tmp_path):
    def shapes(svg):
        return re.findall(r" d='([^']*)'", svg)

    alone = pictures(report(several.select(populations="../late"), tmp_path))
    together = [shapes(svg) for svg in pictures(several_page)]
    assert [shapes(svg) in together for svg in alone] == [True] * 5


def test_abridged_rates_in_periods(denmark, tmp_path):
    data = replace(denmark.regroup(ages="abridged", period=5), deaths=None, exposures=None)
    with pytest.warns(jm.Note) as caught:
        page = report(data, tmp_path, notes=["From <reading>."])
    text = words(page)
    assert len(pictures(page)) == 6
    assert "In 2010–2014 (in part) female life expectancy" in text
    assert "by least squares" in text
    assert "From <reading>." in text
    assert [text.count(str(note.message)) for note in caught] == [1] * len(caught)


def test_a_single_year_with_no_zenith(several, tmp_path):
    page = report(several.select(populations="=swapped", years=2012), tmp_path)
    assert len(pictures(page)) == 4
    assert "years below male" in words(page)
    assert "Counted directly, the gap has no peak" in words(page)


def test_sections_that_cannot_be_made_say_why(denmark, tmp_path):
    with pytest.warns(jm.Note, match="“What if” could not be made"):
        page = report(denmark, tmp_path, fit_ages=range(100, 105))
    assert words(page).count("This section could not be made. A curve is fitted to ages 100-104") == 4
    assert len(pictures(page)) == 3


def test_populations_beyond_the_limit_stay_in_the_tables(several, tmp_path, monkeypatch, first_section_only):
    monkeypatch.setattr(study, "MOST_SHOWN", 2)
    page = report(several, tmp_path)
    assert "first 2 of 4 populations" in words(page)
    assert pd.read_csv(tmp_path / "gaps.csv")["population"].nunique() == 4


def test_an_unjudged_hypothesis_is_never_shown_as_passed():
    verdicts = dict.fromkeys(HYPOTHESES, Hypothesis(True, True, 0.5, 0.0, 0.0))
    verdicts["condition_18"] = Hypothesis(False, False, np.nan, np.nan, np.nan)
    points = StationaryPoints(*np.ones((4, 3)), np.array([-1, 1, -1]))
    panel = theorem.describe(Unimodality(False, 2, **verdicts, stationary=points, status=0))
    assert [row[1] for row in panel.table.rows if "18" in row[0]] == ["Cannot be judged"]
    assert panel.columns == {"Theorem": "Cannot be judged", "Peaks counted": "2", "Count proved": "No"}
    assert "cannot be judged" in panel.finding and "proved" not in panel.finding


@pytest.mark.parametrize(
    ("most", "rigorous", "word", "phrase"),
    [
        (1, True, "Yes", "is proved without the theorem, for it can have at most one turning point"),
        (1, False, "Numerically", "cut into fine steps"),
        (3, True, "No", "not proved: it can have at most 3 turning points, and the search found 1"),
    ],
)
def test_a_theorem_that_does_not_apply_leads_to_what_is_proved(most, rigorous, word, phrase):
    verdicts = dict.fromkeys(HYPOTHESES, Hypothesis(False, True, -0.5, 0.0, 0.0))
    points = StationaryPoints(*np.ones((4, 1)), np.array([-1]))
    panel = theorem.describe(
        Unimodality(False, 1, *verdicts.values(), points, 0, 1, most, most == 1, rigorous)
    )
    assert panel.columns["Count proved"] == word
    assert "does not apply" in panel.finding and phrase in panel.finding


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curve": "gomperz"}, "Did you mean 'gompertz'"),
        ({"method": "x"}, "Unknown method"),
        ({"age": 200}, "No age group starts at 200"),
        ({"age": 65, "omega": 60}, "below omega"),
    ],
)
def test_bad_options_write_nothing(denmark, tmp_path, options, message):
    with pytest.raises(jm.InputError, match=message):
        report(denmark, tmp_path / "out", **options)
    assert not any(tmp_path.iterdir())


def test_one_sex_is_an_error(denmark, tmp_path):
    with pytest.raises(jm.InputError, match="Both sexes"):
        report(denmark.select(sexes="male"), tmp_path)


@pytest.mark.parametrize("name", ["index.html", "gaps.csv"])
def test_a_file_in_the_way_is_not_overwritten(denmark, tmp_path, name, first_section_only):
    (tmp_path / name).write_text("mine")
    with pytest.raises(jm.InputError, match=f"would overwrite {name}"):
        report(denmark, tmp_path)
    with pytest.raises(jm.InputError, match="is not a folder"):
        report(denmark, tmp_path / name / "below")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_a_new_report_replaces_only_the_old_one(denmark, page, tmp_path, first_section_only):
    shutil.copytree(page.parent, tmp_path, dirs_exist_ok=True)
    (tmp_path / "mine.csv").write_text("mine")
    report(denmark.select(years=2000), tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"index.html", "gaps.csv", "mine.csv"}
    assert pd.read_csv(tmp_path / "gaps.csv")["year"].tolist() == [2000]


def test_a_failed_write_leaves_the_old_report_whole(page, tmp_path):
    shutil.copytree(page.parent, tmp_path, dirs_exist_ok=True)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full():
        raise OSError(28, "No space left on device")

    tables = {"gaps.csv": pd.DataFrame({"a": [1]}), "zeniths.csv": SimpleNamespace(items=full)}
    with pytest.raises(OSError, match="No space"):
        report_folder.write(tmp_path, "new", tables)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


PROBE = """<script>onload = () => {
  const seen = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const visible = query => [...page.querySelectorAll(query)].filter(part => part.offsetParent);
    const names = () => [...new Set(visible("h3").map(heading => heading.textContent))];
    const first = names(), chooser = page.querySelector("select"), root = page.documentElement;
    const overflow = root.scrollWidth - root.clientWidth;
    chooser.value = "3";
    chooser.dispatchEvent(new Event("change"));
    const broken = [...page.images].filter(image => !image.naturalWidth).length;
    return {first, chosen: names(), images: visible("img").length, broken, overflow};
  });
  document.body.textContent = JSON.stringify(seen);
}</script>"""


def test_in_a_browser_wide_and_narrow(several, several_page, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium, which is not on the path")
    source = html.escape(several_page.read_text("utf-8"))
    frames = "".join(f'<iframe width="{width}" srcdoc="{source}"></iframe>' for width in (1280, 360))
    (probe := tmp_path / "probe.html").write_text(f'<meta charset="utf-8">{PROBE}{frames}', "utf-8")
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --dump-dom"
    )
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    names = {"first": [several.populations[0]], "chosen": ["../late"]}
    assert seen == [{**names, "images": 7, "broken": 0, "overflow": 0}] * 2
