import jax
import numpy as np
import pytest
from scipy.integrate import quad, quad_vec

import jaxmort as jm

WIDTHS = np.array([1, 4, 45, 30, np.inf])
BASE = np.array([[0.02, 0.001, 0.002, 0.02, 0.15], [0.03, 0.0012, 0.004, 0.035, 0.19]])
LATER = BASE * [[0.3, 0.5, 0.6, 0.7, 0.9], [0.4, 0.3, 0.8, 0.5, 1.1]]


def expectancy(rates, first=0):
    """By the textbook, for complex rates too."""
    total, alive = 0, 1
    for m, n in zip(rates[first:-1], WIDTHS[first:-1], strict=True):
        total, alive = total + alive * (-np.expm1(-m * n) / m if m else n), alive * np.exp(-m * n)
    return total + alive / rates[-1]


def effects(start, end):
    return jm.gap_effects(*start, *end, widths=WIDTHS)


def gap(rates):
    return expectancy(rates[0]) - expectancy(rates[1])


@pytest.mark.parametrize("end", [LATER, BASE * np.exp([[-30, 9, -12, 5, -4], [8, -40, 3, -9, 6]])])
def test_equation_a11_by_complex_steps_in_log_ratio_and_log_level(end):
    mix = np.array([[-0.5, 1], [0.5, 1]])
    first, last = (np.linalg.solve(mix, np.log(rates)) for rates in (BASE, end))

    def slopes(s):
        steps = 1e-30j * np.eye(10).reshape(10, 2, 5) * (last - first)
        return (
            np.array([gap(np.exp(mix @ (first + s * (last - first) + step))).imag for step in steps]) * 1e30
        )

    result = effects(BASE, end)
    expected = quad_vec(slopes, 0, 1, epsabs=1e-11, epsrel=0)[0].reshape(2, 5)
    np.testing.assert_allclose([result.ratio, result.level], expected, atol=1e-10, rtol=0)
    assert result.status == 0 and result.error < 2e-10


def test_zero_cells_and_huge_changes_add_up_and_flip_with_the_dates():
    random = np.random.default_rng(1)
    for spread in np.repeat([0.3, 3, 30], 10):
        start, end = BASE * np.exp(np.minimum(spread * random.normal(size=(2, 2, 5)), 15))
        for rates in (start, end):
            rates[:, :-1] *= random.random((2, 4)) > 0.3
            rates[:, -1] = np.maximum(rates[:, -1], 0.01)
        forth, back = effects(start, end), effects(end, start)
        assert forth.status == 0
        assert np.sum(forth.ratio + forth.level) == pytest.approx(gap(end) - gap(start), abs=1e-9)
        np.testing.assert_allclose(forth.ratio + forth.level, forth.female + forth.male, atol=1e-10)
        np.testing.assert_allclose(forth[:4], -np.array(back[:4]), atol=1e-10)
        np.testing.assert_array_equal(forth.zero_cells, np.sum([start == 0, end == 0], axis=(0, 1)))


def test_absurd_rates_are_exact_or_flagged():
    huge = BASE * [1, 1, 1e80, 1, 1]
    result = effects(BASE, huge)
    assert float(np.sum(result.ratio + result.level)) == pytest.approx(gap(huge) - gap(BASE), abs=1e-9)
    # On a straight line down to zero, all the change comes in a stretch too short to resolve.
    assert effects(huge, BASE * [1, 1, 0, 1, 1]).status == jm.Status.STEP_LIMIT


def test_equal_improvement_has_no_ratio_effect_even_with_zero_cells():
    start = BASE * [[1, 0, 1, 1, 1], [1, 1, 1, 1, 1]]
    result = effects(start, start * [0.5, 0.6, 0, 0.8, 0.9])
    np.testing.assert_allclose(result.ratio, 0, atol=1e-14)
    assert (np.abs(result.level) > 1e-3).all()


def test_the_fused_gradient_is_that_of_autodiff_and_can_be_differentiated():
    end = LATER * [[1, 0, 1, 1, 1], [1, 1, 1, 1, 1]]
    plain = jm.line_integral(lambda m: jm.life_expectancy(m, widths=WIDTHS), BASE, end)
    result = effects(BASE, end)
    np.testing.assert_allclose([result.female, -result.male], plain.parts, atol=1e-12)
    assert plain.zero_cells.tolist() == [1, 0]
    _, slope = jax.jvp(lambda m: effects(BASE, (m, LATER[1])).female.sum(), (LATER[0],), (BASE[0],))
    assert slope == pytest.approx(expectancy(LATER[0] + 1e-30j * BASE[0]).imag * 1e30, rel=1e-9)


