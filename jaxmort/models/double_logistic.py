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

from jaxmort.numerics.truncated import normal_mass, stretched, truncated

PARAMETERS = ("delta1", "delta2", "delta3", "delta4", "k", "z")
PRIOR_MEAN = (13.2183, 40.9121, 9.4620, 22.1044, 2.7478, 0.6270)
PRIOR_SD = (12.2311, 7.8385, 13.7835, 5.6280, 2.7677, 0.0714)
PRIOR_SPREAD = (19.1568, 22.4103, 14.8666, 21.5181, 2.7678, 0.2650)
"""τ: the precision of the populations around the world is Gamma(shape 2, rate τ²)."""
HIGHEST = (100.0, 100.0, 50.0, 100.0, 10.0, 0.653)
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

    A long history takes several columns, so that it does not pad all the others.
    """

    owner: Int[Any, " column"]
    level: Float[Any, "row column"]
    gain: Float[Any, "row column"]
    used: Bool[Any, "row column"]
    populations: Int[Any, " population"]


def pack(level: Float[np.ndarray, "population step"], gain: Float[np.ndarray, "population step"]) -> Gains:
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


def curves(
    scores: Float[Array, "6 population"],
    mean: Float[Array, " 6"],
    sd: Float[Array, " 6"],
    lowest: tuple[float, ...],
) -> tuple[Float[Array, "6 population"], Float[Array, " population"]]:
    """Parameters that meet every constraint, and the log of their density times the map's Jacobian.

    What the data pin down does not move with the hierarchy: the first three scores are logits of the sum of
    the Δ, of Δ4's share of it, and of k. The others do, being normal scores of z, of Δ3 given what is left
    for Δ1 + Δ2 + Δ3, and of Δ1 given what is left for Δ1 + Δ2.
    """
    low, high = jnp.array(lowest, mean.dtype), jnp.array(HIGHEST, mean.dtype)
    above, variance = mean - low, sd**2  # From here on each Δ is measured from its lower bound.
    total, by_total = stretched(scores[0], 0, HIGHEST_SUM - sum(lowest))
    d4, by_d4 = stretched(scores[1], 0, total)
    k, by_k = stretched(scores[2], 0, HIGHEST[4])
    z, z_mass = truncated(scores[3], mean[5], sd[5], 0, HIGHEST[5])

    def part(score: Array, i: int, among: int, left: Array) -> tuple[Array, Array]:
        share = variance[i] / variance[:among].sum()
        centre = above[i] + share * (left - above[:among].sum())
        return truncated(score, centre, sd[i] * jnp.sqrt(1 - share), 0, left)

    left, left_variance = total - d4, variance[:3].sum()
    d3, d3_mass = part(scores[4], 2, 3, left)
    d1, d1_mass = part(scores[5], 0, 2, left - d3)
    squares = (left - above[:3].sum()) ** 2 / left_variance + (d4 - above[3]) ** 2 / variance[3]
    squares += (k - mean[4]) ** 2 / variance[4] + jnp.sum(scores[3:] ** 2, axis=0)
    constant = jnp.sqrt(left_variance) * sd[3] * sd[4] * normal_mass(mean, sd, low, high).prod()
    weight = by_total * by_d4 * by_k * z_mass * d3_mass * d1_mass / constant
    return low[:, None] + jnp.stack([d1, left - d3 - d1, d3, d4, k, z]), jnp.log(weight) - squares / 2


def model(gains: Gains) -> None:
    """For NumPyro. The sites `world`, `spread`, `curve` and `sd` are the parameters on their own scales."""
    import numpyro
    from numpyro import distributions as dist

    def free(name: str, *shape: int) -> Array:
        return numpyro.sample(name, dist.Normal().expand(shape).mask(False))

    mean, sd, tau = (jnp.array(x, gains.level.dtype) for x in (PRIOR_MEAN, PRIOR_SD, PRIOR_SPREAD))
    world, of_world = curves(free("world_score", 6)[:, None], mean, sd, WORLD_LOWEST)
    spread = tau * lax.rsqrt(numpyro.sample("precision", dist.Gamma(2.0).expand([6])))
    curve, of_curves = curves(free("score", 6, len(gains.populations)), world[:, 0], spread, LOWEST)
    numpyro.factor("hierarchy", of_world.sum() + of_curves.sum())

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
