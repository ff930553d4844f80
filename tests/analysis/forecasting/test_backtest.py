from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.analysis.forecasting import hindcasts, preparation
from jaxmort.analysis.forecasting.benchmark import benchmark_windows, pooled
from jaxmort.models.e0_protocol import ExpectancyModel, Prediction


def frailer(deaths, exposures):
    deaths *= 2


def joins_late(deaths, exposures):
    deaths *= 3
    deaths[:, :10] = np.nan


def leaves_early(deaths, exposures):
    deaths[:, 30:] = np.nan


def test_scores_are_those_of_a_fit_and_its_forecast(abridged):
    frame = jm.backtest(abridged, "lee-carter", [2006, 2007], 10, seed=4)
    assert list(frame)[:7] == ["population", "model", "sex", "jump_off", "mae", "me", "coverage"]
    assert frame["periods"].tolist() == [6, 6, 6, 5, 5, 5]
    fit = jm.fit(abridged.select(years=range(1974, 2007)), "lee-carter")
    forecast = fit.forecast(10, paths=1000, seed=4).life_expectancy()[1:7]
    observed = jm.gaps(abridged)[-6:]
    for row, name in zip(frame.itertuples(), ("e_female", "e_male", "gap"), strict=False):
        actual = observed[name].to_numpy()
        central, lower, upper = forecast[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T
        penalty = 10 * ((lower - actual) * (actual < lower) + (actual - upper) * (actual > upper))
        expected = [abs(central - actual), central - actual, (lower <= actual) & (actual <= upper)]
        expected += [upper - lower, upper - lower + penalty]
        found = [row.mae, row.me, row.coverage, row.width, row.interval_score]
        np.testing.assert_allclose(found, np.mean(expected, axis=1), atol=1e-10)
    each = jm.backtest(abridged, "lee-carter", [2006, 2007], 10, paths=0, by_horizon=True)
    np.testing.assert_allclose(each.groupby(["jump_off", "sex"], sort=False)["error"].mean(), frame["me"])


def test_a_window_is_the_last_years_up_to_the_jump_off(abridged):
    rolling = jm.backtest(abridged, "lee-carter", 2008, 10, window=33, paths=0)
    pd.testing.assert_frame_equal(
        rolling, jm.backtest(abridged, "lee-carter", 2008, 10, years=range(1976, 2009), paths=0)
    )
    assert rolling["coverage"].isna().all()
    assert (rolling["mae"] != jm.backtest(abridged, "lee-carter", 2008, 10, paths=0)["mae"]).all()


def test_failures_leave_the_grid_and_batches_change_nothing(populations, monkeypatch, compilations):
    data = populations(a=None, late=joins_late, early=leaves_early)
    with pytest.warns(jm.Note, match="late 1984-1985: the window is too short"):
        frame = jm.backtest(data, "lee-carter", [1985, 2003, 2008], 10)
    status = frame[frame["sex"] == "gap"]["status"].tolist()
    assert status == ["ok", "ok", "ok", "too_short", "ok", "ok", "ok", "no_data", "no_data"]
    assert (frame["mae"].notna() == (frame["status"] == "ok")).all()
    compilations.clear()
    monkeypatch.setattr(hindcasts, "CELLS_AT_ONCE", 3000)
    pd.testing.assert_frame_equal(jm.backtest(data, "lee-carter", [1985, 2003, 2008], 10), frame)
    jm.backtest(populations(new=frailer), "lee-carter", 2010, 10)
    assert not compilations


def test_nothing_after_a_jump_off_reaches_its_fit(populations):
    def run(data):
        options = {"smooth_from": 90, "paths": 0, "by_horizon": True}
        frame = jm.backtest(data, "li-lee-country", [1995, 2008], 10, **options).query("population == 'a'")
        return [frame[frame["jump_off"] == year]["forecast"].to_numpy() for year in (1995, 2008)]

    data = populations(a=None, b=frailer, c=joins_late)
    changed = data.deaths.copy()
    changed[:, :, 22:] *= np.random.default_rng(0).uniform(0.5, 2, changed[:, :, 22:].shape)
    changed[1, :, 22:25] = np.nan  # The members change as well.
    before, after = run(data), run(replace(data, deaths=changed, rates=changed / data.exposures, spans=None))
    np.testing.assert_array_equal(before[0], after[0])
    assert np.isfinite(before).all() and (before[1] != after[1]).all()


@pytest.mark.parametrize("counts", [True, False])
def test_the_benchmark_is_the_pool_at_the_jump_off_and_has_no_jumps(populations, abridged, counts):
    data = populations(a=None, b=joins_late, c=leaves_early)
    prepared = preparation.prepare(data if counts else replace(data, deaths=None, exposures=None))
    last = np.array([1980, 2000, 2012])
    batch, _ = preparation.windows(prepared, np.zeros(3, int), np.full(3, 1974), last)
    benchmark, members = benchmark_windows(pooled(prepared), batch, last)
    assert members[:, -1].tolist() == [2, 3, 2]
    # Every member's rates are a multiple of Denmark's, and so must the pool's be, in every year.
    for item, multiple in enumerate([1, 5 / 3, 2]):
        length = last[item] - 1973
        expected = multiple * abridged.rates[0, :, :length]
        np.testing.assert_allclose(np.exp(benchmark.log_rates[item, :, -length:]), expected)
        if counts:
            deaths, exposures = (x[item, :, -length:] for x in (benchmark.deaths, benchmark.exposures))
            np.testing.assert_allclose(deaths / exposures, expected)


def test_a_model_of_life_expectancy_alone_takes_part(populations):
    histories = []

    class Rising(ExpectancyModel):
        name: ClassVar[str] = "rising"

        def predict(self, history, settings):
            histories.append(history)
            last = history.expectancies[..., -1:] + 0.2 * np.arange(settings.steps + 1)
            central = np.concatenate([last, last[:, :1] - last[:, 1:]], axis=1)
            return Prediction(central, central - 9, central + 9, np.zeros(len(last), int))

    data = populations(a=None, b=frailer)
    frame = jm.backtest(data, [Rising(), "lee-carter"], [2000, 2008], 10, paths=0)
    assert [(history.years[0], history.years[-1]) for history in histories] == [(1974, 2000), (1974, 2008)]
    observed = jm.gaps(data).query("population == 'b' and 2000 <= year <= 2010")["e_male"].to_numpy()
    row = frame.query("population == 'b' and model == 'rising' and sex == 'male'").iloc[0]
    assert row["me"] == pytest.approx(np.mean(observed[0] + 0.2 * np.arange(1, 11) - observed[1:]))
    assert row["coverage"] == 1


@pytest.mark.parametrize(
    ("models", "jump_offs", "options", "message"),
    [
        ([], 2000, {}, "at least one model"),
        ("naive", [], {}, "at least one jump-off"),
        ("naive", 1960, {}, "1974-2012, but 1960 is not"),
        ("naive", 2012, {}, "Jump off earlier"),
        ("naive", 2000, {"window": 0}, "window must be"),
        ("naive", 1975, {}, "too short for naive"),
        (["naive", "coda-country"], 2000, {}, "only denmark"),
    ],
)
def test_refusals(abridged, models, jump_offs, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.backtest(abridged, models, jump_offs, 10, **options)
