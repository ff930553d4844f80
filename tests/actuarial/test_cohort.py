import jax
import numpy as np
import pytest

import jaxmort as jm

CELLS = 100.0 * np.arange(4)[:, None] + np.arange(4)
"""Synthetic: 100 times the step, plus the age group."""
AGES = [60, 61, 63, 66]


def test_a_cohort_moves_along_the_diagonal_of_groups_and_periods():
    life = jm.cohort(np.stack([CELLS, 2 * CELLS]), 62, ages=AGES, period=2)
    assert life.edges == (62, 63, 64, 65, 66, np.inf)
    np.testing.assert_array_equal(life.rates, np.outer([1, 2], [1, 2, 102, 102, 203]))


def test_ages_may_be_a_batch_or_traced_and_are_nan_where_the_steps_run_out():
    expected = [[np.nan] * 3 + [2, 102, 202, 303], [np.nan] * 5 + [2, 103]]
    np.testing.assert_array_equal(jm.cohort(CELLS, [63, 65], ages=AGES).rates, np.array(expected)[:, 3:])
    traced = jax.jit(jax.vmap(lambda age: jm.cohort(CELLS, age, ages=AGES).rates))(np.array([63, 65, 62]))
    np.testing.assert_array_equal(traced, [*expected, [np.nan, np.nan, 1, 102, 202, 302, np.nan]])


@pytest.mark.parametrize(
    ("age", "ages", "message"),
    [
        (60, AGES, "horizon of at least 6"),
        (65, None, "give `ages`"),
        (67, AGES, "60 to 66"),
        (1, [0, 1], "4 rising"),
    ],
)
def test_refusals(age, ages, message):
    with pytest.raises(jm.InputError, match=message):
        jm.cohort(CELLS, age, ages=ages)
