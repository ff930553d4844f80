import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.interpolate import make_smoothing_spline

import jaxmort as jm
from jaxmort.numerics import splines
from jaxmort.numerics.batching import over_batch, rows
from jaxmort.numerics.linalg import cholesky, inverse_root, positive_inverse, swept
from jaxmort.numerics.quadrature import panels
from jaxmort.numerics.roots import bracketed_root
from jaxmort.numerics.special import mean_survival, scaled_exp1
from jaxmort.numerics.status import first_failure


def test_mean_survival_and_two_derivatives_through_zero():
    h = np.concatenate([[0], np.geomspace(1e-18, 1e6, 300), -np.geomspace(1e-18, 30, 100)])
    fns = (mean_survival, jax.grad(mean_survival), jax.grad(jax.grad(mean_survival)))
    value, slope, curvature = jax.jit(jax.vmap(lambda h: [fn(h) for fn in fns]))(h)
    assert_allclose(value, special.exprel(-h), rtol=1e-14)
    assert_allclose(slope, -special.hyp1f1(2, 3, -h) / 2, rtol=1e-12)
    assert_allclose(curvature, special.hyp1f1(3, 4, -h) / 3, rtol=1e-12)


def test_scaled_exponential_integral():
    z = np.concatenate([np.geomspace(1e-200, 600, 400), np.linspace(0.5, 8, 200)])
    assert_allclose(jax.jit(scaled_exp1)(z, np.log(z)), np.exp(z) * special.exp1(z), rtol=1e-12)


def test_panels_integrate_and_accumulate_with_an_empty_one():
    edges = np.array([0, 0.5, 0.5, 1.2, 2])

    @jax.jit
    def run(edges):
        grid = panels(edges, 8)
        return grid.nodes, grid.integrate(jnp.cos(grid.nodes)), *grid.accumulate(jnp.cos(grid.nodes))

    nodes, total, at_nodes, at_edges = run(edges)
    assert_allclose(total, np.sin(2), atol=1e-14)
    assert_allclose(at_edges, np.sin(edges), atol=1e-14)
    assert_allclose(at_nodes, np.sin(np.asarray(nodes)), atol=1e-10)


def test_a_root_on_which_newton_diverges_and_its_gradient():
    def root(a):
        return bracketed_root(lambda x: jnp.arctan(x - a**2), jnp.array(-50.0), jnp.array(300.0))[:2]

    a = np.array([0.0, 1.5, 17.0])
    (x, converged), slope = jax.jit(jax.vmap(jax.value_and_grad(root, has_aux=True)))(a)
    assert np.all(converged)
    assert_allclose([x, slope], [a**2, 2 * a], atol=1e-12)


def test_roots_in_lanes_end_each_in_its_own_way():
    """A root, a jump over zero, a function that stays negative, one that is undefined, and one not wanted."""

    def fn(x):
        return jnp.stack([x[0] ** 3 - 2, x[1] + jnp.sign(x[1] - 0.3) - 0.3, x[2] - 9, x[3] * jnp.nan, x[4]])

    ends, wanted = jnp.full(5, 4.0), jnp.arange(5) < 4
    root = jax.jit(lambda: bracketed_root(fn, -ends, ends, start=ends / 4, wanted=wanted, max_steps=99))()
    assert_allclose(root.x, [2 ** (1 / 3), 0.3, 4, 1, 1], atol=1e-12)
    assert_allclose(np.abs(root.miss), [0, 1, 5, np.nan, 0], atol=1e-12)
    assert root.converged.tolist() == [True, True, True, False, True]


def test_eliminations_agree_with_lapack():
    random = np.random.default_rng(1)
    half, beside = random.normal(size=(6, 9)), random.normal(size=(6, 2))
    matrix = half @ half.T
    lower = np.linalg.cholesky(matrix)
    table, turns = swept(jnp.hstack([matrix, beside]))
    assert_allclose(table, np.linalg.solve(matrix, np.hstack([np.eye(6), beside])), atol=1e-12)
    assert_allclose(turns[0], np.diag(lower) ** 2)
    assert_allclose(turns[1:].T, np.diag(lower)[:, None] * np.linalg.solve(lower, beside))
    assert_allclose(cholesky(jnp.asarray(matrix)), lower, atol=1e-12)
    assert_allclose(inverse_root(jnp.asarray(matrix)), np.linalg.inv(lower), atol=1e-12)


def test_inverse_is_nan_unless_positive_definite():
    root = np.random.default_rng(0).normal(size=(5, 8))
    good, bad = np.asarray(jax.jit(jax.vmap(positive_inverse))(np.stack([root @ root.T, 1 - np.eye(5)])))
    assert_allclose(good, np.linalg.inv(root @ root.T), atol=1e-12)
    assert np.isnan(bad).all()


def test_smoothing_spline_is_scipys_at_the_least_cross_validation_score():
    x = np.linspace(0, 10, 21)
    y = np.sin(x) + np.random.default_rng(1).normal(0, 0.2, len(x))
    knots, between = tuple(x), np.linspace(0, 10, 57)

    def score(log_penalty):
        hat = np.stack([make_smoothing_spline(x, e, lam=np.exp(log_penalty))(x) for e in np.eye(len(x))])
        return np.sum((y - hat @ y) ** 2) / (len(x) - np.trace(hat)) ** 2

    best = optimize.minimize_scalar(score, bounds=(-6, 3), options={"xatol": 1e-6}).x
    ours = jax.jit(lambda x, y, at: splines.evaluate(knots, splines.smooth(knots, x, y, x * 0 + 1), at))
    assert_allclose(ours(x, y, between), make_smoothing_spline(x, y, lam=np.exp(best))(between), atol=1e-6)


def test_batches_broadcast_across_uneven_blocks():
    rng = np.random.default_rng(2)
    table, scale = rng.normal(size=(7, 1, 4)), rng.normal(size=5)
    result = jax.jit(lambda a, b: over_batch(lambda row, s: row * s, rows(a), b, block=4))(table, scale)
    assert_allclose(result, table * scale[:, None])
    with pytest.raises(jm.InputError, match="must broadcast"):
        over_batch(jnp.add, np.ones(2), np.ones(3))


def test_the_first_failure_is_reported():
    first, second = np.array([True, False, False]), np.array([True, True, False])
    status = first_failure((first, jm.Status.NO_DATA), (second, jm.Status.STEP_LIMIT))
    assert status.tolist() == [jm.Status.NO_DATA, jm.Status.STEP_LIMIT, jm.Status.OK]