def test_arriaga_and_pollard_by_their_printed_formulas():
    start, end = BASE[0], LATER[0]
    table = jm.life_table(np.stack([start, end]), widths=WIDTHS, radix=1)
    (l1, l2), (big_l1, big_l2), t2 = np.asarray(table.lx), np.asarray(table.Lx), np.asarray(table.Tx[1])
    expected = l1 * (big_l2 / l2 - big_l1 / l1) + np.append(-t2[1:] * np.diff(l1 / l2), 0)
    np.testing.assert_allclose(jm.arriaga(start, end, widths=WIDTHS), expected, atol=1e-12)

    def weight(x, i):
        def remaining(m):
            kept = np.exp(-m[i] * (WIDTHS[i] - x))
            return (1 - kept) / m[i] + kept * expectancy(m, min(i + 1, 4))

        return (
            l1[i] * np.exp(-start[i] * x) * remaining(end) + l2[i] * np.exp(-end[i] * x) * remaining(start)
        ) / 2

    expected = [(start - end)[i] * quad(weight, 0, WIDTHS[i], args=(i,))[0] for i in range(5)]
    np.testing.assert_allclose(jm.pollard(start, end, widths=WIDTHS), expected, atol=1e-9)


def test_bad_rates():
    with pytest.raises(jm.InputError, match="age grids differ: the rates have 5 and 4"):
        effects(BASE, LATER[:, :4])
    with pytest.raises(jm.InputError, match="open age group needs a positive rate"):
        effects(BASE, LATER * [1, 1, 1, 1, 0])
    with pytest.raises(jm.InputError, match="not negative"):
        effects(-BASE, LATER)
    assert effects(BASE, LATER * [1, np.nan, 1, 1, 1]).status == jm.Status.NOT_FINITE


def test_instantaneous_forms_against_integrals_of_a_closed_form():
    level, beta = np.array([2e-5, 7e-5]), np.array([0.1, 0.09])
    rho = [lambda x: 0.03 - 2e-4 * x, lambda x: 0.01 + 1e-4 * x]
    laws = [lambda x, t, i=i: level[i] * jax.numpy.exp(beta[i] * x - rho[i](x) * t) for i in (0, 1)]
    result = jm.instant_effects(jm.Surface(*laws, omega=100), age=20, groups=[20, 62.5])

    def alive(x, i):
        return np.exp(-level[i] / beta[i] * (np.exp(beta[i] * x) - np.exp(beta[i] * 20)))

    def w(x, i):
        return level[i] * np.exp(beta[i] * x) * quad(alive, x, 100, args=(i,))[0]

    for group, ends in enumerate([(20, 62.5), (62.5, 100)]):
        ratio = quad(lambda x: (w(x, 0) + w(x, 1)) / 2 * (rho[0](x) - rho[1](x)), *ends)[0]
        shared = quad(lambda x: (w(x, 0) - w(x, 1)) * (rho[0](x) + rho[1](x)) / 2, *ends)[0]
        np.testing.assert_allclose([result.ratio[group], result.level[group]], [ratio, shared], atol=1e-10)
    assert result.theta_dot == pytest.approx(float(np.sum(result.ratio + result.level)), abs=1e-13)
    mean = quad(lambda x: rho[0](x) * level[0] * np.exp(beta[0] * x) * alive(x, 0), 20, 100)[0] / (
        1 - alive(100, 0)
    )
    disparity, e_dot = quad(w, 20, 100, args=(0,))[0], quad(lambda x: rho[0](x) * w(x, 0), 20, 100)[0]
    expected = [e_dot, disparity, mean, mean * disparity, e_dot - mean * disparity]
    np.testing.assert_allclose(result.female, expected, atol=1e-9)


def test_keyfitz_holds_on_a_coherent_surface():
    rates = BASE * [[1, 0, 1, 1, 1], [1, 1, 1, 1, 1]]
    edges, t = [0, 1, 5, 50, 80, 110], np.array([0.0, 30.0])
    surface = jm.CoherentSurface(*(jm.Tabulated(m, edges) for m in rates), rho=0.02)
    result = jm.instant_effects(surface, t)
    np.testing.assert_allclose(
        [result.ratio, result.female.covariance, result.male.covariance], 0, atol=1e-14
    )
    np.testing.assert_allclose(result.level, jm.sex_gap(surface, t).theta_dot, atol=1e-12)
    np.testing.assert_allclose(result.male.e_dot, 0.02 * result.male.disparity, atol=1e-13)
    with pytest.raises(jm.InputError, match="increasing"):
        jm.instant_effects(surface, groups=[40, 0])
