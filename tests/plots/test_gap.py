import io
import itertools
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.plots.gap import plot_curves, plot_gap, plot_sweep, plot_trajectory


def line(figure, label):
    (found,) = (each for each in figure.axes[0].lines if each.get_label().startswith(label))
    return found.get_xydata().T


def scenarios(**axes):
    return pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))


def test_the_gap_is_broken_where_years_are_missing_and_no_setting_changes(denmark):
    settings, had_pyplot = dict(matplotlib.rcParams.copy()), "matplotlib.pyplot" in sys.modules
    data = denmark.select(years=[*range(1974, 2005), 2012])
    figure = plot_gap(data)
    year, gap = line(figure, "denmark")
    np.testing.assert_array_equal(year[-3:], [2004, np.nan, 2012])
    np.testing.assert_array_equal(gap[~np.isnan(year)], jm.gaps(data)["gap"])
    assert figure.axes[0].lines[0].get_markevery() == [32]
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert str(dict(matplotlib.rcParams.copy())) == str(settings)
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot


def test_names_are_never_mathematics_and_never_hidden():
    names = [r"$\frac{a$", "_first", "US$ and CA$"]
    figure = plot_gap(scenarios(population=names, year=[2000, 2001]).assign(gap=1.0))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert all(f"{name}</text>" in svg.getvalue() for name in names)


def test_many_populations_are_not_joined_to_each_other():
    table = scenarios(population=list("abcdefgh"), year=[2000, 2001]).assign(gap=1.0)
    np.testing.assert_array_equal(line(plot_gap(table), "8 populations")[0], [2000, 2001, np.nan] * 8)


def test_curves_go_on_the_given_axes(denmark):
    figure = Figure()
    assert plot_curves(denmark, year=1990, ax=figure.subfigures(1, 2)[0].add_subplot()) is figure
    age, rate = line(figure, "Male, observed")
    np.testing.assert_array_equal(rate, denmark.select(years=1990).rates[0, 1, 0, :99])
    x, fitted = line(figure, "Male, fitted")
    # A Poisson fit with an intercept reproduces the total of deaths.
    exposure = denmark.select(years=1990).exposures[0, 1, 0, 20:99]
    expected = np.exp(np.interp(age[20:], x, np.log(fitted))) @ exposure
    assert expected == pytest.approx(rate[20:] @ exposure, rel=1e-8)


def test_the_trajectory_marks_its_zenith(denmark):
    figure = plot_trajectory(jm.CoherentSurface(jm.Gompertz(-10.0, 0.10), jm.Gompertz(-8.75, 0.088)))
    assert line(figure, "Zenith").ravel() == pytest.approx([33.45497, 9.19627], abs=1e-5)
    figure = plot_trajectory(denmark, year=1990)
    e_female, theta = line(figure, "Fitted 1990")
    assert theta == pytest.approx(np.interp(e_female, *line(figure, "Implied")), abs=1e-3)
    assert line(figure, "Observed").shape == (2, 39)


def test_a_heat_map_finds_its_axes_and_shows_failures():
    table = scenarios(alpha=[-10.0], beta=[0.12, 0.08, 0.09], t=[0, 10])
    table = table.assign(theta=[np.nan, -1, 2, 3, 4, 5], status="ok")
    ax, bar = plot_sweep(table).axes
    mesh = ax.collections[0]
    assert mesh.get_array().tolist() == [[2, 3], [4, 5], [None, -1]]
    assert (mesh.norm.vmin, mesh.norm.vmax) == (-5, 5)
    assert ax.patch.get_hatch()
    assert [ax.get_xlabel(), bar.get_ylabel()] == ["Time, t (years)", "Gap, θ (years)"]
    named = plot_sweep(scenarios(curve=["a", "b"], k=[1, 2]).assign(z=range(4)), x="curve").axes[0]
    assert [label.get_text() for label in named.get_xticklabels()] == ["a", "b"]


def test_what_cannot_be_drawn_is_refused(several):
    cube = scenarios(a=[1, 2], b=[1, 2], c=[1, 2]).assign(theta=range(8))
    batch = jm.CoherentSurface(jm.Gompertz(np.zeros(2), 0.1), jm.Gompertz(0.0, 0.1))
    for call, message in [
        (lambda: plot_sweep(cube), "Keep one value of every other axis"),
        (lambda: plot_sweep(cube, value="teta"), "Did you mean 'theta'"),
        (lambda: plot_sweep(scenarios(t=[1, 2, 3]).assign(theta=[4, 5, 6])), "grid of two axes"),
        (lambda: plot_curves(several), "Set population="),
        (lambda: plot_curves(several, population="hopeless"), "No gompertz curve"),
        (lambda: plot_curves(several, population="hopeless", year=1900), "No data for the years 1900"),
        (lambda: plot_trajectory(batch), "one surface"),
        (lambda: plot_gap(cube), "a population, a year and a gap"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            call()
