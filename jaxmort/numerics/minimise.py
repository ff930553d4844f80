"""Minimising a loss of a few parameters, by Newton steps or with Optax. Differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmort.numerics.linalg import positive_inverse

Vector = Float[Array, " parameter"]
Matrix = Float[Array, "parameter parameter"]


class Problem(NamedTuple):
    """A loss on the scale of a negative log-likelihood, its expected information, and lower bounds."""

    loss: Callable[[Vector], Float[Array, ""]]
    information: Callable[[Vector], Matrix]
    lower: Vector

    def free(self, x: Vector, gradient: Vector) -> Bool[Array, " parameter"]:
        """The parameters that are not pressed against their bound."""
        return (x > self.lower) | (gradient < 0)


def restrict(matrix: Matrix, free: Bool[Array, " parameter"]) -> Matrix:
    """The matrix with the identity's rows and columns for the parameters that are not free."""
    return jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def minimise(
    problem: Problem, start: Vector, *, optimizer: Any = None, max_steps: int = 100
) -> tuple[Vector, Bool[Array, ""]]:
    """The minimum, and whether it was reached.

    With an Optax `optimizer`, that takes up to `max_steps` and Newton steps only add the last digits.
    """

    def stationarity(x: Vector) -> Vector:
        gradient = jax.grad(problem.loss)(x)
        return jnp.where(problem.free(x, gradient), gradient, x - problem.lower.clip(min=-1e30))

    def solve(_: Any, x: Vector) -> tuple[Vector, Float[Array, ""]]:
        if optimizer is None:
            x, done = _newton(problem, x, max_steps)
        else:
            x, near = _descend(problem, x, optimizer, max_steps)
            x, done = _newton(problem, x, jnp.where(near, 20, 0))
        return x, done.astype(x.dtype)  # custom_root cannot carry a boolean through autodiff.

    def solve_linear(linear: Callable[[Vector], Vector], y: Vector) -> Vector:
        return jnp.nan_to_num(positive_inverse(jax.jacfwd(linear)(jnp.zeros_like(y)))) @ y

    x, done = lax.custom_root(stationarity, lax.stop_gradient(start), solve, solve_linear, has_aux=True)
    return x, done > 0


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_minimum(
    gradient: Callable[[Vector, Any], Vector], x: Vector, free: Bool[Array, "..."], data: Any
) -> Vector:
    """`x`, a minimum that another search has found, with its derivative in `data`.

    That follows from `gradient(x, data) = 0` in the `free` parameters, and costs nothing until then.
    Further axes of `x` hold independent problems. A point that is no strict minimum is held fixed.
    """
    return x


@at_minimum.defjvp
def _at_minimum_jvp(
    gradient: Callable[[Vector, Any], Vector], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    _, free, data = primals
    x, size = at_minimum(gradient, *primals), len(free)

    def column(unit: Vector) -> Vector:
        along = jnp.broadcast_to(jnp.expand_dims(unit, tuple(range(1, x.ndim))), x.shape)
        return jax.jvp(lambda x: gradient(x, data), (x,), (along,))[1].reshape(size, -1)

    def inverse(hessian: Matrix, free: Bool[Array, " parameter"]) -> Matrix:
        hessian = restrict(hessian, free)
        # Where the loss is flat to the fourth order, as at a unit root, rounding can make it curve downwards.
        found = positive_inverse(hessian + jnp.diag(jnp.abs(jnp.diag(hessian)) * 1e-12 + 1e-9))
        return jnp.where(free[:, None] & free[None] & jnp.isfinite(found).all(), found, 0)

    inverses = jax.vmap(inverse, -1)(jax.vmap(column)(jnp.eye(size, dtype=x.dtype)), free.reshape(size, -1))
    push = jnp.where(free, jax.jvp(partial(gradient, x), (data,), (tangents[2],))[1], 0)
    return x, -jnp.einsum("lij,jl->il", inverses, push.reshape(size, -1)).reshape(x.shape)


def _newton(problem: Problem, start: Vector, max_steps: Any) -> tuple[Vector, Bool[Array, ""]]:
    eps = float(jnp.finfo(start.dtype).eps)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, _, count = state
        loss, gradient = jax.value_and_grad(problem.loss)(x)
        free = problem.free(x, gradient)
        gradient = jnp.where(free, gradient, 0)
        information = problem.information(x)
        inverse = positive_inverse(restrict(jax.hessian(problem.loss)(x), free))
        # Far from the minimum the Hessian may be indefinite; the expected information never is.
        inverse = jnp.where(
            jnp.isfinite(inverse).all(), inverse, positive_inverse(restrict(information, free))
        )
        # A parameter stops at its bound, and those that are correlated with it must stop short too.
        move, room = inverse @ gradient, x - problem.lower
        move = jnp.where(
            move > room, room, move - inverse @ (jnp.maximum(move - room, 0) / jnp.diag(inverse))
        )
        noise = 64 * eps * (1 + jnp.abs(loss) + jnp.sqrt(jnp.diag(information) @ x**2))

        def moved(length: Float[Array, ""]) -> Vector:
            return jnp.maximum(x - length * move, problem.lower)

        length = lax.while_loop(
            lambda length: ~(problem.loss(moved(length)) <= loss + noise) & (length > 1e-9),
            lambda length: length / 2,
            jnp.ones((), x.dtype),
        )
        # Towards a minimum at infinity the gain vanishes too, but the steps do not.
        done = (gradient @ move <= noise) & (jnp.abs(move) <= eps**0.25 * (1 + jnp.abs(x))).all()
        stuck = length <= 1e-9
        return jnp.where(stuck, x, moved(length)), done, jnp.where(stuck, max_steps, count + 1)

    x, done, _ = lax.while_loop(lambda s: ~s[1] & (s[2] < max_steps), step, (start, jnp.array(False), 0))
    return x, done


def _descend(
    problem: Problem, start: Vector, optimizer: Any, max_steps: int
) -> tuple[Vector, Bool[Array, ""]]:
    """Run the optimizer until the minimum is within a small part of a standard error."""
    import optax  # Only user-written laws need it, and it takes a while to import.

    optimizer = optax.with_extra_args_support(optimizer)
    # The optimizer sees parameters that each move the loss equally, whatever their units.
    curvature = jnp.diag(problem.information(start))
    unit = jnp.sqrt(jnp.where(curvature > 0, (1 + problem.loss(start)) / curvature, 1))
    unit = jnp.minimum(unit, jnp.where(start == 0, jnp.inf, jnp.abs(start)))

    def loss(y: Vector) -> Float[Array, ""]:
        value = jnp.log1p(problem.loss(start + unit * y))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, memory, _, count = state
        value, gradient = jax.value_and_grad(loss)(y)
        raw = gradient * jnp.exp(value) / unit
        near = raw @ positive_inverse(problem.information(start + unit * y)) @ raw < 1e-3
        updates, memory = optimizer.update(gradient, memory, y, value=value, grad=gradient, value_fn=loss)
        return jnp.where(near, y, y + updates), memory, near, count + 1

    def going(state: tuple[Any, ...]) -> Bool[Array, ""]:
        return ~state[2] & (state[3] < max_steps) & jnp.isfinite(state[0]).all()

    origin = jnp.zeros_like(start)
    y, _, near, _ = lax.while_loop(going, step, (origin, optimizer.init(origin), jnp.array(False), 0))
    return jnp.maximum(start + unit * y, problem.lower), near
