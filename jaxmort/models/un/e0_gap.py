"""The two-regime model of the gap G between female and male life expectancy (Raftery and others, 2014).

With F the female life expectancy of the same five-year period, and F0 that of 1950-55,

    G(t) = b0 + b1 F0 + b2 G(t - 1) + b3 F + b4 max(0, F - 75) + scale × Student's t,    F up to a threshold,
    G(t) = G(t - 1) + upper_sd × a standard normal,                                      F above it.

As in the UN's bayesLife, the threshold is 83 in estimation and 86 in projection. That package holds the
coefficients at their maximum likelihood. Here they are sampled, under a prior around a random walk that is
slight beside the data of many countries, and that keeps the model usable with a single one.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

PARAMETERS = ("b0", "b1", "b2", "b3", "b4", "scale", "freedom", "upper_sd")
BEND, ESTIMATED_TO, PROJECTED_TO, WIDEST = 75.0, 83.0, 86.0, 18.0
PRIOR_SD = (0.5, 0.02, 0.05, 0.02, 0.1)
"""Of the mean change at the regressors' means, and of b1, b2 - 1, b3 and b4."""
_USUAL_SCALE, _MOST_TRIES = 0.3, 100


class Changes(NamedTuple):
    """Observed changes of the gap, with their regressors less `means`. Padding is in neither regime.

    The coefficients are sampled as `centre + root @ score`, which a normal approximation makes independent.
    """

    change: Float[Any, " step"]
    design: Float[Any, "step 5"]
    lower: Bool[Any, " step"]
    upper: Bool[Any, " step"]
    means: Float[Any, " 4"]
    centre: Float[Any, " 5"]
    root: Float[Any, "5 5"]


def changes(
    first: Float[np.ndarray, " population"],
    female: Float[np.ndarray, "population period"],
    gap: Float[np.ndarray, "population period"],
) -> Changes:
    """The steps between consecutive periods whose gaps are not NaN. `first` is F0."""
    known = ~np.isnan(np.diff(gap))
    level = female[:, 1:][known]
    regressors = np.stack(
        [first[np.nonzero(known)[0]], gap[:, :-1][known], level, (level - BEND).clip(0)], axis=1
    )
    means = regressors.mean(axis=0)
    design = np.column_stack([np.ones_like(level), regressors - means])
    change, lower = np.diff(gap)[known], level <= ESTIMATED_TO
    weighted = design[lower].T / _USUAL_SCALE**2
    covariance = np.linalg.inv(weighted @ design[lower] + np.diag(np.power(PRIOR_SD, -2)))
    padding = (0, -len(level) % 128)  # So that nearby windows share a compilation.
    return Changes(
        np.pad(change, padding),
        np.pad(design, (padding, (0, 0))),
        np.pad(lower, padding),
        np.pad(~lower, padding),
        means,
        covariance @ weighted @ change[lower],
        np.linalg.cholesky(covariance),
    )


def model(data: Changes) -> None:
    """For NumPyro. The site `gap` holds `PARAMETERS`."""
    import numpyro
    from numpyro import distributions as dist

    slopes = data.centre + data.root @ numpyro.sample("score", dist.Normal().expand([5]).mask(False))
    numpyro.factor("slopes", -jnp.sum((slopes / jnp.array(PRIOR_SD, slopes.dtype)) ** 2) / 2)
    scale = numpyro.sample("scale", dist.LogNormal(math.log(_USUAL_SCALE), 0.5))
    freedom = 1 + numpyro.sample("excess_freedom", dist.Gamma(2.0, 0.1))
    # Histories that end before the 1990s have no step in the upper regime, so its prior leans on the lower.
    upper_sd = numpyro.sample("upper_sd", dist.LogNormal(jnp.log(scale), 0.5))
    # The t density is written out, because NumPyro's computes its gamma functions for every step.
    constant = lax.lgamma((freedom + 1) / 2) - lax.lgamma(freedom / 2) - jnp.log(freedom * scale**2) / 2
    squares = (data.change - data.design @ slopes) ** 2 / (freedom * scale**2)
    numpyro.factor("lower", jnp.sum(constant - (freedom + 1) / 2 * jnp.log(1 + squares), where=data.lower))
    numpyro.factor("upper", -jnp.sum((data.change / upper_sd) ** 2 / 2 + jnp.log(upper_sd), where=data.upper))
    b = slopes.at[0].add(-data.means @ slopes[1:]).at[2].add(1)
    numpyro.deterministic("gap", jnp.append(b, jnp.stack([scale, freedom, upper_sd])))


def simulate(
    key: PRNGKeyArray,
    start: Float[Array, ""],
    first: Float[Array, ""],
    female: Float[Array, "step path"],
    parameters: Float[Array, "path 8"],
) -> Float[Array, "step path"]:
    """One population's gap in the periods after `start`, along paths of female life expectancy.

    A gap is drawn again until it lies from 0 to 18, or is no further outside than the last. If 100 draws
    fail, it stays as it was.
    """
    b0, b1, b2, b3, b4, scale, freedom, upper_sd = parameters.T

    def step(last: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        level, number = now
        mean = b0 + b1 * first + b2 * last + b3 * level + b4 * jnp.maximum(level - BEND, 0)

        def draw(state: tuple[Any, ...]) -> tuple[Any, ...]:
            gap, done, tries = state
            u, v = jax.random.uniform(
                jax.random.fold_in(key, number * _MOST_TRIES + tries), (2, len(last)), last.dtype
            )
            # The polar methods of Box and Muller for the normal, and of Bailey (1994) for Student's t.
            square, cosine = -2 * jnp.log1p(-u), jnp.cos(2 * math.pi * v)
            lower = mean + scale * jnp.sqrt(freedom * jnp.expm1(square / freedom)) * cosine
            new = jnp.where(level <= PROJECTED_TO, lower, last + upper_sd * jnp.sqrt(square) * cosine)
            allowed = (new >= jnp.minimum(last, 0)) & (new <= jnp.maximum(last, WIDEST))
            return jnp.where(allowed & ~done, new, gap), done | allowed, tries + 1

        gap, _, _ = lax.while_loop(
            lambda state: ~state[1].all() & (state[2] < _MOST_TRIES),
            draw,
            (last, jnp.zeros(len(last), bool), 0),
        )
        return gap, gap

    return lax.scan(step, jnp.full_like(female[0], start), (female, jnp.arange(len(female))))[1]
