import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxmort as jm
from jaxmort.lifetable.recurrence import improved_expectancy, plain_improved_expectancy

WIDTHS = np.array([1, 4, *[5] * 19, np.inf])
AGES = np.append(0, np.cumsum(WIDTHS[:-1]))


def random_rates():
    """Synthetic: 100 plausible schedules, then 200 wild ones with zeros."""
    rng = np.random.default_rng(0)
    plausible = np.exp(-9.5 + 0.085 * AGES + rng.normal(0, 0.1, (100, len(AGES))))
    plausible[:, 0] = np.linspace(0.001, 0.2, 100)
    wild = 10 ** rng.uniform(-9, 1.2, (200, len(AGES)))
    wild[:, :-1] *= rng.random((200, len(AGES) - 1)) > 0.15
    return np.concatenate([plausible, wild])


RATES = random_rates()


def table_of(method, sex="female"):
    return jax.tree.map(np.asarray, jm.life_table(RATES, widths=WIDTHS, method=method, sex=sex))


@pytest.mark.parametrize("method", ["constant", "hmd", "un"])
def test_identities_hold_on_every_row(method):
    table = table_of(method)
    mx, ax, qx, lx, dx, Lx, Tx, ex = table
    n, m, a = WIDTHS[:-1], mx[:, :-1], ax[:, :-1]
    assert np.isfinite(table).all()
    assert ((qx >= 0) & (qx <= 1)).all() and ((a > 0) & (a < n)).all()
    assert_allclose(qx[:, :-1], n * m / (1 + (n - a) * m), rtol=1e-13)
    assert_allclose(lx[:, 1:], (lx - dx)[:, :-1], atol=1e-9)
    assert_allclose(Lx[:, :-1], n * lx[:, 1:] + a * dx[:, :-1], atol=1e-9)
    assert_allclose(dx, mx * Lx, rtol=1e-12)
    assert_allclose(dx.sum(axis=1), 100_000, rtol=1e-12)
    assert_allclose(Tx, np.cumsum(Lx[:, ::-1], axis=1)[:, ::-1], rtol=1e-12)
    assert_allclose(Tx, ex * lx, rtol=1e-12)
    assert_allclose([ex[:, -1], ax[:, -1]], [1 / mx[:, -1]] * 2, rtol=1e-13)
    assert (qx[:, -1] == 1).all()


def test_constant_hazard_survival_is_exponential():
    cumulative = np.cumsum(RATES[:, :-1] * WIDTHS[:-1], axis=1)
    assert_allclose(table_of("constant").lx[:, 1:], 1e5 * np.exp(-cumulative), rtol=1e-12)


@pytest.mark.parametrize(
    ("sex", "limits", "infant", "child"),
    [
        (
            "female",
            (0.01724, 0.06891),
            (0.14903, -2.05527, 0.04667, 3.88089, 0.31411),
            (1.522, -1.518, 1.361),
        ),
        ("male", (0.023, 0.08307), (0.14929, -1.99545, 0.02832, 3.26021, 0.29915), (1.651, -2.816, 1.352)),
    ],
)
def test_the_uns_rules(sex, limits, infant, child):
    m, ax = RATES[:100], table_of("un", sex).ax[:100]
    m0 = m[:, 0]
    lines = [infant[0] + infant[1] * m0, infant[2] + infant[3] * m0]
    assert_allclose(ax[:, 0], np.select([m0 < limit for limit in limits], lines, infant[4]))
    assert_allclose(ax[:, 1], np.where(m0 < 0.107, child[0] + child[1] * m0, child[2]))
    assert (ax[:, 2:4] == 2.5).all()
    k = 0.1 * np.log(m[:, 5:-1] / m[:, 3:-3])
    assert_allclose(ax[:, 4:-1], 2.5 - 25 / 12 * (m[:, 4:-1] - np.column_stack([k, k[:, -1]])))


