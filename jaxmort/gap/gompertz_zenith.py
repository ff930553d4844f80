"""The zenith of two Gompertz laws, without a scan.

Their gap has at most two turning points and tends to 0 at both ends, so any maximum above 0 is the zenith.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmort.laws.gompertz import LEAST_SLOPE, Gompertz, closed_derivatives

Scalar = Float[Array, ""]

_MOST_STEPS, _LAST_STEP = 10, 1e-3
_ODDS, _POWER = 1.48, 0.773


def near_start(
    female: Gompertz, male: Gompertz, age: Scalar, omega: Scalar
) -> tuple[Scalar, Scalar, Scalar, Bool[Array, ""]]:
    """The log improvement at the zenith, female life expectancy and the gap then, and whether that was found.

    Each step goes to the root of the gap's slope by its Taylor series, with an error of the step's fourth
    power. From the start, two or three are usual.
    """
    span, betas = omega - age, (female.beta, male.beta)
    log_zs = [law.alpha + law.beta * age - jnp.log(law.beta) for law in (female, male)]
    growths = [jnp.exp(beta * span) - 1 for beta in betas]
    # Far from omega, beta e' is about 1 / (1 + 1.48 z^0.773) for z from 0.01 to 1. Equate the sexes' e'.
    odds = (female.beta - male.beta) / (male.beta * jnp.exp(_POWER * (log_zs[1] - log_zs[0])) - female.beta)
    # Where that comes late or never, omega ends the rise, about when 1% of women reach it.
    start = log_zs[0] - jnp.fmax(jnp.log(odds / _ODDS) / _POWER, 1.5 - female.beta * span)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        u, count = state[0], state[-1]
        of_female, of_male = (
            closed_derivatives(log_z - u, beta, span, growth, 4)
            for log_z, beta, growth in zip(log_zs, betas, growths, strict=True)
        )
        gap = [own - other for own, other in zip(of_female, of_male, strict=True)]
        newton, bend, twist = -gap[1] / gap[2], gap[3] / gap[2] / 2, gap[4] / gap[2] / 6
        # A curvature that is near rounding is left to the scan, which knows what to make of it.
        concave = gap[2] < -1e-5 * of_female[1]
        move = newton * (1 - newton * (bend - newton * (2 * bend**2 - twist)))
        move = jnp.where(concave & (jnp.abs(newton) < 0.5), move, jnp.where(gap[1] > 0, 0.6, -0.6))
        return u + move, _taylor(of_female, move), _taylor(gap, move), jnp.abs(move) < _LAST_STEP, count + 1

    first = start, jnp.zeros_like(start), jnp.zeros_like(start), jnp.array(False), 0
    u, a_max, theta_max, done, _ = lax.while_loop(lambda s: ~s[3] & (s[4] < _MOST_STEPS), step, first)
    sound = (jnp.minimum(*betas) >= LEAST_SLOPE) & (jnp.maximum(*log_zs) - u < 2) & (span >= 10)
    return u, a_max, theta_max, done & sound & (theta_max > 0)


def _taylor(derivatives: list[Scalar], move: Scalar) -> Scalar:
    total = derivatives[-1]
    for order in range(len(derivatives) - 1, 0, -1):
        total = derivatives[order - 1] + total * move * (1 / order)
    return total
