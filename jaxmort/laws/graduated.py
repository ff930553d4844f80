"""The graduated curve of Jallbjørn and Jarner (2022), Appendix B."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmort.laws.fit import checked_cells, fit_one
from jaxmort.laws.parametric import Kannisto
from jaxmort.laws.schedule import Schedule
from jaxmort.lifetable.continuous import Texture
from jaxmort.numerics import splines
from jaxmort.numerics.batching import Rows, over_batch, own_axes
from jaxmort.numerics.status import Status, first_failure
from jaxmort.runtime.compiler import compiled

KNOTS = (0.0, 1.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 110.0)
BLEND_FROM, BLEND_TO = 80.0, 100.0
ByAge = Float[Array, " age"]


class Graduated(Schedule):
    """A cubic spline in log rates that blends linearly, from age 80 to 100, into a Kannisto curve.

    Get one from `graduate`. Its numbers are NaN where `status` is not OK.
    """

    coefficients: Float[Array, "*batch basis"] = eqx.field(metadata=own_axes(1))
    old_age: Kannisto
    status: Int[Array, "*batch"]

    def hazard(self, x: Float[Array, "*ages"]) -> Float[Array, "*ages"]:
        weight = jnp.clip((x - BLEND_FROM) / (BLEND_TO - BLEND_FROM), 0, 1)
        spline = jnp.exp(splines.evaluate(KNOTS, self.coefficients, jnp.minimum(x, BLEND_TO)))
        return (1 - weight) * spline + weight * self.old_age.hazard(x)

    def texture(self) -> Texture:
        return Texture((jnp.asarray((*KNOTS[1:-1], BLEND_TO), self.coefficients.dtype),))


def graduate(
    ages: Float[ArrayLike, "*batch age"],
    deaths: Float[ArrayLike, "*batch age"] | None = None,
    exposures: Float[ArrayLike, "*batch age"] | None = None,
    *,
    rates: Float[ArrayLike, "*batch age"] | None = None,
) -> Graduated:
    """Smooth one year's rates, for every item of a batch.

    The spline is fitted to log rates, unweighted, with its penalty chosen by generalised
    cross-validation. Below age 80 a cell with no deaths counts as half a death; other zeros have no
    weight in the spline. The Kannisto curve is fitted to ages 80 to 99 as by `fit_law`.
    """
    return _graduate_all(*checked_cells(ages, deaths, exposures, rates))


@compiled
def _graduate_all(ages: Rows, observed: Rows, exposures: Rows | None) -> Graduated:
    return over_batch(_graduate_one, ages, observed, exposures, block=64)


def _graduate_one(x: ByAge, observed: ByAge, exposures: ByAge | None) -> Graduated:
    old_age = fit_one(
        Kannisto, x, jnp.where((x >= BLEND_FROM) & (x < BLEND_TO), observed, jnp.nan), exposures
    )
    used, rates = observed > 0, observed
    if exposures is not None:
        deaths = jnp.where((observed == 0) & (x < BLEND_FROM), 0.5, observed)
        used = (deaths > 0) & (exposures > 0)
        rates = jnp.where(used, deaths, 1) / jnp.where(used, exposures, 1)
    enough = jnp.sum(used) > len(KNOTS) + 2
    weights = (used | ~enough).astype(x.dtype)
    coefficients = splines.smooth(KNOTS, x, jnp.log(jnp.where(used, rates, 1)), weights)
    status = first_failure(
        (~enough, Status.NO_DATA),
        (old_age.status != 0, old_age.status),
        (~jnp.isfinite(coefficients).all(), Status.NOT_FINITE),
    )
    return Graduated(jnp.where(status == 0, coefficients, jnp.nan), Kannisto(**old_age.parameters), status)
