"""The prior of a time index: a random walk with drift or a stationary AR(1), stepping over absent periods."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmort.series.observed import links
from jaxmort.series.polynomials import MAX_ORDER, STATES
from jaxmort.series.process import Process, fitted

Scalar = Float[Array, ""]
Series = Float[Array, "*batch year"]


class Innovations(NamedTuple):
    """A series' one-step errors around its best drift or mean, the `constant`, which has this precision.

    All are in units of the errors' variance. `weights` are 0 where there is no error.
    """

    errors: Series
    weights: Series
    constant: Float[Array, "*batch"]
    precision: Scalar


class IndexPrior(NamedTuple):
    """The drift, or the mean of a `stationary` index, has a flat prior and is integrated out.

    Attributes:
        lag: picks the value in the last period before that is present, which lies `gap` periods back.
    """

    present: Bool[Array, " year"]
    stationary: Bool[Array, ""]
    lag: Float[Array, "year year"]
    gap: Float[Array, " year"]

    @classmethod
    def of(cls, present: Bool[Array, " year"], stationary: Bool[Array, ""]) -> "IndexPrior":
        """The prior over these periods."""
        times = jnp.arange(len(present), dtype=float)
        linked, before, _, gap = links(jnp.where(present, times, jnp.nan))
        lag = linked[None] & (times[:, None] == before[None])
        return cls(present, stationary, lag.astype(times.dtype), gap)

    def centred(self, k: Series) -> Series:
        """With a mean of 0 over the periods present, and 0 in the others."""
        present = jnp.broadcast_to(self.present, k.shape)
        return jnp.where(present, k - jnp.mean(k, axis=-1, where=present, keepdims=True), 0)

    def changes(self, k: Float[Array, "series year"]) -> Float[Array, "series year"]:
        """The standardised changes of each series, less its drift if the index has one."""
        unit = self.lag.sum(axis=0) * jnp.sqrt(self.gap)
        changes = (k - k @ self.lag) * (unit / self.gap)[None]
        return changes - jnp.outer(changes @ unit, jnp.where(self.stationary, 0, unit / (unit @ unit)))

    def innovations(self, k: Float[Array, " year"], ar: Scalar) -> Innovations:
        """`ar` bears only on a stationary index."""
        linked = self.lag.sum(axis=0)
        carried = linked * ar**self.gap
        weights = jnp.where(
            self.stationary,
            jnp.where(self.present, jnp.sqrt((1 - ar**2) / (1 - carried**2)), 0),
            linked / jnp.sqrt(self.gap),
        )
        own = weights * (k - jnp.where(self.stationary, carried, 1) * (k @ self.lag))
        unit = weights * jnp.where(self.stationary, 1 - carried, self.gap)
        constant = own @ unit / (unit @ unit)
        return Innovations(own - constant * unit, weights, constant, unit @ unit)

    def log_density(self, k: Float[Array, " year"], ar: Scalar, log_sigma: Scalar) -> Scalar:
        """Up to a constant."""
        errors, weights, _, precision = self.innovations(k, ar)
        free = jnp.sum(weights > 0).astype(k.dtype) - 1
        determinant = jnp.log(jnp.where(weights > 0, weights, 1)).sum() - jnp.log(precision) / 2
        return determinant - free * log_sigma - errors @ errors * jnp.exp(-2 * log_sigma) / 2

    def process(self, k: Float[Array, " year"], ar: Scalar, sigma: Scalar) -> Process:
        """The process that goes on from a centred k. A stationary one returns to 0, with its mean's error."""
        errors, weights, constant, precision = self.innovations(k, ar)
        leading = jnp.where(self.stationary & (np.arange(STATES) == 0), ar, 0)
        drift = jnp.where(self.stationary, 0, constant)
        process = fitted(
            k,
            jnp.where(weights > 0, errors, jnp.nan),
            log_determinant=-2 * jnp.log(jnp.where(weights > 0, weights, 1)).sum(),
            coefficients=1,
            constant_variance=1 / precision,
            exact=jnp.array(False),
            order=jnp.where(self.stationary, np.array([1, 0, 0]), np.array([0, 1, 0])),
            ar=leading[:MAX_ORDER],
            constant=drift,
            level=jnp.where(self.stationary, 0, k[-1]),
            slope=drift,
            state=leading * k[-1],
            constant_state=-leading,
        )
        return dataclasses.replace(process, sigma=sigma, constant_se=sigma / jnp.sqrt(precision))
