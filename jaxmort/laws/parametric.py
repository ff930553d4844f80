"""The Makeham and Kannisto laws, and the two-level curve with which Theorem 1 fails."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.laws.schedule import Schedule
from jaxmort.lifetable.continuous import Texture
from jaxmort.numerics.arrays import floats

Parameter = Float[Array, "*batch"]


class Makeham(Schedule):
    """mu(x) = exp(alpha + beta x) + constant."""

    alpha: Parameter = eqx.field(converter=floats)
    beta: Parameter = eqx.field(converter=floats)
    constant: Parameter = eqx.field(converter=floats)

    def hazard(self, x: Float[Array, "*ages"]) -> Float[Array, "*ages"]:
        return jnp.exp(self.alpha + self.beta * x) + self.constant

    def texture(self) -> Texture:
        return Texture()


class Kannisto(Schedule):
    """logit mu(x) = alpha + beta x. Jallbjørn and Jarner's a (Equation A25) is alpha + 80 beta."""

    alpha: Parameter = eqx.field(converter=floats)
    beta: Parameter = eqx.field(converter=floats)

    def hazard(self, x: Float[Array, "*ages"]) -> Float[Array, "*ages"]:
        return jax.nn.sigmoid(self.alpha + self.beta * x)

    def texture(self) -> Texture:
        return Texture()


class TwoLevel(Schedule):
    """`mu` up to age `x0` and `mu * delta` from `x0 + epsilon` on: Jallbjørn and Jarner's counterexample.

    Their Equation 19 is discontinuous as printed. The bridge here is mu + mu (delta - 1) (3 s^2 - 2 s^3),
    with s = (x - x0) / epsilon. The defaults are those of their Figure 3.
    """

    mu: Parameter = eqx.field(converter=floats, default=0.36787944117144233)
    delta: Parameter = eqx.field(converter=floats, default=50.0)
    x0: Parameter = eqx.field(converter=floats, default=60.0)
    epsilon: Parameter = eqx.field(converter=floats, default=5.0)

    def hazard(self, x: Float[Array, "*ages"]) -> Float[Array, "*ages"]:
        s = jnp.clip((x - self.x0) / self.epsilon, 0, 1)
        return self.mu * (1 + (self.delta - 1) * s**2 * (3 - 2 * s))

    def texture(self) -> Texture:
        bridge = self.x0 + self.epsilon * jnp.linspace(0, 1, 17, dtype=self.x0.dtype) ** 2
        beyond = self.x0 + self.epsilon + 2 ** jnp.arange(-4, 2, dtype=self.x0.dtype)
        return Texture((bridge, beyond))
