import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.cli.main import main


def test_direction_and_kink_against_life_tables_by_hand(fitted, abridged, by_hand, expectancy):
    a, b, k = by_hand
    future = k[:, -1:] + np.diff(k).mean(axis=1, keepdims=True) * [0, 5]
    start, end = [1, -1] @ expectancy(np.exp(a[:, None] + b[:, None] * future[..., None]))
    observed = [1, -1] @ expectancy(abridged.rates[0, :, -11:])
    slope = stats.linregress(range(11), observed).slope
    (row,) = jm.gap_outlook(fitted.forecast(10)).itertuples()
    assert (row.jump_off, row.direction) == (2012, "narrowing" if end < start else "widening")
    np.testing.assert_allclose(
        [row.gap, row.change, row.recent_trend, row.kink, row.jump],
        [start, end - start, slope, (end - start) / 5 - slope, start - observed[-1]],
        rtol=1e-7,
    )
    # Independent Lee-Carter: each age's log ratio moves by the difference of b times the drift, for ever.
    assert not row.converges
    steps = b * np.diff(k).mean(axis=1, keepdims=True)
    assert row.ratio_drift == pytest.approx(100 * np.abs(steps[1] - steps[0]).max())


def test_a_coherent_model_converges(abridged):
    (row,) = jm.gap_outlook(jm.fit(abridged, "li-lee").forecast(10)).itertuples()
    assert row.converges and row.ratio_drift < 1e-6


def test_convergence_is_measured_and_a_failure_leaves_the_rest(populations):
    def parallel(deaths, exposures):
        deaths[1], exposures[1] = 1.5 * deaths[0], exposures[0]

    def men_left_behind(deaths, exposures):
        deaths[1], exposures[1] = 1.5 * deaths[0, 0], exposures[0, 0]
        deaths[1] *= np.exp(1e-3 * np.arange(deaths.shape[1]))[:, None]

    def damaged(deaths, exposures):
        deaths[0, 3, 3] = np.nan

    data = populations(damaged=damaged, parallel=parallel, behind=men_left_behind)
    table = jm.gap_outlook(jm.fit(data, "lee-carter").forecast(10, paths=300))
    assert table["converges"].tolist() == [pd.NA, True, False]
    assert table["direction"][1:].tolist() == ["narrowing", "widening"]
    assert table["status"].tolist() == ["no_data", "ok", "ok"]
    assert table.loc[0, ["change", "direction", "kink", "chance_narrowing"]].isna().all()
    assert table["chance_narrowing"][1] > 0.5 > table["chance_narrowing"][2]


def test_the_chance_of_narrowing_is_that_of_the_paths(fitted):
    forecast = fitted.forecast(10, paths=300)
    gap = forecast.life_expectancy_paths().pivot(index="path", columns="year", values="gap")
    change = gap[2019] - gap[2012]
    (row,) = jm.gap_outlook(forecast, ahead=7).itertuples()
    assert row.chance_narrowing == (change < 0).mean()
    np.testing.assert_allclose([row.change_lower, row.change_upper], change.quantile([0.1, 0.9]))


def test_the_command(fitted, tmp_path, capfd):
    fitted.save(path := tmp_path / "my.fit")
    assert main(["forecast", str(path), "--horizon", "10", "--outlook"]) == 0
    printed = pd.read_csv(io.StringIO(capfd.readouterr().out))
    pd.testing.assert_frame_equal(printed, jm.gap_outlook(fitted.forecast(10)), check_dtype=False)
    assert main(["forecast", str(path), "--outlook", "--rates"]) == 2


def test_bad_input(fitted, abridged):
    for call, message in {
        lambda: jm.gap_outlook(fitted): "Expected a forecast",
        lambda: jm.gap_outlook(fitted.forecast(10), ahead=11): "from 1 to 10",
        lambda: jm.gap_outlook(fitted.forecast(10), recent=0): "recent",
        lambda: jm.sex_correlations(abridged.select(sexes="male")): "Both sexes",
        lambda: jm.sex_correlations(abridged.select(years=[2011, 2012])): "needs 3 periods",
        lambda: jm.sex_correlations(abridged, against="ration"): "Did you mean 'ratio'",
    }.items():
        with pytest.raises(jm.InputError, match=message):
            call()


@pytest.mark.parametrize("of_forecast", [False, True])
def test_correlations_against_their_definitions(fitted, abridged, of_forecast):
    def rv(x, y):
        a, b = x @ x.T, y @ y.T
        return np.trace(a @ b) / np.sqrt(np.trace(a @ a) * np.trace(b @ b))

    source = fitted.forecast(10) if of_forecast else abridged
    female, male = (source.to_mortality() if of_forecast else source).rates[0]
    for against, other in {"male": male, "ratio": male / female}.items():
        table = jm.sex_correlations(source, against=against)
        np.testing.assert_allclose(table["correlation"], stats.pearsonr(female, other).statistic)
        np.testing.assert_allclose(table["rv"], rv(female.T, other.T))
        np.testing.assert_allclose(table["rv_centred"], rv(female - female.mean(0), other - other.mean(0)))


def test_correlations_with_constant_and_missing_rates(populations):
    def edit(deaths, exposures):
        deaths[1, :, 2] = 1e-3 * exposures[1, :, 2]
        deaths[0, 5, 4] = np.nan

    def hopeless(deaths, exposures):
        deaths[0, :, 4] = np.nan

    with pytest.warns(jm.Note, match=r"leave out periods with missing cells: edited \(\d{4}\)"):
        table = jm.sex_correlations(data := populations(edited=edit, hopeless=hopeless))
    edited, failed = (rows for _, rows in table.groupby("population"))
    assert np.flatnonzero(edited["correlation"].isna()).tolist() == [2]
    assert set(edited["periods"]) == {len(data.years) - 1}
    assert set(failed["status"]) == {"no_data"} and failed["rv"].isna().all()
