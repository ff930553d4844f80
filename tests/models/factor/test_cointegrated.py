import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.Note")
AGES, YEARS = np.array([0, 40, 60, 80]), np.arange(1400, 2000, 5)


@pytest.fixture(scope="module")
def fit():
    """Synthetic, in five-year periods with one missing: the log ratio is a trend and an AR(1) of 0.5."""
    rng, ratio = np.random.default_rng(0), np.zeros(len(YEARS))
    female = np.cumsum(rng.normal(-0.01, 0.02, len(YEARS)))
    for t in range(1, len(YEARS)):
        ratio[t] = 0.5 * ratio[t - 1] + rng.normal(0, 0.02)
    k = np.stack([female, female + ratio + 0.004 * np.arange(len(YEARS))])
    rates = np.exp(k[None, ..., None] + np.array([-5, -4, -3, -1.5]))
    rates[:, :, 60] = np.nan
    labels = {"populations": ("synthetic",), "sexes": ("female", "male"), "years": YEARS, "ages": AGES}
    data = jm.Mortality(rates=rates, widths=np.array([40, 20, 20, np.inf]), period=5, **labels)
    return jm.fit(data, "cointegrated")


def test_paths_keep_the_relation_and_its_trend_goes_on(fit):
    forecast = fit.forecast(100, paths=1000)
    female, male = np.log(np.concatenate([x.rates for x in forecast.rate_paths()]))[..., 0].swapaxes(0, 1)
    assert fit.estimate.processes[0].rank == 1
    assert (male - female)[:, -1].std() == pytest.approx(0.02 / 0.75**0.5, rel=0.3)
    assert female[:, -1].std() == pytest.approx(0.02 * (20 + 20**2 / 120) ** 0.5, rel=0.3)
    assert np.diff(male - female)[:, 10:].mean() == pytest.approx(0.004, rel=0.2)
    outlook = jm.gap_outlook(fit.forecast(100), ahead=100).iloc[0]
    assert outlook["direction"] == "widening" and not outlook["converges"]
    assert outlook["ratio_drift"] == pytest.approx(100 * 0.004 / 5, rel=0.2)


def test_it_saves_and_is_a_surface(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded, table = jm.load_fit(tmp_path / "fit"), fit.forecast(100).rates()
    pd.testing.assert_frame_equal(loaded.forecast(100).rates(), table, check_exact=True)
    log_rates = np.asarray(fit.surface(100, backcast=1000).log_rates)
    np.testing.assert_allclose(log_rates[:, -21:].ravel(), np.log(table["rate"]), rtol=1e-10)
    np.testing.assert_allclose(log_rates[:, 1, 0] - log_rates[:, 0, 0], [-0.01, -0.006], atol=0.004)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cointegrated", {"rank": 2}, "rank"),
        ("cointegrated", {"lags": -1}, "lags"),
        ("sex-ratio:cointegrated", {}, "cannot be a prior"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.model(name, **options)