def test_a_table_from_a_later_age_has_no_infant_rule():
    table = jm.life_table([0.02, 0.04, 0.5], widths=[1, 1, np.inf], first_age=65, method="hmd", radix=1)
    p = [0.99 / 1.01, 0.98 / 1.02]
    assert_allclose(np.asarray(table.ex)[0], 1 / 1.01 + p[0] * (1 / 1.02 + p[1] * 2), rtol=1e-14)


def test_equation_2_and_its_gradient_with_zero_rates():
    rates = RATES[95:110]

    def equation_2(m):
        return np.sum(special.exprel(-m) * np.exp(m - np.cumsum(m, axis=-1)), axis=-1)

    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(jm.life_expectancy)))(rates)
    step = 1e-6 * np.eye(rates.shape[1])
    assert_allclose(value, equation_2(rates), rtol=1e-13)
    differences = (equation_2(rates[:, None] + step) - equation_2(rates[:, None] - step)) / 2e-6
    assert_allclose(gradient, differences, atol=1e-7)


def test_greville_has_a_finite_gradient_beside_zero_rates():
    gradient = jax.grad(lambda m: jm.life_expectancy(m, widths=WIDTHS, method="un"))
    assert np.isfinite(jax.jit(jax.vmap(gradient))(RATES)).all()


def test_dispersion_equals_its_integrals():
    m, edges = np.array([0.05, 0.0, 0.01, 0.3]), np.array([0, 1, 20, 70, np.inf])

    def cumulative(x):
        return np.sum(m * np.clip(x - edges[:-1], 0, np.diff(edges)))

    def pieces(fn, start=0):
        ends = np.maximum(edges, start)
        return np.array([integrate.quad(fn, ends[i], ends[i + 1], epsabs=1e-12)[0] for i in range(4)])

    def years_ahead(x):
        return pieces(lambda y: np.exp(-cumulative(y)), x).sum()

    result = jm.dispersion(m, widths=np.diff(edges))
    entropy = pieces(lambda x: cumulative(x) * np.exp(-cumulative(x))).sum()
    assert_allclose(result.w, m * pieces(years_ahead), rtol=1e-8)
    assert_allclose([result.disparity, result.G, result.H], [entropy, entropy, entropy / years_ahead(0)])


def test_the_fused_pass_equals_plain_autodiff():
    widths = np.append(WIDTHS[:-1], 10)

    def both(rates, u):
        return [fn(rates, widths, u) for fn in (improved_expectancy, plain_improved_expectancy)]

    fused, plain = jax.jit(jax.vmap(both))(RATES, np.linspace(-3, 8, len(RATES)))
    assert_allclose(fused, plain, atol=1e-10, rtol=0)


def test_float32_stays_float32():
    rates = RATES[:100].astype(np.float32)

    def everything(m):
        tables = [jm.life_table(m, widths=WIDTHS, method=method) for method in ("constant", "hmd", "un")]
        return tables, jm.dispersion(m, widths=WIDTHS)

    assert {leaf.dtype.name for leaf in jax.tree.leaves(jax.eval_shape(everything, rates))} == {"float32"}
    expectancy = jm.life_expectancy(rates, widths=WIDTHS)
    assert expectancy.dtype == np.float32
    assert_allclose(expectancy, table_of("constant").ex[:100, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ([0.1, -0.2], {}, r"not negative, but found -0.2 at index \[1\]"),
        ([0.1, np.inf], {}, "must be finite"),
        (0.1, {}, "age as its last axis"),
        ("rates.csv", {}, "Expected a number"),
        ([0.1, 0.2], {"widths": [1]}, "2 positive numbers"),
        ([0.1, 0.2], {"widths": [np.inf, 1]}, "only the last"),
        ([0.1, 0.2], {"method": "hdm"}, "Did you mean 'hmd'"),
        ([0.1, 0.2], {"sex": "women"}, "Unknown sex"),
        ([0.1, 0.2], {"radix": 0}, "radix must be positive"),
        ([0.1, 0.2], {"first_age": -1}, "at least 0"),
    ],
)
def test_bad_input(rates, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.life_table(rates, **options)
