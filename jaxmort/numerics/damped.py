"""Minimising a loss of hundreds of parameters that is far from convex, where `minimise` would only creep."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool

from jaxmort.numerics.minimise import Matrix, Vector, restrict

_MOST_STEPS = 200


def damped_newton(
    loss: Callable[[Vector], Array],
    expansion: Callable[[Vector], tuple[Array, Vector, Matrix]],
    start: Vector,
    free: Bool[Array, " parameter"],
) -> tuple[Vector, Array, Matrix, Array]:
    """The minimum, its loss and Hessian, and whether it was reached, by Levenberg and Marquardt's steps.

    `expansion` gives the loss, its gradient and its Hessian. Only the `free` parameters move.
    """
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.75

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        vector, _, _, _, damping, count = state
        value, gradient, hessian = expansion(vector)
        gradient, hessian = jnp.where(free, gradient, 0), restrict(hessian, free)
        noise = tolerance * (1e3 + jnp.abs(value))

        def attempt(tried: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
            damping = tried[0] * 5
            lower = jnp.linalg.cholesky(hessian + damping * jnp.diag(jnp.abs(jnp.diag(hessian)) + 1e-6))
            moved = vector - cho_solve((lower, True), gradient)
            return damping, moved, loss(moved)

        damping, moved, reached = lax.while_loop(
            lambda tried: ~(tried[2] <= value + noise) & (tried[0] < 1e6),
            attempt,
            (jnp.maximum(damping / 125, 1e-12), vector, jnp.full_like(value, jnp.inf)),
        )
        better = reached <= value + noise
        done = better & (value - reached <= noise) & (damping < 1e-6)
        count = jnp.where(better, count + 1, _MOST_STEPS)
        return jnp.where(better, moved, vector), value, hessian, done, damping, count

    zero = jnp.zeros((), start.dtype)
    state = (start, zero, jnp.diag(start), jnp.array(False), zero + 1e-4, 0)
    return lax.while_loop(lambda state: ~state[3] & (state[5] < _MOST_STEPS), step, state)[:4]
