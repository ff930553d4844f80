"""An input by age that stops short of omega is an error, wherever the surface is built."""

import jax
import numpy as np
import pytest

import jaxmort as jm

FEMALE = jm.Gompertz(-10.0, 0.1)
USES = {
    "e0": (lambda c: (FEMALE * c).life_expectancy(), r"c\(x\)"),
    "twice": (lambda c: (c * FEMALE * 2).life_expectancy(omega=110), r"c\(x\)"),
    "table": (lambda c: (jm.Tabulated(np.full(110, 0.01)) * jm.Tabulated(c)).life_expectancy(), r"c\(x\)"),
    "ratio": (lambda c: jm.zenith(jm.CoherentSurface(FEMALE, FEMALE * c)), r"c\(x\)"),
    "rho": (lambda rho: jm.sex_gap(jm.CoherentSurface(FEMALE, FEMALE * 2, rho), 1.0), r"rho\(x\)"),
    "rates": (lambda m: jm.Tabulated(m).life_expectancy(omega=110), "table"),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "run",
    [lambda fn, v: fn(v), lambda fn, v: jax.jit(fn)(v), lambda fn, v: jm.sweep(lambda v: fn(v), v=v[None])],
    ids=["eager", "jit", "sweep"],
)
def test_a_short_array_is_refused(use, run):
    fn, name = USES[use]
    with pytest.raises(jm.InputError, match=f"{name} ends at age 100"):
        run(fn, np.full(100, 1.5))


def test_what_cannot_be_refused_has_a_note():
    table = jm.Tabulated(np.full(100, 0.01))
    with pytest.warns(jm.Note, match="ends at age 100, so life expectancy is truncated"):
        assert (table * np.full(100, 2.0)).life_expectancy() == pytest.approx(50 * (1 - np.exp(-2)))
    with pytest.warns(jm.Note, match="traced omega"):
        rows = jm.sweep(lambda omega: table.life_expectancy(omega=omega), omega=[100.0, 101.0])
    assert rows["status"].tolist() == ["ok", "not_finite"]


def test_a_rho_that_starts_late_is_refused():
    with pytest.raises(jm.InputError, match="starts at age 20"):
        jm.sex_gap(jm.CoherentSurface(FEMALE, FEMALE * 2, jm.Tabulated([0.02], edges=[20, 110])))
