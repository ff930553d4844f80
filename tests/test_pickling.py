"""Public objects and results survive pickling and copying, so they can go to other processes."""

import copy
import multiprocessing
import operator
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.models.registry import ON_A_PRIOR, PRESETS
from jaxmort.plots import style

AGES = np.arange(60.0, 70.0)
FEMALE, MALE = jm.Gompertz(-11.0, 0.1), jm.Gompertz(-10.0, 0.095)
LEVEL = 1e-4


def power(x, a=1e-9, b=4.0):
    return a * x**b


def falling(x, t):
    return LEVEL * jnp.exp(0.08 * x - 0.02 * t)


def pace(t):
    return 0.02 + 1e-4 * t


def large(rows):
    return rows["a"] > 0.5


class Scaled(eqx.Module):
    scale: jax.Array

    def __call__(self, x):
        return self.scale * x


def copies(original):
    return pickle.loads(pickle.dumps(original)), copy.deepcopy(original)


def check(original, use):
    expected = use(original)  # First, so that whatever use caches is copied too.
    for other in copies(original):
        assert type(other) is type(original)
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(use(other), expected, check_exact=True)
        else:
            jax.tree.map(np.testing.assert_array_equal, use(other), expected)


def test_schedules():
    law = jm.Law(power, breaks=[65.5], a=2e-9, b=4.0)
    others = FEMALE, jm.Constant(0.01), jm.Tabulated(np.full(110, 0.01)), jm.Law(Scaled(jnp.array(1e-3)))
    for schedule in (law, law * jm.Constant(1.5), *others):
        check(schedule, lambda one: one(AGES))


def test_surfaces():
    paces = 0.02, jm.ByAge(pace), jm.ByTime(pace), jm.ByTime(pace, pace)
    for surface in (jm.Surface(falling, falling), *(jm.CoherentSurface(FEMALE, MALE, rho) for rho in paces)):
        check(surface, lambda one: one.rates(jnp.asarray(AGES), jnp.array(3.0)))


def test_a_copy_has_the_structure_of_its_original():
    law = jm.Law(power, a=2e-9)
    assert jax.tree.structure(copy.deepcopy(law)) == jax.tree.structure(law)


def test_a_new_or_unpickled_function_is_traced_with_its_present_globals(monkeypatch):
    rate = jax.jit(lambda surface: surface.female(jnp.zeros(()), 0.0))
    stored = pickle.dumps(jm.Surface(falling, falling))
    for level in (1e-4, 2e-4):
        monkeypatch.setitem(globals(), "LEVEL", level)
        assert rate(jm.Surface(falling, falling)) == rate(pickle.loads(stored)) == level


@pytest.mark.parametrize(
    ("method", "fingerprint"),
    [
        ("random", "3c7ac212d870fd75696af397eb937dc05bc2b19d1ebd714de07f4bc7b73979dc"),
        ("sobol", "abaa13d445cb8ffcf2ddcf144bdac91d428fc1faf3a49edff47364cd6496476c"),
    ],
)
def test_draws_keep_their_values_and_the_fingerprint_by_which_folders_resume(method, fingerprint):
    drawn = jm.draws(1000, seed=3, method=method, a=(0.08, 0.12), b=stats.norm(1, 2))
    assert {one.fingerprint() for one in (drawn, *copies(drawn))} == {fingerprint}
    crossed = drawn * jm.grid(c=range(2**21), law=[FEMALE, MALE])
    for scenarios in (drawn, crossed, jm.draws(99, seed=1, method=method, a=stats.Uniform(a=1, b=2))):
        check(scenarios, lambda one: one.take(40, 50))


def test_a_distribution_that_pickling_changes_is_refused():
    normal = stats.Normal(mu=1, sigma=2)
    if pickle.loads(pickle.dumps(normal)).median() == 1:
        pytest.skip("this SciPy's Normal survives pickling")
    drawn = jm.draws(9, seed=1, a=normal, b=(0, 1))
    pickled, copied = copies(drawn)
    np.testing.assert_array_equal(copied.take(0, 9)["a"], drawn.take(0, 9)["a"])
    for changed in (pickled, *copies(pickled)):
        with pytest.raises(jm.InputError, match="scipy.stats.norm in place of"):
            changed.take(0, 9)


def test_reductions():
    rows = pd.DataFrame({"a": [0.2, 0.7, 0.9], "status": "ok"})
    others = jm.Minimum("a"), jm.Mean("a", where="a < 0.8"), jm.Count(), jm.Histogram(a=[0, 0.5])
    for reduction in (jm.Maximum("a", where=large), *others):
        check(reduction, lambda one: one.of_chunk(rows))


def test_models():
    for name in (*PRESETS, *(f"{name}:lee-carter" for name in ON_A_PRIOR)):
        model = jm.model(name)
        assert copies(model) == (model, model)


def test_results(denmark):
    data = denmark.regroup(ages="abridged")
    fit = jm.fit(data, "lee-carter")
    check(data, jm.Mortality.to_frame)
    check(fit, jm.Fit.terms)
    check(fit.forecast(10), jm.Forecast.life_expectancy)
    check(jm.random_walk(AGES**2), jax.tree.leaves)
    fitted = jm.fit_law(jm.Law(power, a=1e-9), AGES, rates=power(AGES, 2e-9))
    check(fitted, lambda one: (one.schedule(AGES), one.standard_errors))


def test_a_figure_with_an_axis_of_rates():
    ax = style.axes()
    style.rate_axis(ax)
    check(ax, lambda one: one.yaxis.get_major_formatter()(0.001))


def test_a_law_and_draws_go_to_a_spawned_process_and_back():
    # The child cannot import this file, so the function is the standard library's.
    law, drawn = jm.Law(partial(operator.mul, 1e-3)), jm.draws(8, seed=1, method="sobol", a=(0, 1))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rates, back = pool.submit(law, AGES), pool.submit(copy.copy, law)
        taken = pool.submit(drawn.take, 2, 6)
        np.testing.assert_array_equal(rates.result(240), 1e-3 * AGES, strict=True)
        np.testing.assert_array_equal(back.result(240)(AGES), 1e-3 * AGES)
        np.testing.assert_array_equal(taken.result(240)["a"], drawn.take(2, 6)["a"])
