"""The bound on the turning points, against dense counts in NumPy. The random schedules are synthetic."""

import runpy
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.gap.bound import NO_BOUND, turning_bound
from jaxmort.gap.sign_changes import POWER, _Tally, _tally
from jaxmort.numerics.batching import over_batch

dense = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "check_bound.py")))
FEMALE = jm.Gompertz(-10.0, 0.1)


@jax.jit
def _bounds(surface, age):
    def one(surface, age):
        return turning_bound(surface, age, jnp.linspace(-500, 500, 64), jnp.int32(0), jnp.array(True))

    return over_batch(one, surface, age)


def bound(female, male, age=0.0, **options):
    """Without the scan, which is most of what `check_unimodality` compiles."""
    return jax.tree.map(np.asarray, _bounds(jm.CoherentSurface(female, male, **options), jnp.asarray(age)))


def of_tables(rates, **options):
    """Padded to one shape, so that it is compiled once."""
    padded = np.resize(rates, (256, *rates.shape[1:]))
    return bound(jm.Tabulated(padded[:, 0]), jm.Tabulated(padded[:, 1]), **options)[0][: len(rates)]


def test_random_tables_with_zeros_ties_and_rates_of_any_size():
    rng = np.random.default_rng(14)
    rates = np.exp(rng.normal(-3, 1, (256, 2, 12)) + rng.normal(0, 1.5, (256, 1, 12)).cumsum(axis=2))
    rates[:64] *= rng.random((64, 2, 12)) > 0.3
    rates[48:96, 1, :4] = rates[48:96, 0, :4]
    rates[96:128] = rng.integers(0, 4, (32, 2, 12)) / 10  # Knots tie, some only but for rounding.
    counts = np.array([dense.count_for_steps(pair) for pair in rates])
    found = of_tables(rates)
    assert (found >= counts).all() and np.mean(found == counts) > 0.9 and counts.max() >= 4
    assert (of_tables(rates[:, ::-1]) == found).all()
    assert (of_tables(rates * 2.0**200) == found).all()


def test_tables_that_are_alike_or_differ_only_by_rounding():
    rates = np.geomspace(0.001, 1, 12)
    last = np.r_[rates[:-1], 2]
    males = [rates, 0 * rates, last, 2 * rates, rates / 2, np.nextafter(rates, 9)]
    found = of_tables(np.array([[rates, male] for male in males]))
    assert found[:5].tolist() == [0, 0, 1, 1, 1] and found[5] > 12
    assert of_tables(np.array([[rates, last]]), rho=0.0) == 0
    assert of_tables(np.array([[rates, last * np.nan]])) == NO_BOUND


def exact_changes(rates):
    """The changes of sign of H over its knots, in rational arithmetic."""
    knots = [np.cumsum([Fraction(0), *map(Fraction, one)]) for one in rates]

    def of_sex(y, z):
        left = np.maximum(y - z, 0)
        return np.sum(
            np.diff(left ** (POWER + 2) / (POWER + 2) - y * left ** (POWER + 1) / (POWER + 1)) / np.diff(z)
        )

    values = [of_sex(y, knots[0]) - of_sex(y, knots[1]) for y in sorted({*knots[0], *knots[1]})]
    return np.count_nonzero(np.diff([value > 0 for value in values if value]))


def test_rounding_hides_no_change_of_sign():
    rng = np.random.default_rng(5)
    female = np.exp(rng.normal(-2, 1, (24, 12)))
    apart = np.geomspace(2e-16, 1e-6, 24)[:, None] * rng.normal(size=(24, 12))
    rates = np.stack([female, female * (1 + apart)], axis=1)
    found, exact = of_tables(rates), np.array([exact_changes(pair) for pair in rates])
    assert (found >= exact).all() and exact.max() >= 2
    assert (found[:6] > 50).all() and (found[-3:] <= exact[-3:] + 2).all()


