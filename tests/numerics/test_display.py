"""Results print their numbers."""

import pickle
import re

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.gap.stationary import Zenith
from jaxmort.numerics.display import shown
from jaxmort.runtime.keys import described

FEMALE = jm.Gompertz(-10.0, 0.1)


def test_small_arrays_show_values_and_large_ones_a_summary():
    one = Zenith(np.float64(-95.123456), np.array([1.5, np.nan]), np.ones((1, 2)), np.array([0, 4]))
    assert repr(one) == "Zenith(t=-95.1235, a_max=[1.5, nan], theta_max=[[1, 1]], status=[ok, no_maximum])"
    t = np.append(np.arange(1199.0), np.nan)
    assert repr(Zenith(t, np.full((2, 6), np.nan), t > 8, 4 * np.isnan(t))).splitlines() == [
        "Zenith(",
        "  t=<1,200 values from 0 to 1198, 1 nan>,",
        "  a_max=<2×6 values, all nan>,",
        "  theta_max=<1,200 values: 10 False, 1,190 True>,",
        "  status=<1,200 values: 1,199 ok, 1 no_maximum>,",
        ")",
    ]
    assert "status=99" in repr(one._replace(status=np.array(99)))
    assert shown(jax.random.key(0)) == "<key<fry>>"


def test_schedules_and_surfaces_show_their_parameters_and_compile_nothing(compilations):
    class Weibull(jm.Schedule):
        scale: float

        def hazard(self, x):
            return x / self.scale

    def ramp(x, a):
        return a * x

    surface = jm.CoherentSurface(FEMALE, jm.Tabulated(np.linspace(0.5, 2, 110)), jm.ByAge(jm.Law(ramp, a=2)))
    before = described(surface.male), pickle.dumps(surface.male)
    compilations.clear()
    text = repr(surface)
    assert not compilations and before == (described(surface.male), pickle.dumps(surface.male))
    for piece in ("Gompertz(alpha=-10, beta=0.1)", "110 values from 0.5 to 2", "<function ramp>", "{'a': 2}"):
        assert piece in text
    assert repr(Weibull(np.array(80.0))) == "Weibull(scale=80)"


def test_under_a_trace_nothing_fails_or_is_computed(denmark):
    fit, texts = jm.fit(denmark.regroup(ages="abridged"), "lee-carter"), []

    def look(law, estimate):
        traced = eqx.tree_at(lambda one: one.estimate, fit, estimate)
        texts.extend(map(repr, (law, FEMALE, fit, traced, traced.forecast(30))))

    assert not jax.make_jaxpr(look)(FEMALE, fit.estimate).eqns
    assert texts[:2] == ["Gompertz(alpha=<traced float64>, beta=<traced float64>)", repr(FEMALE)]
    assert not any("\n" in text for text in texts)
    assert "\n" not in repr(eqx.tree_at(lambda one: one.estimate, fit, jax.tree.map(np.shape, fit.estimate)))


def test_fits_and_forecasts_show_their_figures(denmark):
    fit = jm.fit(denmark.regroup(ages="abridged"), "lee-carter")
    assert f"{fit.summary()['loglik'][1]:.2f}" in repr(fit).splitlines()[3]
    last = fit.forecast(30).life_expectancy().iloc[-1]
    assert re.search(f"2042 +{last.e_female:.2f} .* {last.gap:.2f}", repr(fit.forecast(30, paths=10**9)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jm.sex_gap(jm.CoherentSurface(FEMALE, FEMALE * 2)),
        lambda: jm.check_unimodality(jm.CoherentSurface(FEMALE, jm.Gompertz(-9.0, 0.1))),
        lambda: jm.life_table(np.full(3, 0.1)),
        lambda: jm.random_walk(np.arange(20.0) ** 2),
    ],
)
def test_results_print_no_shapes_or_dtypes(call):
    text = repr(call())
    assert re.search(r"\d\.\d{3}", text) and not re.search(r"[fi](32|64)\[|dtype|status=\d|memory", text)
