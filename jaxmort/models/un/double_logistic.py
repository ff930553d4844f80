"""The hierarchical model of five-year gains in female life expectancy (Raftery and others, 2013).

    e(t + 1) = e(t) + g(e(t)) + sd(e(t)) ε,    ε standard normal,
    g(e) = k L((e - Δ1 - Δ2/2) / Δ2) + (z - k) L((e - Δ1 - Δ2 - Δ3 - Δ4/2) / Δ4),    L(x) = 1 / (1 + 81^-x).

A population's six parameters are normal around the world's, within their bounds and with the sum of the
Δ at most 86. The priors are the defaults of the UN's bayesLife, and as there the normalising constants allow
for the single bounds and not for the sum. The lower bounds are the UN's optional ones: without them a
population's Δ4 can shrink until g is a step, and the posterior has modes between which NUTS does not move.
bayesLife takes sd(e) from an earlier run's residuals; here it is log-linear between knots, and is sampled.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

PARAMETERS = ("delta1", "delta2", "delta3", "delta4", "k", "z")
PRIOR_MEAN = (13.2183, 40.9121, 9.4620, 22.1044, 2.7478, 0.6270)
PRIOR_SD = (12.2311, 7.8385, 13.7835, 5.6280, 2.7677, 0.0714)
PRIOR_SPREAD = (19.1568, 22.4103, 14.8666, 21.5181, 2.7678, 0.2650)
"""τ: the precision of the populations around the world is Gamma(shape 2, rate τ²)."""
HIGHEST = (100.0, 100.0, 50.0, 100.0, 10.0, 0.653)
"""The last is the UN's cap on z, the five-year gain in the long run. `Gains.cap` takes its place."""
WORLD_LOWEST = (5.9, 36.0, 10.1, 15.5, 0.0, 0.0)
LOWEST = (0.5, 30.9, 9.1, 14.7, 0.0, 0.0)
HIGHEST_SUM = 86.0
GAIN_BOUNDS = (-5.0, 10.0)
"""Gains outside these are crises and recoveries, which the model does not describe."""
KNOTS = (40.0, 50.0, 60.0, 70.0, 80.0)
"""Of log sd(e), which is level beyond them. Its prior is N(0, 1) at the last, with N(0, 0.4²) steps."""
_KNOT_STEP, _ROW = 0.4, 12


class Gains(NamedTuple):
    """Observed gains and the levels that they start from, in columns that each belong to one population.

    A long history takes several columns, so that it does not pad all the others. `cap` is the highest z.
    """

    owner: Int[Any, " column"]
    level: Float[Any, "row column"]
    gain: Float[Any, "row column"]
    used: Bool[Any, "row column"]
    populations: Int[Any, " population"]
    cap: Float[Any, ""]


