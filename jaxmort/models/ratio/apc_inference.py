"""The skew-normal age-period-cohort model's maximum likelihood, and its posterior as a NumPyro model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmort.models.ratio.apc_surface import RatioSurface, Vector
from jaxmort.numerics.damped import damped_newton
from jaxmort.numerics.minimise import Matrix, at_minimum, restrict
from jaxmort.numerics.status import Status, first_failure
from jaxmort.runtime.compiler import compiled

# Beyond this shape a skew-normal is a half-normal in all but name.
LARGEST_SHAPE = 50.0
# The shape at the oldest age in each search. The first holds it there, to give the others their start.
_STARTS = (0.0, 0.3, -0.3, 8.0)


class Peak(NamedTuple):
    """A maximum, with a root R of the covariance R R' of its normal approximation. R is upper triangular.

    Attributes:
        at_limit: whether the shape was stopped at `LARGEST_SHAPE`.
        surpassed: whether this is a local maximum, and the objective is higher at that limit.
    """

    vector: Vector
    root: Matrix
    loglik: Float[Array, ""]
    at_limit: Bool[Array, ""]
    surpassed: Bool[Array, ""]
    status: Int[Array, ""]


@partial(compiled, long=True)
def peak(surface: RatioSurface, adjusted: Bool[Any, ""]) -> Peak:
    """The highest maximum with a finite shape that three searches find; failing that, the one at the limit.

    With some 200 effects, the likelihood often rises without end as the errors become half-normal, though
    little posterior mass lies there. The `adjusted` likelihood is less half the number of effects times
    their log precision. That is roughly what integrating them out does, so its peak is where the mass is.
    """
    free, dtype = surface.free(), surface.ratios.dtype
    weight = jnp.where(adjusted, free[:-4].sum() / 2, 0).astype(dtype)
    shapes = jnp.arange(len(free)) >= len(free) - 2
    given, surface = surface, lax.stop_gradient(surface)
    loss = partial(_loss, data=(surface, weight))

    def expansion(vector: Vector) -> tuple[Array, Vector, Matrix]:
        def slope(last: Float[Array, " 4"]) -> tuple[Vector, tuple[Array, Vector]]:
            value, gradient = jax.value_and_grad(loss)(jnp.concatenate([vector[:-4], last]))
            return gradient, (value, gradient)

        columns, (value, gradient) = jax.jacfwd(slope, has_aux=True)(vector[-4:])
        hessian = surface.information(surface.effects(vector)).at[:, -4:].set(columns).at[-4:].set(columns.T)
        return value, gradient, hessian

    def search(normal: Vector, shape: Array) -> tuple[Vector, tuple[Array, ...]]:
        start = normal.at[-1].set(shape / surface.ages[-1])
        vector, *rest = damped_newton(loss, expansion, start, free & ~(shapes & (shape == 0)))
        return jnp.where(shape == 0, vector, normal), (vector, *rest, _excess(surface, vector).any())

    found = lax.scan(search, _first_guess(surface), jnp.asarray(_STARTS, dtype))[1]
    vectors, losses, hessians, converged, at_limit = (x[1:] for x in found)
    best = jnp.lexsort((losses, at_limit, ~converged))[0]
    # Near a symmetric fit the likelihood is flat in the shape, whose spread is still no more than about 1.
    flat = jnp.zeros_like(vectors[0]).at[-2:].set(jnp.stack([1, jnp.mean(surface.ages**2)]))
    lower = jnp.linalg.cholesky(restrict(hessians[best] + jnp.diag(flat * (weight > 0)), free))
    root = solve_triangular(lower, jnp.eye(len(free), dtype=dtype), lower=True).T
    vector = at_minimum(jax.grad(_loss), vectors[best], free, (given, weight))
    loglik = given.loglik(given.effects(vector))
    status = first_failure((~jnp.isfinite(loglik), Status.NOT_FINITE), (~converged[best], Status.STEP_LIMIT))
    surpassed = (at_limit & (losses < losses[best])).any() & ~at_limit[best]
    return Peak(vector, root, loglik, at_limit[best], surpassed, status)


def _excess(surface: RatioSurface, vector: Vector) -> Float[Array, " age"]:
    return jnp.maximum(jnp.abs(surface.errors(surface.effects(vector))[2]) - LARGEST_SHAPE, 0)


def _loss(vector: Vector, data: tuple[RatioSurface, Float[Array, ""]]) -> Float[Array, ""]:
    surface, weight = data
    effects, beyond = surface.effects(vector), jnp.sum(_excess(surface, vector) ** 2)
    return weight * surface.log_precision(effects) - surface.loglik(effects) + beyond


def _first_guess(surface: RatioSurface) -> Vector:
    where = jnp.broadcast_to(surface.present[:, None], surface.ratios.shape)
    means, ages = jnp.mean(surface.ratios, axis=0, where=where), surface.ages
    spread = jnp.log(jnp.std(surface.ratios, where=where) + 0.01)
    gamma = jnp.stack([spread, 0] if surface.variant.intercepts else [0, spread / ages[-1]])
    vector = (
        jnp.zeros(len(surface.free()), ages.dtype)
        .at[: len(ages) + 1]
        .set(jnp.append(means[0], means - means[0]))
    )
    return jnp.where(surface.free(), vector.at[-4:-2].set(gamma), 0)


def posterior(surface: RatioSurface, centre: Vector, root: Matrix) -> None:
    """The paper's posterior: Student's t(3, 0.6, 2.5) for the intercept, and flat priors for all else.

    What is sampled is `standard`, in which the posterior is close to independent standard normals: it is
    whitened at the adjusted `peak`, and the effects' spread follows the scale and shape. The Jacobian of
    that change is included, so it alters the sampler's speed and nothing else.
    """
    import numpyro
    from numpyro import distributions

    free = surface.free()
    standard = numpyro.sample("standard", distributions.Normal().expand(free.shape).mask(False))
    used = jnp.where(free, standard, 0)
    shifted = centre + jnp.sum(root[:, -4:] * used[None, -4:], axis=1)
    log_spread = (
        surface.log_precision(surface.effects(centre)) - surface.log_precision(surface.effects(shifted))
    ) / 2
    vector = numpyro.deterministic("vector", shifted + jnp.exp(log_spread) * (root @ used.at[-4:].set(0)))
    effects = surface.effects(vector)
    numpyro.factor("likelihood", surface.loglik(effects))
    numpyro.factor(
        "prior", distributions.StudentT(3, 0.6, 2.5).log_prob(surface.identified(effects).intercept)
    )
    numpyro.factor("jacobian", free[:-4].sum() * log_spread)
    # A masked parameter's slot samples a standard normal, which bears on nothing.
    numpyro.factor("masked", -jnp.sum((standard - used) ** 2) / 2)


def starts(key: PRNGKeyArray, chains: int, centre: Vector) -> dict[str, Float[Array, "chain parameter"]]:
    """Starts for `posterior`, a little wider apart than its draws."""
    return {"standard": jax.random.uniform(key, (chains, len(centre)), centre.dtype, -2, 2)}
