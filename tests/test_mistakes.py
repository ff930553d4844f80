"""Slips that users of the Python interface make, on synthetic rates and the Danish sample."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

RATES = 1e-4 * np.exp(np.arange(100) / 12)


@pytest.mark.parametrize("method", ["constant", "hmd"])
def test_a_negative_rate_in_a_sweep_is_no_result(method):
    rows = jm.sweep(lambda cut: jm.life_expectancy(RATES - cut, method=method), cut=[0, 0.001])
    assert rows["status"].tolist() == ["ok", "not_finite"]


def test_ages_down_the_rows():
    frame = pd.DataFrame({2000: RATES, 2001: RATES}).rename_axis("Age")
    for wrong in (frame, frame[[2000]].rename_axis(None)):
        with pytest.raises(jm.InputError, match="transpose"):
            jm.life_expectancy(wrong)
    np.testing.assert_allclose(jm.life_expectancy(frame.T), jm.life_expectancy(RATES))


@pytest.mark.parametrize("end", [np.inf, 999])
def test_a_series_whose_ages_pandas_cut(end):
    ages = pd.cut([0, 1, 5], [0, 1, 5, end], right=False)
    index = pd.MultiIndex.from_product([[2000], ages], names=["year", "age"])
    data = jm.read(pd.Series([0.01, 0.001, 0.02], index, name="rate"))
    assert data.widths.tolist() == [1, 4, np.inf] and data.rates.ravel().tolist() == [0.01, 0.001, 0.02]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: jm.gaps(data, age=[0, 65]), "age must be a whole number"),
        (lambda data: jm.plot_gap(jm.gaps(data), age=65), "drawn as it is"),
        (lambda data: jm.sweep(lambda age: RATES[age:].sum(), age=[0, 65]), "or a slice"),
        (lambda data: data.regroup(period=5).select(years=2011), "periods of 5 years that start in"),
    ],
)
def test_the_error_says_what_is_wrong(call, message):
    with pytest.raises(jm.InputError, match=message):
        call(jm.read("denmark"))


def test_a_seed_for_a_key():
    walk = jm.random_walk(np.log(RATES) + np.sin(np.arange(100)))
    np.testing.assert_array_equal(walk.simulate(3, 2, 5), walk.simulate(jax.random.key(3), 2, 5))
