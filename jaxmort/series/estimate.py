"""From series to fitted ARIMA processes: the differences, the scaling, the search and the final filter."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmort.series.batched_fit import searched
from jaxmort.series.kalman import Sample, concentrated, filtered, system
from jaxmort.series.observed import advanced, ends, links, value_at
from jaxmort.series.polynomials import MAX_ORDER, padded
from jaxmort.series.process import Process, fitted
from jaxmort.series.search import Choice, Task, following, search

# The 5% point of the level test (Kwiatkowski, Phillips, Schmidt and Shin 1992, table 1).
KPSS_CRITICAL = 0.463

Rows = Float[Array, "item time"]


class Request(NamedTuple):
    """What to fit to each series. With `stepwise`, the orders and the constant are upper limits.

    `corrected` asks for AICc, and `epsilon` is the precision in which the series was stored.
    """

    p: Any
    d: Any
    q: Any
    constant: Any
    stepwise: Any
    corrected: Any
    epsilon: Any


def request(order: Any, constant: Any, dtype: Any, *, stepwise: bool, corrected: bool = False) -> Request:
    """A request in the types for which the kernel is compiled."""
    p, d, q = (x.astype(np.int32) if hasattr(x, "astype") else np.int32(x) for x in order)
    return Request(p, d, q, constant, stepwise, corrected, np.float32(jnp.finfo(dtype).eps))


def kpss(series: Rows) -> Float[Array, " item"]:
    """The statistic for stationarity around a level, with Bartlett weights to lag floor(3 sqrt(n) / 13)."""
    seen = ~jnp.isnan(series)
    count = seen.sum(-1).astype(series.dtype)
    centred = jnp.where(seen, series - (jnp.nansum(series, -1) / count)[:, None], 0)
    window = jnp.floor(3 * jnp.sqrt(count[:, None]) / 13 + 1e-6) + 1
    weighted = centred
    for lag in range(1, 3 * math.isqrt(series.shape[-1]) // 13 + 2):
        weighted += 2 * jnp.maximum(1 - lag / window, 0) * jnp.pad(centred, ((0, 0), (lag, 0)))[:, :-lag]
    return (seen * jnp.cumsum(centred, -1) ** 2).sum(-1) / (count * (centred * weighted).sum(-1))


def estimate(series: Rows, asked: Request, used: Int[Array, ""] | None) -> Process:
    """Fit the first `used` series."""
    plan = prepare(series, asked)
    turned: Any = partial(jax.tree.map, jnp.transpose)
    found = searched(
        lambda x, used: turned(search(turned(x[0]), turned(x[1]), used)),
        turned((plan.sample, plan.task)),
        used,
    )
    return finish(series, plan, following(turned(found), plan.sample, plan.task))


class Plan(NamedTuple):
    """Series ready for the filter: series = origin + scale (values + offset regressor), from `start` on."""

    sample: Sample
    task: Task
    start: Int[Array, " item"]
    origin: Float[Array, " item"]
    scale: Float[Array, " item"]
    exact: Bool[Array, " item"]
    enough: Bool[Array, " item"]


def prepare(series: Rows, asked: Request) -> Plan:
    """Choose the differences where that is asked, and take the location and the unit out of each series."""
    first, last = ends(series)
    origin, count = value_at(series, first), (~jnp.isnan(series)).sum(-1, dtype=jnp.int32)
    noise = 4 * asked.epsilon * jnp.nanmax(jnp.abs(series), -1)
    linked, before, after, gap = links(series)
    changes = jnp.where(linked, (after - before) / gap, jnp.nan)
    mean = origin + jnp.nanmean(series - origin[:, None], -1)
    drift = (value_at(series, last) - origin) / jnp.maximum(last - first, 1)
    level_spread = jnp.nanmax(jnp.abs(series - mean[:, None]), -1)
    change_spread = jnp.nanmax(jnp.abs(changes - drift[:, None]), -1)
    flat, straight = level_spread <= noise, change_spread <= noise
    once = ~flat & (straight | (kpss(series) > KPSS_CRITICAL))
    twice = once & ~straight & (kpss(changes) > KPSS_CRITICAL)
    d = jnp.where(asked.stepwise, jnp.minimum(once.astype(jnp.int32) + twice, asked.d), asked.d)

    constant = asked.constant & (d < 2)
    offset, spread = jnp.where(d == 0, mean, drift), jnp.where(d == 0, level_spread, change_spread)
    exact = (spread <= noise) & (constant | (d == 2) | (jnp.abs(offset) <= noise))
    scale = jnp.where(spread > noise, spread, jnp.where(offset == 0, 1, jnp.abs(offset)))
    offset, scale = jax.lax.stop_gradient((offset, scale))  # No result depends on them.
    start, origin = first + (d > 0), jnp.where(d > 0, origin, 0)
    regressor = jnp.where(d[:, None] == 0, 1, np.arange(1, series.shape[-1] + 1)).astype(series.dtype)
    values = (advanced(series, start) - origin[:, None] - offset[:, None] * regressor) / scale[:, None]
    sample = Sample(values.T, last + 1 - start, (count - d).astype(series.dtype), d, offset / scale)

    short = count - d <= 3
    most = jnp.where(asked.stepwise, jnp.where(short | exact, 0, count // 3), MAX_ORDER)
    constant &= ~(asked.stepwise & exact & (offset == 0))
    model = jnp.stack([jnp.minimum(asked.p, most), jnp.minimum(asked.q, most), constant.astype(jnp.int32)])
    task = Task(model, asked.stepwise & ~exact, asked.corrected & asked.stepwise & ~short)
    return Plan(sample, task, start, origin, scale, exact, ~asked.stepwise | (count >= 3))


def finish(series: Rows, plan: Plan, choice: Choice) -> Process:
    """The process at the chosen parameters."""
    sample, scale, d = plan.sample, plan.scale, plan.sample.differences
    p, q, constant = jnp.where(plan.task.stepwise, choice.model, plan.task.model)
    model, both = system(jnp.where(plan.exact, 0, choice.angles), d)
    end, errors = filtered(model, sample)
    _, coefficient = concentrated(end.sums, sample, constant > 0)
    own, regressor, seen = errors[:, 0], errors[:, 1], ~jnp.isnan(sample.values)
    # The first slope of a twice differenced series is learnt as the data arrive, and uses up one value.
    cross, weight = (padded(jnp.cumsum(x * regressor, 0), 1, -1) for x in (own, regressor))
    learnt = jnp.where(weight > 0, weight, 1)
    recursive = (own - cross / learnt * regressor) / jnp.sqrt(1 + regressor**2 / learnt)
    innovations = jnp.where(d == 2, recursive, own - coefficient * regressor)
    innovations = jnp.where(seen & ((d < 2) | (weight > 0)), scale * innovations, jnp.nan)
    first_gap = (seen.argmax(0) + 1).astype(series.dtype)
    total = scale * (coefficient + sample.offset)
    length = sample.length.astype(series.dtype)
    constant_state = (d == 1) * length * padded(both[:, 0], 0, 1) - end.state[:, 1]
    return fitted(
        series,
        advanced(innovations.T, -plan.start),
        log_determinant=end.sums[3] + jnp.where(d == 2, jnp.log(end.sums[2] / first_gap**2), 0),
        coefficients=p + q + constant,
        # A constant that the search has set to 0 is known no better than one that it has kept.
        constant_variance=plan.task.model[2] / end.sums[2],
        exact=plan.exact,
        converged=choice.converged | plan.exact,
        enough=plan.enough,
        order=jnp.stack([p, d, q], -1),
        ar=0 - both[1:, 0].T,
        ma=both[1:, 1].T,
        constant=jnp.where(constant > 0, total, 0),
        level=plan.origin + total * jnp.where(d == 0, 1, length),
        slope=jnp.where(d == 0, 0, total),
        state=(scale * (end.state[:, 0] - coefficient * end.state[:, 1])).T,
        constant_state=constant_state.T,
    )
