from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm

import jaxmort as jm
from jaxmort.analysis.un.logistic import Binomials, fit_logistic
from jaxmort.readers.publishers.un_tables import built_in_patterns, read_patterns

AGES = np.array([0, 1, *range(5, 101, 5)])
SCHEDULE = 0.0004 + np.exp(-10 + 0.09 * AGES)


def synthetic(rates):
    return jm.Mortality(
        populations=[f"p{i}" for i in range(len(rates))],
        sexes=("female", "male"),
        years=2010 + 5 * np.arange(rates.shape[2]),
        ages=AGES,
        widths=np.diff(AGES, append=np.inf),
        rates=rates,
        period=5,
    )


def declining(populations, periods):
    return np.tile(
        np.multiply.outer(np.outer([1, 1.5], 0.9 ** np.arange(periods)), SCHEDULE), (populations, 1, 1, 1)
    )


def test_events_are_counted_from_the_jump_off():
    rates = declining(2, 3)
    rates[0, 0, 0, 5] *= 2  # A crossover in the past is none of the forecast's.
    rates[0, 0, 1, 3] *= 2
    rates[1, 1, 2, :2] *= 1.2
    table = jm.crossovers_and_jumps(synthetic(rates))
    np.testing.assert_allclose(table.iloc[:, 1:], [[100 / 44, 100 / 44, 0, 44], [0, 0, 200 / 44, 44]])
    by_cell = jm.crossovers_and_jumps(synthetic(rates), by=["year", "age"]).query("crossovers > 0")
    assert by_cell[["year", "age", "crossovers"]].to_numpy().tolist() == [[2015, 10, 50]]
    by_gap = jm.crossovers_and_jumps(synthetic(rates), by="gap")
    assert by_gap["cells"].sum() == 88 and (by_gap["gap"] % 1 == 0).all()


def test_the_best_method_on_both_counts():
    crossing, jumping, failing = declining(2, 3), declining(2, 3), declining(2, 3)
    crossing[0, 1, 1:, :2] /= 2
    jumping[:, 1, 1, 0] *= 2
    failing[:, :, 2] = np.nan
    forecasts = {
        "failing": synthetic(failing),
        "crossing": synthetic(crossing),
        "jumping": synthetic(jumping),
    }
    with pytest.warns(jm.Note, match="passed over"):
        best = jm.best_methods(forecasts)
    assert best[["method", "dominant"]].to_numpy().tolist() == [["jumping", False], ["crossing", True]]
    assert jm.best_methods(forecasts, jump_weight=5)["method"].tolist() == ["crossing", "crossing"]


def test_the_likelihood_is_the_integral_and_the_estimate_its_maximum():
    rng = np.random.default_rng(1)
    cluster, x = np.repeat(np.arange(12), 4), rng.normal(size=48)
    events = rng.binomial(20, expit(-2 + x + 2 * rng.normal(size=12)[cluster]))
    fit = fit_logistic(Binomials(np.column_stack([np.ones(48), x]), cluster, events, np.full(48, 20)))

    def loglik(a, b, sigma):
        def density(z, own):
            p = expit(a + b * x[own] + sigma * z)
            return np.prod(p ** events[own] * (1 - p) ** (20 - events[own])) * np.exp(-z * z / 2)

        return sum(
            np.log(norm.pdf(0) * quad(density, -7, 7, (cluster == c,), epsabs=0)[0]) for c in range(12)
        )

    best = np.append(fit.coefficients, fit.sigma)
    assert fit.converged and fit.loglik == pytest.approx(loglik(*best), abs=1e-5)
    assert all(loglik(*(best + move)) < fit.loglik for move in 0.02 * np.vstack([np.eye(3), -np.eye(3)]))


def test_odds_ratios_recover_simulated_truth():
    rng, rates = np.random.default_rng(0), declining(300, 18)
    late, group = np.arange(18) >= 13, np.arange(300) < 100
    logit = (
        -2
        + np.log(3) * (AGES == 1)
        + np.log(0.5) * late[:, None]
        + np.where((AGES >= 70) & (AGES < 90), -np.inf, 0)
    )
    chance = expit(logit + (np.log(2) * group + rng.normal(size=300))[:, None, None])
    # Differences so small leave the gap in one class, which would otherwise give the events away.
    rates[:, 1] = rates[:, 0] * np.where(rng.random(chance.shape) < chance, 1 - 1e-6, 1 + 1e-6)
    odds = jm.odds_ratios(synthetic(rates), groups={f"p{i}": "ba"[int(own)] for i, own in enumerate(group)})
    table = odds.table.set_index(["factor", "level"])
    truth = {("age", "1 to <5"): 3, ("age", "90+"): 1, ("year", "2075+"): 0.5, ("group", "a"): 2}
    for key, ratio in truth.items():
        row = table.loc[key]
        assert abs(np.log(row["odds_ratio"] / ratio)) < 0.75 * np.log(row["upper"] / row["lower"]) < 0.5
    assert table.loc[[("age", "70 to <90"), ("group", "b")], "odds_ratio"].tolist() == [0, 1]
    assert odds.rho == pytest.approx(1 / (1 + np.pi**2 / 3), abs=0.04)
    with pytest.raises(jm.InputError, match="nothing to explain"):
        jm.odds_ratios(synthetic(rates), "jumps")


def test_patterns_are_recovered_despite_outliers(tmp_path):
    rho = np.linspace(2, 1, 22) / 33
    falls = np.random.default_rng(0).uniform(1, 3, (40, 2, 18, 1)) * rho
    falls[:4, :, :, 5] += 0.2
    data = synthetic(6 * SCHEDULE * np.exp(-falls.cumsum(axis=2)))
    jm.estimate_patterns(data).save(tmp_path)
    for table in (read_patterns(tmp_path).female, read_patterns(tmp_path).male):
        assert table.columns[[0, -1]].tolist() == [52.5, 107.5]
        np.testing.assert_allclose(table, np.tile(rho[:, None], 12), rtol=0.1)
    with pytest.raises(jm.InputError, match="two levels"):
        jm.estimate_patterns(replace(data, rates=data.rates[..., ::-1, :]))


def test_built_in_patterns_are_close_to_the_uns_where_both_have_data(shared):
    ours, theirs = built_in_patterns(), read_patterns(shared / "data" / "un-patterns")
    for sex, levels in {"female": [67.5, 72.5, 77.5, 82.5], "male": [67.5, 72.5, 77.5]}.items():
        assert (getattr(ours, sex)[levels] - getattr(theirs, sex)[levels]).abs().mean().max() < 0.005
