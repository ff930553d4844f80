import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.numerics.kronrod import lobatto_kronrod


def test_the_rules_have_the_degrees_that_the_error_estimate_assumes():
    nodes, fine, coarse = lobatto_kronrod(7)
    powers = np.arange(21)
    for weights, degree in ((coarse, 11), (fine, 19)):
        errors = np.abs(weights @ (2 * nodes[:, None] - 1) ** powers - (powers % 2 == 0) / (powers + 1))
        assert errors[: degree + 1].max() < 1e-14 and errors[degree + 1] > 1e-9


def test_a_product_splits_by_its_closed_form_in_a_broadcast_batch():
    start = {"a": np.array([[1.0, 2.0], [3.0, 0.5], [1e-20, 4.0]])[:, None], "b": [2.0]}
    end = {"a": np.array([[2.0, 1.5], [0.1, 9.0]]), "b": [5.0]}
    result = jm.line_integral(lambda x: x["a"].prod() * x["b"][0], start, end)
    change = 5 * end["a"].prod(-1) - 2 * start["a"].prod(-1)
    logs = np.log(end["a"] / start["a"])
    per_log = change / (logs.sum(-1) + np.log(2.5))
    np.testing.assert_allclose(result.parts["a"], logs * per_log[..., None], atol=1e-10)
    np.testing.assert_allclose(result.parts["b"][..., 0], np.log(2.5) * per_log, atol=1e-10)
    np.testing.assert_allclose(result.change, change, atol=1e-12)
    assert result.status.shape == (3, 2) and not result.status.any()


def test_hard_functions_are_integrated_or_say_that_they_were_not():
    def fn(x):
        narrow = jnp.tanh(1e4 * (x[0] - 0.3137))
        return (
            narrow
            + jnp.sin(x[1])
            - jnp.sin(x[2])
            + jnp.abs(x[3] - 0.31)
            + jnp.floor(x[4])
            + jnp.sqrt(x[5] + 1)
        )

    end = np.zeros((6, 6))
    end[0, 0], end[1, 1:3], end[2, 3], end[3, 4], end[4, 5], end[5, 1] = 1, 60, 1, 1.3, -2, 1e6
    result = jm.line_integral(fn, np.zeros(6), end, path="linear")
    assert result.parts[0, 0] == pytest.approx(2, abs=1e-10)  # It falls between the first nodes.
    np.testing.assert_allclose(
        result.parts[1, 1:3], np.sin(60) * np.array([1, -1]), atol=1e-10
    )  # These cancel.
    assert result.parts[2, 3] == pytest.approx(0.38, abs=1e-10)
    assert result.error[3] == pytest.approx(1)  # The jump belongs to no cell.
    assert np.isnan(result.parts[4:]).all()
    names = [jm.Status(int(status)).name for status in result.status]
    assert names == ["OK", "OK", "OK", "STEP_LIMIT", "NOT_FINITE", "STEP_LIMIT"]


def test_it_composes_with_jit_vmap_and_grad_in_float32():
    def first_part(weight, end):
        result = jm.line_integral(lambda m: weight * m.prod(), jnp.ones((1, 2), "float32"), end, axes=2)
        return result.parts[0, 0]

    ends = jnp.array([[[2.0, 2.0]], [[3.0, 3.0]]], "float32")
    parts, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_part), (None, 0)))(jnp.float32(3), ends)
    assert parts.dtype == jnp.float32
    np.testing.assert_allclose([parts, slopes], [[4.5, 12], [1.5, 4]], rtol=1e-5)


def test_stepwise_replacement_averages_the_two_directions():
    parts = jm.stepwise_replacement(jnp.prod, [1.0, 2.0, 3.0], [4.0, 5.0, 7.0])
    forth, back = np.diff([6, 24, 60, 140]), np.diff([140, 35, 14, 6])
    np.testing.assert_allclose(parts, (forth - back) / 2)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((jnp.sum, np.ones(3), np.ones(4)), {}, "age grids differ"),
        ((jnp.sum, np.ones((2, 3)), np.ones((4, 3))), {}, "must broadcast"),
        ((jnp.sum, np.ones(3), (np.ones(3),)), {}, "arranged alike"),
        ((jnp.sum, np.ones(3), -np.ones(3)), {}, "must not be negative"),
        ((jnp.sum, np.ones(3), np.ones(3)), {"path": "logs"}, "Did you mean 'log'"),
        ((jnp.sum, np.ones(3), np.ones(3)), {"tolerance": 0}, "positive"),
        ((jnp.sum, np.ones(3), np.ones(3)), {"axes": 2}, "at least axes=2"),
        ((jnp.exp, np.ones(3), np.ones(3)), {}, "one number"),
        ((np.exp, np.ones(3), np.ones(3)), {}, "jax.numpy"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.line_integral(*arguments, **options)
