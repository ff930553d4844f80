"""The Human Mortality Database's smoothing of old-age rates."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmort.laws.fit import fit_one
from jaxmort.laws.parametric import Kannisto
from jaxmort.numerics.batching import Rows, over_batch, own_axes
from jaxmort.numerics.linalg import positive_inverse
from jaxmort.runtime.compiler import compiled

FIRST_AGE, LATEST_START, OPEN_AGE, FEW_DEATHS = 80, 95, 110, 100


class _BySex(eqx.Module):
    values: Float[Array, "*batch sex age"] = eqx.field(metadata=own_axes(2))


@compiled
def smooth_old_ages(
    ages: Float[Array, " age"],
    deaths: Float[Array, "*batch sex age"],
    exposures: Float[Array, "*batch sex age"],
) -> tuple[Float[Array, "*batch sex age"], Bool[Array, "*batch age"], Int[Array, "*batch sex"]]:
    """Kannisto rates, the single ages at which they replace the observed ones, and each fit's status.

    The law is fitted by Poisson likelihood to ages 80 and over, at x + 0.5, with a slope of at least 0:
    in a small population a falling curve would let the last survivors live for centuries. It is used from
    the first of those ages at which either sex has at most 100 deaths, and from 95 at the latest.
    """

    def one(x: Float[Array, " age"], dead: _BySex, exposed: _BySex) -> tuple[Array, Array, Array]:
        old = jnp.where(x[None] >= FIRST_AGE, dead.values, jnp.nan)
        fits = jax.vmap(lambda d, e: fit_one(Kannisto, x + 0.5, d, e, rising=True))(old, exposed.values)
        start = jnp.min(jnp.where((old <= FEW_DEATHS).any(axis=0), x, LATEST_START), initial=LATEST_START)
        return jax.vmap(lambda law: law.hazard(x + 0.5))(fits.schedule), x >= start, fits.status

    return over_batch(one, Rows(ages), _BySex(deaths), _BySex(exposures))


@compiled
def female_share(
    ages: Float[Array, " age"], female: Float[Array, "*batch age"], male: Float[Array, "*batch age"]
) -> Float[Array, "*batch age"]:
    """The weight of the smoothed female rate in the total's, from the two sexes' exposures.

    Its logit is the quadratic in age fitted to ages 80 and over, weighted by total exposure.
    """

    def one(x: Float[Array, " age"], women: Float[Array, " age"], men: Float[Array, " age"]) -> Array:
        used = (x >= FIRST_AGE) & (women > 0) & (men > 0)
        logits = jnp.log(jnp.where(used, women, 1) / jnp.where(used, men, 1))
        basis = jnp.vander((x - 90) / 10, 3)
        weighted = basis.T * jnp.where(used, women + men, 0)[None]
        return jax.nn.sigmoid(basis @ positive_inverse(weighted @ basis) @ (weighted @ logits))

    return over_batch(one, Rows(ages), Rows(female), Rows(male))