def test_a_sign_within_its_error_counts_as_whichever_changes_more():
    values = np.random.default_rng(0).choice([-1.0, 0.1, 1.0], (200, 8))

    def changes(row):
        tally = _Tally(*jnp.zeros(3, jnp.int32))
        for part in (row[:4], row[4:]):
            tally = _tally(tally, part, jnp.array(0.5), jnp.ones(4, bool))
        return tally.length - 1 - tally.breaks

    choices = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    filled = np.where(values[:, None] == 0.1, choices, values[:, None])
    assert (jax.jit(jax.vmap(changes))(values) == (np.diff(filled) != 0).sum(axis=2).max(axis=1)).all()


def test_other_edges_a_ratio_an_age_and_an_omega_in_float32():
    rng = np.random.default_rng(1)
    female, male, ratio = (np.exp(rng.normal(-1, 1.5, (60, n))).astype("f") for n in (4, 3, 10))
    edges = ([0, 1, 5, 7.5, np.inf], [1, 2.5, 6, 10])
    pair = jm.Tabulated(female, edges[0]), jm.Tabulated(male, edges[1]) * ratio * np.float32(2)
    found, rigorous = bound(*pair, np.float32(1.5), omega=np.float32(9.5), rho=np.float32(-0.01))
    x = np.arange(1.5, 9.5, 0.5)
    groups = [np.searchsorted(one, x, "right") - 1 for one in edges]
    rates = np.stack([female[:, groups[0]], male[:, groups[1]] * ratio[:, x.astype(int)] * 2], axis=1)
    counts = np.array([dense.count_for_steps(one.astype(float), 0.5) for one in rates])
    assert rigorous.all() and (found >= counts).all() and np.mean(found == counts) > 0.9


def test_random_gompertz_pairs_have_exactly_as_many_turns_as_the_bound():
    low, high = [-0.02, -0.5, -0.02, 0], [0.12, 1.0, 0.02, 40]
    beta, delta_alpha, delta_beta, age = np.random.default_rng(2).uniform(low, high, (80, 4)).T
    female = jm.Gompertz(-6 - 40 * beta, beta)
    male = female * jm.Gompertz(delta_alpha, delta_beta)
    found, rigorous = bound(female, male, age, omega=age + 70)
    x = age[:, None] + dense.simpson_ages(70)[0]
    rates = [
        np.exp(np.asarray(law.alpha)[:, None] + np.asarray(law.beta)[:, None] * x) for law in (female, male)
    ]
    assert found.tolist() == [dense.count_for_curves(pair, 70) for pair in np.stack(rates, axis=1)]
    assert rigorous.all() and set(found) == {1, 2}


def test_gompertz_laws_that_are_alike_scaled_rated_or_on_the_border():
    alpha = np.array([-10, np.nextafter(-10, 0), -10, -10.1])
    male = jm.Gompertz(alpha, np.array([0.1, 0.1, 0.11, 0.11]))
    assert bound(FEMALE, male)[0].tolist() == [0, 1, 1, 2]
    # At age 10 the last pair cross, as nearly as rounding can tell.
    assert bound(FEMALE, male, 10.0)[0].tolist() == [0, 1, 1, 2]
    assert bound(FEMALE.rated(-3), FEMALE * 0.9) == (1, True)


def test_the_counterexample_has_three_turns_and_no_more():
    check = jm.check_unimodality(jm.CoherentSurface(jm.TwoLevel(), jm.TwoLevel() * 2, rho=1.0, omega=120))
    assert check.turns == check.turns_at_most == 3 and check.count_proved and not check.rigorous


def test_random_smooth_schedules():
    rng = np.random.default_rng(3)
    pair = [jm.Makeham(*rng.uniform([-11, 0.07, 0], [-8, 0.12, 0.005], (40, 3)).T) for _ in "fm"]
    rates = np.stack([law(dense.simpson_ages()[0]) for law in pair], axis=1)
    counts = np.array([dense.count_for_curves(one) for one in rates])
    found, rigorous = bound(*pair)
    assert (found >= counts).all() and np.mean(found == counts) >= 0.95 and not rigorous.any()


