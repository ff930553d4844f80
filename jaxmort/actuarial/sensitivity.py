"""How a present value responds to interest and to each age's death rate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmort.actuarial.interest import as_curve
from jaxmort.actuarial.lives import OLDEST, Life
from jaxmort.actuarial.values import Interest, Values
from jaxmort.laws.schedule import Tabulated
from jaxmort.numerics.display import shows_values


@shows_values
class Sensitivity(NamedTuple):
    """A value V and its derivatives. A change in interest i is the same at every maturity.

    Attributes:
        duration: the modified duration, -(dV/di) / V.
        convexity: (d2V/di2) / V.
        by_age: dV / d log mu(x) for the single ages x = 0, 1, ..., 130+; for two lives, in both their rates.
    """

    value: Values
    duration: Values
    convexity: Values
    by_age: Float[Array, "*batch age"]


def sensitivity(
    of: Callable[..., Values], life: Life, age: ArrayLike, interest: Interest = 0.03, **options: Any
) -> Sensitivity:
    """The derivatives of `of(life, age, interest, **options)`: `annuity`, `insurance` or the like."""
    curve = as_curve(interest)
    value = of(life, age, curve, **options)
    zero, one = jnp.zeros((), value.dtype), jnp.ones((), value.dtype)

    def slope(change: Array) -> Values:
        return jax.jvp(lambda shift: of(life, age, curve.shifted(shift), **options), (change,), (one,))[1]

    def scaled(ratios: Array) -> Array:
        return of(life * Tabulated(ratios, [*range(OLDEST + 1), np.inf]), age, curve, **options).sum()

    first, second = jax.jvp(slope, (zero,), (one,))
    by_age = jax.grad(scaled)(jnp.ones((*value.shape, OLDEST + 1), value.dtype))
    return Sensitivity(value, -first / value, second / value, by_age)
