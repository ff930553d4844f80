"""What a projection takes from one population's past: its baseline, and Lee-Carter's age patterns.

The conventions are those of Ševčíková and others (2016) and Li, Lee and Gerland (2013).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.numerics.splines import smoother

ByAge = Float[Array, " age"]
History = Float[Array, "2 period age"]
HIGHEST = 0.9


class Start(NamedTuple):
    """The baseline log rates of both sexes, and the shared b(x) before and after its rotation."""

    baseline: Float[Array, "2 age"]
    present: ByAge
    ultimate: ByAge


def extended(rates: Float[Array, "2 period given"], grid: AgeGrid) -> History:
    """Log rates on the whole grid. Past the given ages they follow the coherent Kannisto curve.

    That is logit m = c(sex) + d x, by least squares in each period, with x the start of the group and
    d at least 0. A rate of 1 or more, which a handful of people can have, counts as `HIGHEST`.
    """
    given = jnp.log(rates[..., : grid.given])
    if grid.given == len(grid.ages):
        return given
    x = (grid.starts - grid.starts[grid.fitted].mean()).astype(rates.dtype)
    logits = jax.scipy.special.logit(jnp.where(rates >= 1, HIGHEST, rates)[..., grid.fitted])
    slope = jnp.maximum((logits @ x[grid.fitted]).mean(axis=0) / (x[grid.fitted] ** 2).sum(), 0)
    line = logits.mean(axis=-1, keepdims=True) + slope[None, :, None] * x[None, None, grid.given :]
    return jnp.concatenate([given, jax.nn.log_sigmoid(line)], axis=-1)


def start_of(
    rates: Float[Array, "2 period given"],
    known: Bool[Array, " period"],
    averaged: Bool[Array, " period"],
    smooth: Bool[Array, ""],
    grid: AgeGrid,
) -> Start:
    """The baseline is the mean log rate of the `averaged` periods; b(x) is fitted to the `known` ones.

    There is no singular value decomposition: k(t) is the sum over ages of log m - baseline, and b(x) the
    slope on it through the origin.
    """
    logs = extended(jnp.where(known[None, :, None], rates, 0.5), grid)
    mean = jnp.mean(logs, axis=1, where=averaged[None, :, None])
    baseline = jnp.where(smooth, mean @ _infant_kept(len(grid.ages)).T.astype(mean.dtype), mean)
    centred = jnp.where(known[None, :, None], logs - baseline[:, None], 0)
    k = centred.sum(axis=-1, keepdims=True)
    moments = jnp.sum(centred * k, axis=1)  # The slopes' common divisor drops out when they are scaled.
    present = jax.vmap(_without_rises)(moments).mean(axis=0)
    return Start(baseline, present, _ultimate(present, grid))


def rotation(e0: Array) -> Array:
    """How far b(x) has turned into the ultimate one: a quarter of a sine wave as e0 goes from 80 to 102."""
    return jnp.sin(jnp.pi / 2 * jnp.clip((e0 - 80) / 22, 0, 1))


def _infant_kept(count: int) -> Float[np.ndarray, "count count"]:
    return np.vstack([np.eye(1, count), smoother(count, -(-count // 2))[1:]])


def _without_rises(b: ByAge) -> ByAge:
    """A value that is not positive becomes half its younger neighbour. The result sums to 1."""

    def step(younger: Array, own: Array) -> tuple[Array, Array]:
        kept = jnp.where(own > 0, own, younger / 2)
        return kept, kept

    cleaned = lax.scan(step, jnp.zeros((), b.dtype), b)[1]
    return cleaned / jnp.where(cleaned.sum() > 0, cleaned.sum(), 1)


def _ultimate(b: ByAge, grid: AgeGrid) -> ByAge:
    """Flat up to 60, at the mean of ages 15 to 60, and from there on in proportion to b(x)."""
    first_later = grid.ages.index(60) + 1
    joint = jnp.where(b[first_later] > 0, b[first_later], 1)
    shape = jnp.where(grid.starts <= 60, 1, b / joint)  # The mean drops out when the sum is scaled to 1.
    return shape / shape.sum()
