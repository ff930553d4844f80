"""BFGS as a state that takes one evaluation at a time, so that fits at different stages can share a loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmort.numerics.arrays import inner

MAX_EVALUATIONS = 200
_LONGEST_STEP, _MOST_REFINEMENTS = 0.4, 20

Vector = Float[Array, "parameter *lane"]


class Descent(NamedTuple):
    """The best point so far, with its loss, gradient and inverse Hessian. `point + step` comes next."""

    point: Vector
    loss: Float[Array, "*lane"]
    gradient: Vector
    inverse: Float[Array, "parameter parameter *lane"]
    step: Vector
    evaluations: Int[Array, "*lane"]
    refinements: Int[Array, "*lane"]

    @property
    def promise(self) -> Float[Array, "*lane"]:
        """The fall in the loss that the gradient predicts for the next step."""
        return -inner(self.gradient, self.step)

    def converged(self) -> Bool[Array, "*lane"]:
        """Whether no gain worth having is left, on the scale of a log-likelihood."""
        return ~(self.promise > max(1e-8, 100 * float(jnp.finfo(self.loss.dtype).eps)))

    def settled(self) -> Bool[Array, "*lane"]:
        """Whether the point has its last digits too, without which it is no smooth function of the data."""
        exact = ~(self.promise > (1e6 * float(jnp.finfo(self.loss.dtype).eps)) ** 2)
        return self.converged() & (exact | (self.refinements >= _MOST_REFINEMENTS))


def start_descent(point: Vector, information: Float[Array, "*lane"]) -> Descent:
    """The state before the first evaluation, if each parameter carries about this much information."""
    identity = jnp.eye(len(point), dtype=point.dtype).reshape(len(point), len(point), *[1] * information.ndim)
    zero, loss = jnp.zeros_like(point), jnp.full_like(information, jnp.inf)
    none = jnp.zeros(information.shape, jnp.int32)
    return Descent(point, loss, zero, identity / information, zero, none, none)


def descend(
    now: Descent, loss: Float[Array, "*lane"], gradient: Vector
) -> tuple[Descent, Bool[Array, "*lane"]]:
    """The state after an evaluation at `point + step`, and whether that point was accepted."""
    # The last steps gain less than the loss's rounding, and only the gradient can guide them.
    accepted = (loss <= now.loss - 1e-4 * now.promise + 1e-11 * now.converged()) & jnp.isfinite(
        loss + inner(gradient, gradient)
    )
    change = gradient - now.gradient
    curvature = inner(now.step, change)
    learns = accepted & (curvature > 0)
    weight = 1 / jnp.where(learns, curvature, 1)
    mapped = inner(now.inverse, change[:, None])
    half = weight * ((1 + weight * inner(change, mapped)) / 2 * now.step - mapped)
    inverse = jnp.where(
        learns, now.inverse + half[:, None] * now.step + now.step[:, None] * half, now.inverse
    )
    # Where the loss curves downwards the update is undefined, and longer steps are what is needed.
    inverse = jnp.where(accepted & (curvature < 0), 2 * inverse, inverse)
    onward = -inner(inverse, gradient[:, None])
    onward *= jnp.minimum(1, _LONGEST_STEP / jnp.sqrt(inner(onward, onward)))
    parabola = now.promise / (2 * (loss - now.loss + now.promise))
    shorter = now.step * jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1)
    return Descent(
        jnp.where(accepted, now.point + now.step, now.point),
        jnp.where(accepted, loss, now.loss),
        jnp.where(accepted, gradient, now.gradient),
        inverse,
        jnp.where(accepted, onward, shorter),
        now.evaluations + 1,
        now.refinements + now.converged(),
    ), accepted