def pack(
    level: Float[np.ndarray, "population step"],
    gain: Float[np.ndarray, "population step"],
    cap: float = HIGHEST[5],
) -> Gains:
    """The gains that are not NaN. Shapes are rounded up, so that nearby windows share a compilation."""
    known = ~np.isnan(gain)
    counts = known.sum(axis=1)
    rows = min(-(-counts.max() // 4) * 4, _ROW)
    columns = -(-counts // rows)
    width = -(-columns.sum() // 8) * 8
    column, row = np.divmod(
        (known.cumsum(axis=1) - 1 + rows * (columns.cumsum() - columns)[:, None])[known], rows
    )
    packed = Gains(
        np.zeros(width, int),
        np.full((rows, width), KNOTS[-1]),
        np.zeros((rows, width)),
        np.zeros((rows, width), bool),
        np.arange(len(gain)),
        np.asarray(cap, float),
    )
    packed.owner[column] = np.nonzero(known)[0]
    packed.level[row, column], packed.gain[row, column], packed.used[row, column] = (
        level[known],
        gain[known],
        True,
    )
    return packed


def expected_gain(curve: Float[Array, "6 ..."], e: Float[Array, "..."]) -> Float[Array, "..."]:
    """g(e), with the parameters in the order of `PARAMETERS` on the first axis."""
    d1, d2, d3, d4, k, z = curve
    rising = lax.logistic((e - (d1 + d2 / 2)) * (math.log(81) / d2))
    falling = lax.logistic((e - (d1 + d2 + d3 + d4 / 2)) * (math.log(81) / d4))
    return k * rising + (z - k) * falling


def log_sd(at_knots: Float[Array, "knot ..."], e: Float[Array, "..."]) -> Float[Array, "..."]:
    """log sd(e), from its values at `KNOTS`."""
    value = at_knots[0]
    for i, (start, end) in enumerate(pairwise(KNOTS)):
        value += (at_knots[i + 1] - at_knots[i]) * jnp.clip((e - start) / (end - start), 0, 1)
    return value


def constrained(
    scores: Float[Array, "6 population"], lowest: tuple[float, ...], cap: Float[Array, ""]
) -> tuple[Float[Array, "6 population"], Float[Array, " population"]]:
    """Parameters that meet every constraint, and the log Jacobian of the map from the unbounded scores.

    Each score is the logit of a share. The first is that of the sum of the Δ in its range, and the next
    three break the sum into Δ4, Δ3, Δ2 and Δ1. So what the data pin down best, the levels at which gains
    fall off, has scores of its own. The last two are the shares of k and z in their ranges.
    """
    share, room = lax.logistic(scores), HIGHEST_SUM - sum(lowest)
    rest = 1 - share
    four = room * share[0]
    three = four * rest[1]
    two = three * rest[2]
    above = [two * rest[3], two * share[3], three * share[2], four * share[1]]
    values = jnp.stack([*above, HIGHEST[4] * share[4], cap * share[5]])
    # The Jacobian is a product of powers of the shares; log(share) - score is log(1 - share).
    of_share, of_rest = (
        jnp.array(x, scores.dtype)[:, None] for x in ((4, 1, 1, 1, 1, 1), (1, 3, 2, 1, 1, 1))
    )
    log_jacobian = jnp.sum((of_share + of_rest) * jnp.log(share) - of_rest * scores, axis=0)
    return jnp.array(lowest, scores.dtype)[:, None] + values, log_jacobian


def _log_prior(
    values: Float[Array, "6 population"], mean: Array, sd: Array, lowest: tuple[float, ...], cap: Array
) -> Array:
    """Of normals that are each truncated to their bounds, summed, and up to a constant."""
    bounds = jnp.array([lowest, HIGHEST], mean.dtype).at[1, 5].set(cap)
    below, above = lax.erf((bounds - mean[None]) / (math.sqrt(2) * sd[None]))
    squares = jnp.sum((values - mean[:, None]) ** 2, axis=1) / sd**2
    return -jnp.sum(squares / 2 + values.shape[1] * jnp.log(sd * (above - below)))


def model(gains: Gains) -> None:
    """For NumPyro. The sites `world`, `spread`, `curve` and `sd` are the parameters on their own scales."""
    import numpyro
    from numpyro import distributions as dist

    def free(name: str, *shape: int) -> Array:
        return numpyro.sample(name, dist.Normal().expand(shape).mask(False))

    mean, sd, tau = (jnp.array(x, gains.level.dtype) for x in (PRIOR_MEAN, PRIOR_SD, PRIOR_SPREAD))
    world, jacobian = constrained(free("world_score", 6)[:, None], WORLD_LOWEST, gains.cap)
    numpyro.factor("of_world", _log_prior(world, mean, sd, WORLD_LOWEST, gains.cap) + jacobian.sum())
    spread = tau * lax.rsqrt(numpyro.sample("precision", dist.Gamma(2.0).expand([6])))
    curve, jacobian = constrained(free("score", 6, len(gains.populations)), LOWEST, gains.cap)
    numpyro.factor("of_curves", _log_prior(curve, world[:, 0], spread, LOWEST, gains.cap) + jacobian.sum())

    at_knots = free("log_sd", len(KNOTS))
    numpyro.factor("smoothness", -(at_knots[-1] ** 2 + jnp.sum((jnp.diff(at_knots) / _KNOT_STEP) ** 2)) / 2)
    scale = log_sd(at_knots, gains.level)
    residual = (gains.gain - expected_gain(curve[:, None, gains.owner], gains.level)) * jnp.exp(-scale)
    numpyro.factor("gains", -jnp.sum(residual**2 / 2 + scale, where=gains.used))
    for name, value in (
        ("world", world[:, 0]),
        ("spread", spread),
        ("curve", curve.T),
        ("sd", jnp.exp(at_knots)),
    ):
        numpyro.deterministic(name, value)


def starts(populations: int, chains: int, seed: int) -> dict[str, np.ndarray]:
    """Scattered starting points for each chain."""
    random = np.random.default_rng(seed)
    shapes = {"world_score": (6,), "score": (6, populations), "log_sd": (len(KNOTS),), "precision": (6,)}
    found = {name: random.uniform(-1, 1, (chains, *shape)) for name, shape in shapes.items()}
    return found | {"precision": 8 * np.exp(found["precision"])}


def simulate(
    key: PRNGKeyArray,
    start: Float[Array, ""],
    curve: Float[Array, "path 6"],
    sd: Float[Array, "path knot"],
    steps: int,
) -> Float[Array, "step path"]:
    """One population's female life expectancy in the `steps` periods after `start`."""
    at_knots = jnp.log(sd.T)

    def step(e: Array, number: Array) -> tuple[Array, Array]:
        shock = jax.random.normal(jax.random.fold_in(key, number), e.shape, e.dtype)
        e = e + expected_gain(curve.T, e) + jnp.exp(log_sd(at_knots, e)) * shock
        return e, e

    return lax.scan(step, jnp.full(len(curve), start, curve.dtype), jnp.arange(steps))[1]
