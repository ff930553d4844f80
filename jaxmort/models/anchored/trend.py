"""A damped local trend with a weak pull towards an anchor, and its Kalman filter.

From one year to the next, with independent normal shocks,

    y = mu + eps                                  var eps = sigma^2 + the sampling variance
    mu' = mu + pull (anchor - mu) + b + eta       var eta = sigma^2
    b' = damping b + zeta                         var zeta = tau^2
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmort.series.observed import safe_sqrt
from jaxmort.series.polynomials import MAX_ORDER, STATES
from jaxmort.series.process import Process

Each = Float[Any, " series"]
History = Float[Array, "series time"]

RECENT_YEARS, FEWEST_RECENT = 10, 4
"""The one-step errors of so many years, and at least so many of them, scale the intervals."""
_SETTLING = 48
_TRACE = 1e-7


class Trend(NamedTuple):
    """One series' constants, for a year.

    `adverse` is the extra slope, in its standard deviations, beyond which the population stagnates.
    """

    anchor: float
    pull: float
    sigma: float
    tau: float
    adverse: float


class Step(NamedTuple):
    """A period takes (x, b) to (keep x + carry b, damping b), where x is the distance from the anchor.

    Covariances are (level, cross, slope). `noise` is the variance of eps without sampling, and `spread`
    that of b in the long run.
    """

    anchor: Each
    keep: Each
    carry: Each
    damping: Each
    shocks: Float[Any, "3 series"]
    noise: Each
    spread: Each

    @classmethod
    def of(cls, trends: Sequence[Trend], damping: float, years: int, dtype: Any) -> "Step":
        anchor, pull, sigma, tau, _ = np.array(trends, float).T
        keep, carry, fade, shocks = np.ones_like(pull), 0 * pull, np.ones_like(pull), np.zeros((3, len(pull)))
        for _ in range(years):
            shocks += [(keep * sigma) ** 2 + (carry * tau) ** 2, carry * fade * tau**2, (fade * tau) ** 2]
            keep, carry, fade = (1 - pull) * keep, (1 - pull) * carry + fade, damping * fade
        fields = anchor, keep, carry, fade, shocks, sigma**2 / years, tau**2 / (1 - damping**2)
        return cls(*(x.astype(dtype) for x in fields))


class Filtered(NamedTuple):
    """What each period and those before it say.

    Attributes:
        errors: the standardised one-step errors; 0 where a period is not `scored`.
        gain, variance: of a filter that has settled at the last period's noise: the shares of an error that
            go to the level and the slope, and the error's variance.
        excess: how much less is known of the last level and slope than that filter would know, as variances.
    """

    level: History
    slope: History
    errors: History
    scored: Bool[Array, " time"]
    gain: Float[Array, "2 series"]
    variance: Each
    excess: Float[Array, "2 series"]


def filtered(step: Step, values: History, sampling: History, present: Bool[Array, " time"]) -> Filtered:
    """The filter starts at the first value, with no extra slope, and steps over periods that are missing."""
    times, (_, keep, carry, damping, shocks, _, spread) = len(present), step

    def advance(state: Any, period: tuple[Array, ...]) -> tuple[Any, Array]:
        (x, b, xx, xb, bb), (y, noise, seen, begun) = state, period
        x, b = keep * x + carry * b, damping * b
        xx = keep**2 * xx + 2 * keep * carry * xb + carry**2 * bb + shocks[0]
        xb, bb = damping * (keep * xb + carry * bb) + shocks[1], damping**2 * bb + shocks[2]
        error, variance = y - x, xx + noise
        level, slope = (jnp.where(seen, covariance / variance, 0) for covariance in (xx, xb))
        updated = x + level * error, b + slope * error, (1 - level) * xx, (1 - level) * xb, bb - slope * xb
        first = y, 0 * y, noise, 0 * y, spread
        state = tuple(jnp.where(begun, new, own) for new, own in zip(updated, first, strict=True))
        return state, jnp.stack([*state, error * lax.rsqrt(variance), level, slope, variance])

    # Past the last period only the variances matter, which go on until they settle.
    begun = jnp.arange(times) > jnp.argmax(present)
    periods = (values - step.anchor[:, None]).T, (sampling + step.noise[:, None]).T, present, begun
    later = np.minimum(np.arange(times + _SETTLING), times - 1)
    rows = lax.scan(advance, (jnp.zeros_like(values[:, 0]),) * 5, tuple(x[later] for x in periods))[1]
    past, settled, scored = jnp.moveaxis(rows[:times], 0, -1), rows[-1], present & begun
    return Filtered(
        past[0] + step.anchor[:, None],
        past[1],
        jnp.where(scored[None], past[5], 0),
        scored,
        settled[6:8],
        settled[8],
        jnp.maximum(past[2:5:2, :, -1] - settled[2:5:2], 0),
    )


def scale(found: Filtered, years: int) -> Each:
    """The factor on the variances: the mean of 1 and of the latest squared errors, if there are enough."""
    count = max(RECENT_YEARS // years, FEWEST_RECENT)
    recent = found.scored & (found.scored.sum() - jnp.cumsum(found.scored) < count)
    squares = jnp.where(recent[None], found.errors**2, 0).sum(axis=1)
    return (count + squares) / (count + recent.sum()).astype(squares.dtype)


def shortfall(step: Step, found: Filtered, trends: Sequence[Trend]) -> Each:
    """How far the last slope lies beyond the adverse one, in years a year."""
    adverse = np.array([trend.adverse for trend in trends], found.slope.dtype)
    return jnp.maximum(np.sign(adverse) * (found.slope[:, -1] - adverse * np.sqrt(step.spread)), 0)


def as_process(step: Step, found: Filtered, factor: Each, doubt: Each) -> Process:
    """The trends as ARMA(2, 2) processes around their anchors, with variances times `factor`.

    Shocks are the settled filter's one-step errors. What that leaves unknown of the last state, with a
    further standard deviation `doubt` of the slope, takes the place of the error in the constant.
    """
    anchor, keep, carry, damping = step[:4]

    def series(level: Each, slope: Each) -> tuple[Each, Each]:
        return keep * level + carry * slope, -keep * damping * level

    ar, echo = (keep + damping, -keep * damping), series(*found.gain)
    unknown = safe_sqrt(factor * found.excess[0]), safe_sqrt(factor * found.excess[1] + doubt**2)
    return _process(
        (2, 0, 2),
        jnp.where(found.scored[None], found.errors, jnp.nan),
        ar=ar,
        ma=(echo[0] - ar[0], echo[1] - ar[1]),
        state=series(found.level[:, -1] - anchor, found.slope[:, -1]),
        # A process's response to its constant tends to 1, and this one must fade.
        constant_state=tuple(x / _TRACE for x in series(*unknown)),
        constant_se=_TRACE,
        constant=anchor,
        level=anchor,
        sigma=jnp.sqrt(factor * found.variance),
    )


def walks(indices: History, present: Bool[Array, " time"], sigma: Each) -> Process:
    """Random walks from 0 with shocks of a given size. The indices give only the residuals to resample."""
    linked = present & jnp.pad(present[:-1], (1, 0))
    # A period after a gap gets 0: were it NaN, the other indices' errors of that period could not be drawn.
    changes = jnp.where(linked[None], jnp.diff(indices, prepend=indices[:, :1]), 0)
    return _process((0, 1, 0), changes, sigma=sigma)


def _process(order: tuple[int, int, int], residuals: History, **given: Any) -> Process:
    """Whatever is not given is 0. The coefficients of a polynomial come as a tuple."""
    (count, times), dtype = residuals.shape, residuals.dtype
    zero, fields = np.zeros(count, dtype), {}
    for name, size in (("ar", MAX_ORDER), ("ma", MAX_ORDER), ("state", STATES), ("constant_state", STATES)):
        fields[name] = jnp.pad(jnp.stack(given.get(name, (zero, zero)), axis=1), ((0, 0), (0, size - 2)))
    for name in (
        "fractional",
        "constant",
        "constant_se",
        "sigma",
        "level",
        "slope",
        "loglik",
        "aic",
        "aicc",
        "bic",
    ):
        fields[name] = jnp.asarray(zero + given.get(name, 0), dtype)
    return Process(
        order=jnp.asarray([order] * count, jnp.int32),
        residuals=residuals,
        status=jnp.zeros(count, jnp.int32),
        memory=jnp.zeros((count, 2, times), dtype),
        **fields,
    )