def test_rho_must_be_the_same_at_all_ages_and_keep_its_sign():
    male = jm.Gompertz(-9.0, 0.1)
    assert bound(FEMALE, male, rho=jm.ByTime(lambda t: 0.02 + 0.01 * jnp.sin(t))) == (1, False)
    assert bound(FEMALE, male, rho=jm.ByTime(lambda t: 0.02 + 0.03 * jnp.sin(t))) == (NO_BOUND, False)
    assert bound(FEMALE, male, rho=jm.ByTime(lambda t: 0.02 - 1e-5 * t)) == (NO_BOUND, False)
    assert bound(FEMALE, male, rho=np.full(110, 0.02)) == (NO_BOUND, False)
    general = jm.Surface(lambda x, t: jnp.exp(x / 10 - t), lambda x, t: 2 * jnp.exp(x / 10 - t))
    assert _bounds(general, jnp.zeros(())) == (NO_BOUND, False)


def test_a_sample_of_hmd(hmd):
    rates = dense.observed(hmd.both_sexes().select(years=range(1950, 2021)))[::20]
    counts = np.array([dense.count_for_steps(pair) for pair in rates])
    found = of_tables(rates)
    assert (found >= counts).all() and np.mean(found == counts) >= 0.95


def test_a_box_is_proved_whole_or_split():
    whole = jm.prove_unimodal(
        alpha=(-12, -8), beta=(0.08, 0.12), delta_alpha=(1.3, 2), delta_beta=(-0.012, 0)
    )
    assert whole[:4] == (True, 1, 0, 0) and not whole.rest["beta"].size
    assert whole.proved["alpha"].tolist() == [[-12, -8]]
    none = jm.prove_unimodal(beta=0.1, delta_alpha=(-1, -0.1), delta_beta=(0, 0.05))
    assert none[:4] == (False, 0, 1, 1)
    # Two laws that are the same have no peak, so a box that touches them is not proved.
    assert not jm.prove_unimodal(beta=0.1, delta_alpha=(0, 1), delta_beta=(0, 0.01)).unimodal
    assert jm.prove_unimodal(beta=0.1, delta_alpha=(0, 1), delta_beta=(0.001, 0.01)).unimodal
    line = jm.prove_unimodal(beta=0.1, delta_alpha=1.0, delta_beta=(-0.02, 0))
    assert 0.4 < line.proved_share < 0.6 and line.proved_share + line.refuted_share == 127 / 128


@pytest.mark.parametrize("age", [0, 30])
def test_the_gap_has_one_peak_throughout_the_proved_part_of_a_box(age):
    box = {"beta": (-0.01, 0.15), "delta_alpha": (-1, 3), "delta_beta": (-0.03, 0.01)}
    proof = jm.prove_unimodal(**box, age=age, omega=100)
    volumes = [np.prod([np.diff(part[n]) / np.diff(box[n]) for n in box], axis=0).sum() for part in proof[4:]]
    np.testing.assert_allclose(volumes, [proof.proved_share, proof.rest_share], rtol=1e-9)
    assert not proof.unimodal and 0 < proof.rest_share - proof.refuted_share < 0.01

    rng, x = np.random.default_rng(4), dense.simpson_ages(100 - age)[0]

    def one_peak(beta, delta_alpha, delta_beta):
        rates = np.exp(-4 - 30 * beta + beta * x + np.outer([0, 1], delta_alpha + delta_beta * (age + x)))
        return rates[1, 0] > rates[0, 0] and dense.count_for_curves(rates, 100 - age) == 1

    # The face of least delta_alpha is where a proof that claimed too much would fail first.
    for row in rng.integers(len(proof.proved["beta"]), size=60):
        beta, delta_alpha, delta_beta = (proof.proved[name][row] for name in box)
        assert one_peak(rng.choice(beta), delta_alpha[0] + 1e-6, rng.choice(delta_beta))
        assert one_peak(*(rng.uniform(*ends) for ends in (beta, delta_alpha, delta_beta)))
        assert not one_peak(beta[0], delta_alpha[0] - 0.05, delta_beta[0])


@pytest.mark.parametrize(
    "bad", [{"beta": (0.2, 0.1)}, {"beta": (0, 1, 2)}, {"delta_beta": np.nan}, {"age": 110}, {"pieces": 0}]
)
def test_a_bad_box_is_refused(bad):
    with pytest.raises(jm.InputError, match=next(iter(bad))):
        jm.prove_unimodal(**{"beta": 0.1, "delta_alpha": 1.0, "delta_beta": 0.0} | bad)
