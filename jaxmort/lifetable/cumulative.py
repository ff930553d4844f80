"""The sums of `recurrence.py` with no loop over age, for devices on which a loop is slow."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmort.numerics.special import plain_mean_survival

Scalar = Float[Array, ""]
ByAge = Float[Array, " age"]


def expectancies(lived: ByAge, survive: ByAge) -> ByAge:
    """Life expectancy at every age. Joining stretches of ages is associative, and divides by nothing."""

    def join(older: tuple[ByAge, ByAge], younger: tuple[ByAge, ByAge]) -> tuple[ByAge, ByAge]:
        return younger[0] + younger[1] * older[0], younger[1] * older[1]

    return lax.associative_scan(join, (lived, survive), reverse=True)[0]


def expectancy(rates: ByAge, widths: ByAge, beyond: Scalar) -> Scalar:
    """The integral of the survival curve S, with `beyond` years left to those who outlive the last age."""
    hazard = rates * widths
    lived = jnp.exp(-_before(hazard)) * widths * plain_mean_survival(hazard)
    return lived.sum() + jnp.exp(-hazard.sum()) * beyond


def moments(rates: ByAge, widths: ByAge) -> tuple[Scalar, Scalar, Scalar]:
    """The integrals of S, I S and I^2 S, with I the cumulative hazard."""
    hazard = rates * widths
    before = _before(hazard)
    at_start = widths * jnp.exp(-before)
    lived, at_end = at_start * plain_mean_survival(hazard), at_start * jnp.exp(-hazard)
    first = before * lived + (lived - at_end)
    second = 2 * first + before * (before * lived) - at_end * (2 * before + hazard)
    return lived.sum(), first.sum(), second.sum()


def _before(hazard: ByAge) -> ByAge:
    """The sum over the younger ages, by doubling: some versions of JAX lower `cumsum` to a loop."""

    def older_by(values: ByAge, ages: int) -> ByAge:
        return lax.pad(values, jnp.zeros((), values.dtype), [(ages, -ages, 0)])

    total = older_by(hazard, 1) if len(hazard) else hazard
    for power in range(max(len(hazard) - 1, 0).bit_length()):
        total = total + older_by(total, 2**power)
    return total
