import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm


@pytest.fixture(scope="module")
def large(abridged):
    """Synthetic: a hundred Denmarks, so that every logarithm of a count is nearly linear."""
    return dataclasses.replace(abridged, deaths=100 * abridged.deaths, exposures=100 * abridged.exposures)


@pytest.fixture(scope="module")
def found(large):
    return jm.influence(large, "lee-carter", 10, age=65)


def test_the_standard_error_is_that_of_refits_to_poisson_deaths(found, large, fitted, expectancy):
    assert found.value == pytest.approx(
        fitted.forecast(10).life_expectancy(age=65)["gap"].iloc[-1], rel=1e-10
    )
    deaths = np.random.default_rng(0).poisson(large.deaths[0], (1500, *large.deaths[0].shape))
    rates = jm.fit_counts("lee-carter", deaths, large.exposures, ages=large.ages).forecast(10)
    female, male = expectancy(np.asarray(rates)[:, :, -1, large.ages >= 65]).T
    assert found.standard_error == pytest.approx(np.std(female - male), rel=0.06)
    linear = (deaths - large.deaths).reshape(1500, -1) @ found.cells["gradient"].to_numpy()
    assert np.corrcoef(linear, female - male)[0, 1] > 0.99


def test_a_function_of_the_rates_with_a_year_missing(abridged):
    data = abridged.select(sexes="male", years=[2000, 2001, 2003, 2004])
    found = jm.influence(data, "naive", 3, lambda rates: jnp.log(rates[0, -1, 10]))
    assert set(found.cells["year"]) == {2000, 2001, 2003, 2004}
    (cell,) = found.cells.query("abs(gradient) > 1e-12").itertuples()
    assert (cell.year, cell.age, cell.per_cent) == (2004, data.ages[10], pytest.approx(0.01))
    assert found.standard_error == pytest.approx(cell.deaths**-0.5)
    assert np.ma.count_masked(jm.plot_influence(found, "gradient").axes[0].collections[0].get_array()) == len(
        data.ages
    )


def test_the_heat_map_shows_each_sexs_cells(found):
    figure = jm.plot_influence(found)
    male = found.cells.query("sex == 'male'").pivot(index="age", columns="year", values="per_cent")
    np.testing.assert_array_equal(figure.axes[1].collections[0].get_array(), male)
    assert figure.get_suptitle().startswith("denmark, gap in e65 in 2022: ")


def test_bad_input(abridged, populations):
    with pytest.raises(jm.InputError, match="one population"):
        jm.influence(populations(a=None, b=None), "lee-carter", 10)
    with pytest.raises(jm.InputError, match="Unknown figure 'men'"):
        jm.influence(abridged, "lee-carter", 10, "men")
    with pytest.raises(jm.InputError, match="result of jaxmort.influence"):
        jm.plot_influence(abridged)
