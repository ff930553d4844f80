from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmort.numerics.bilinear import maximise, proportional
from jaxmort.numerics.low_rank import leading_terms

# Compiling is nearly all of these tests' time, and optimising most of that.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
terms = jit(leading_terms, static_argnums=1)


def assert_gradient(loss, at, step):
    both = jit(jax.value_and_grad(loss))
    direction = step * np.random.default_rng(3).normal(size=at.shape)
    difference = (both(at + direction)[0] - both(at - direction)[0]) / 2
    assert np.vdot(both(at)[1], direction) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize("shape", [(9, 5), (5, 9)])
def test_leading_terms_are_those_of_the_svd(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    u, s, vt = np.linalg.svd(matrix)
    signs = np.sign(vt[:2].sum(axis=1, keepdims=True))
    scores, loadings = terms(matrix, 2)
    np.testing.assert_allclose(loadings, signs * vt[:2], atol=1e-12)
    np.testing.assert_allclose(scores, signs * (u[:, :2] * s[:2]).T, atol=1e-12)


@pytest.mark.parametrize("shape", [(9, 5), (5, 9)])
def test_terms_beyond_the_rank_are_zero(shape):
    matrix = np.outer(np.arange(shape[0]), np.arange(shape[1]) + 1.0)
    scores, loadings = terms(matrix, 2)
    np.testing.assert_allclose(np.outer(scores[0], loadings[0]), matrix, atol=1e-12)
    assert not scores[1].any() and not loadings[1].any()
    assert not np.any(terms(0 * matrix, 2)[1])


def test_padding_leaves_the_gradient_finite_and_right():
    def loss(matrix):
        scores, loadings = leading_terms(jnp.pad(matrix, ((3, 0), (0, 0))), 1)
        return jnp.sum(jnp.sin(scores)) + loadings[0, 0]

    assert_gradient(loss, np.random.default_rng(1).normal(size=(3, 8)), 1e-5)


@jit
def poisson_surface(deaths, exposures):
    deaths, exposures = (jnp.pad(cells, ((2, 0), (0, 0))) for cells in (deaths, exposures))
    term, converged = maximise(deaths, exposures, proportional(deaths, exposures), 2000)
    return term.surface()[2:], converged


@pytest.fixture
def counts():
    exposures = np.full((7, 5), 400.0)
    rates = np.exp(np.linspace(-4, -2, 5) + np.outer(np.linspace(1, -1, 7), np.linspace(1, 0.2, 5)))
    return np.random.default_rng(2).poisson(exposures * rates).astype(float), exposures


def test_the_poisson_estimate_is_differentiable_in_the_counts(counts):
    assert_gradient(
        lambda cells: jnp.sin(poisson_surface.__wrapped__(*cells)[0]).sum(), np.array(counts), 1e-2
    )


@pytest.mark.parametrize("first_year", [0, 3])
def test_a_maximum_at_infinity_is_not_called_converged(counts, first_year):
    deaths, exposures = counts
    assert poisson_surface(deaths, exposures)[1]
    deaths[:, 0] = [first_year, 0, 0, 0, 0, 0, 0]
    surface, converged = poisson_surface(deaths, exposures)
    assert not converged and np.isfinite(surface).all()
