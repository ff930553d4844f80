"""Stand-ins for empty cells, on synthetic Poisson deaths at the USA's rates."""

import jax
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.models.stand_ins import expectancy, positive_rates, to_expectancies
from jaxmort.models.window import Grid

YEARS, AGES = np.arange(1995, 2020), np.arange(91)
GRID = Grid(("female", "male"), tuple(AGES.tolist()), (1.0,) * 90 + (np.inf,), 1)


@pytest.fixture(scope="module")
def truth(usa):
    return usa.both_sexes().select(years=YEARS).regroup(open_age=90)


def drawn(truth, people, copies=1):
    """Rates and exposures, with so many people of each sex."""
    lived = np.asarray(jm.life_table(truth.rates, widths=truth.widths).Lx)
    exposures = np.repeat(people * lived / lived.sum(axis=-1, keepdims=True), copies, axis=0)
    return np.random.default_rng(0).poisson(exposures * truth.rates) / exposures, exposures


def test_each_year_keeps_its_deaths_in_each_band(truth):
    rates, exposures = drawn(truth, 10_000)
    filled = positive_rates(rates, exposures, GRID, YEARS)
    assert (rates == 0).mean() > 0.4 and (filled > 0).all()
    kept, given = (np.add.reduceat(x * exposures, [0, 65, 80], axis=-1) for x in (filled, rates))
    np.testing.assert_allclose(kept, given, rtol=1e-12)


def test_a_band_with_no_empty_cell_is_left_exactly(truth):
    rates, exposures = drawn(truth, 1e8)
    rates[0, 0, 5, 10] = 0
    moved = positive_rates(rates, exposures, GRID, YEARS) != rates
    assert moved[0, 0, 5, :65].all() and moved.sum() == 65


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize(("people", "most"), [(25_000, 0.25), (150_000, 0.1), (1_000_000, 0.05)])
def test_the_mean_of_the_logarithms_is_near_the_truth_at_every_stage_of_life(truth, people, most, counts):
    rates, exposures = drawn(truth, people, 20)
    errors = np.log(positive_rates(rates, exposures if counts else None, GRID, YEARS) / truth.rates)
    for first, last in [(0, 0), (1, 14), (15, 24), (25, 64), (65, 90)]:
        assert np.abs(errors[..., first : last + 1].mean(axis=(0, 2, 3))).max() < most, first


def test_later_years_change_nothing(truth):
    rates, exposures = drawn(truth, 10_000)
    whole = positive_rates(rates, exposures, GRID, YEARS)
    early = positive_rates(rates[..., :9, :], exposures[..., :9, :], GRID, YEARS[:9])
    np.testing.assert_allclose(early, whole[..., :9, :], rtol=1e-12)


def test_it_runs_under_jit_and_grad_with_years_and_cells_that_are_empty(truth):
    rates, exposures = (x[0, 0] for x in drawn(truth, 2000))
    rates[0] = rates[3, 40] = exposures[3, 40] = 0

    def total(rates, exposures):
        filled = positive_rates(rates, exposures, GRID, YEARS)
        return filled.__array_namespace__().log(filled).sum()

    with jax.numpy_rank_promotion("raise"):
        value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(rates, exposures)
    assert value == pytest.approx(total(rates, exposures), rel=1e-12) and np.isfinite(slopes).all()
    up, down = 1 + np.multiply.outer([1e-6, -1e-6], np.random.default_rng(1).normal(size=(2, *rates.shape)))
    cells = np.array([rates, exposures])
    expected = total(*cells * up) - total(*cells * down)
    assert np.sum(np.array(slopes) * cells * (up - down)) == pytest.approx(expected, rel=1e-5)


def test_scaling_meets_the_life_tables_expectancies(truth):
    rates, exposures = drawn(truth, 100_000)
    filled = positive_rates(rates, exposures, GRID, YEARS)
    change = to_expectancies(filled, rates, GRID)
    table, scaled = np.asarray(jm.life_table(rates, widths=truth.widths).ex), change.any(axis=-1)
    assert 0.3 < scaled.mean() < 1
    for age in (0, 65, 80):
        miss = np.abs(expectancy(filled * np.exp(change), GRID, age) - table[..., age])
        assert miss[scaled].max() < 1e-6 and miss.max() < 0.03
