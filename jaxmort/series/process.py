"""The fitted process that every univariate fit returns, and its forecasts."""

import math
from dataclasses import field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.checks import checked_level, checked_seed, normal_quantile, whole_number
from jaxmort.messages import unknown
from jaxmort.numerics.arrays import known
from jaxmort.numerics.batching import own_axes
from jaxmort.numerics.display import shows_values
from jaxmort.numerics.status import Status, first_failure
from jaxmort.runtime.blocks import each
from jaxmort.runtime.compiler import compiled
from jaxmort.series.memory import autocovariances, convolved, fractional_weights
from jaxmort.series.observed import safe_sqrt
from jaxmort.series.polynomials import MAX_ORDER, STATES, integrated, monic, padded, quotient

ERRORS = ("normal", "resampled")
_SETTLED = 50
Scalar = Float[Array, "*batch"]
Ahead = Float[Array, "*batch horizon"]


@shows_values
class Process(eqx.Module):
    """(1 - Σ ar_j B^j) (1 - B)^(d + fractional) (y_t - constant t^d) = (1 + Σ ma_j B^j) sigma e_t.

    `order` is (p, d, q), and `constant` is the mean if d = 0 and the drift if d = 1. `sigma` squared is the
    sum of squared innovations over its degrees of freedom; `loglik` uses the maximum-likelihood variance.
    `residuals` are the one-step errors, scaled to a mean square of 1, and NaN where there is none.
    A fit that has no estimate is NaN throughout, and its `status` says why.

    The last five fields are what forecasts need of the data. With A the whole autoregressive polynomial,
    the mean h steps ahead is `level + slope h` plus term h - 1 of the power series `state(z) / A(z)`;
    `constant_state` does the same for its derivative in the constant. A long-memory process has no finite
    state, and keeps in `memory` the weight that each past value, latest first, gives to its autocovariance.
    """

    order: Int[Array, "*batch 3"] = field(metadata=own_axes(1))
    ar: Float[Array, "*batch 5"] = field(metadata=own_axes(1))
    ma: Float[Array, "*batch 5"] = field(metadata=own_axes(1))
    fractional: Scalar
    constant: Scalar
    constant_se: Scalar
    sigma: Scalar
    loglik: Scalar
    aic: Scalar
    aicc: Scalar
    bic: Scalar
    residuals: Float[Array, "*batch time"] = field(metadata=own_axes(1))
    status: Int[Array, "*batch"]
    level: Scalar = field(repr=False)
    slope: Scalar = field(repr=False)
    state: Float[Array, "*batch 7"] = field(repr=False, metadata=own_axes(1))
    constant_state: Float[Array, "*batch 7"] = field(repr=False, metadata=own_axes(1))
    memory: Float[Array, "*batch 2 time"] = field(repr=False, metadata=own_axes(2))

    def forecast(self, horizon: int) -> Ahead:
        """The mean, 1 to `horizon` steps after the last value that is not missing."""
        return _ahead(self, horizon)[0]

    def response(self, horizon: int) -> tuple[Ahead, Ahead]:
        """The effect of a shock of one standard deviation, and of one standard error in the constant.

        A path is the mean, plus the causal convolution of the first with shocks of unit variance, plus the
        second times one standard normal number.
        """
        return _ahead(self, horizon)[1:]

    def short_memory(self) -> "Process":
        """The process with no long memory. As a constant, that spares compiling its arithmetic."""
        return replace(self, fractional=np.zeros(self.fractional.shape, self.fractional.dtype))  # type: ignore[arg-type]

    def pace(self) -> Scalar:
        """The change in a period to which the forecast settles."""
        # Twice differenced, a series has no drift among its parameters, and goes on at its latest pace.
        latest = jnp.diff(self.short_memory().forecast(_SETTLED))[..., -1]
        return jnp.where(self.order[..., 1] == 2, latest, self.slope)

    def interval(
        self, horizon: int, level: float = 80, *, drift_uncertainty: bool = False
    ) -> tuple[Ahead, Ahead]:
        """The lower and upper bounds of the normal prediction interval; `level` is in per cent."""
        z = normal_quantile(checked_level(level))
        return _bounds(*_ahead(self, horizon), np.asarray(z), np.asarray(drift_uncertainty))

    def simulate(
        self,
        key: PRNGKeyArray | int,
        horizon: int,
        paths: int,
        *,
        errors: str = "normal",
        drift_uncertainty: bool = False,
    ) -> Float[Array, "*batch path horizon"]:
        """Future paths, from `"normal"` errors or ones `"resampled"` from each series' centred residuals.

        `key` is a JAX key or a seed.
        """
        key = jax.random.key(checked_seed(key)) if isinstance(key, int) else key
        ahead, paths = _ahead(self, horizon), whole_number("The number of paths", paths, 1)
        return _simulate(ahead, self.residuals, key, paths, is_resampled(errors), drift_uncertainty)


def is_resampled(errors: str) -> bool:
    """Whether the option `errors` asks for resampled residuals, and not for normal shocks."""
    if errors not in ERRORS:
        raise unknown("kind of errors", errors, ERRORS)
    return errors == "resampled"


def criteria(loglik: Array, count: Array, coefficients: Array) -> tuple[Array, Array, Array]:
    """AIC, AICc and BIC for `count` innovations. The variance counts as one more parameter."""
    k, n = (jnp.asarray(x, loglik.dtype) for x in (coefficients + 1, count))
    aic = 2 * k - 2 * loglik
    aicc = jnp.where(n > k + 1, aic + 2 * k * (k + 1) / jnp.maximum(n - k - 1, 1), jnp.inf)
    return aic, aicc, k * jnp.log(n) - 2 * loglik


def fitted(
    series: Float[Array, "*batch time"],
    innovations: Float[Array, "*batch time"],
    *,
    log_determinant: Scalar,
    coefficients: Any,
    constant_variance: Scalar,
    exact: Array,
    converged: Any = True,
    enough: Any = True,
    **fields: Any,
) -> Process:
    """The process with these `fields` (zero if not given) and all that follows from its innovations.

    `innovations` have variance sigma squared, in which unit the determinant and the constant's variance are
    given. An `exact` fit is one whose innovations are only rounding.
    """
    batch, dtype = series.shape[:-1], series.dtype
    seen = ~jnp.isnan(innovations)
    count = seen.sum(-1).astype(dtype)
    innovations = jnp.where(seen & ~exact[..., None], innovations, 0)
    squares = (innovations**2).sum(-1)
    variance = jnp.where(squares == 0, 1, squares) / count
    loglik = -(count * (jnp.log(2 * math.pi * variance) + 1) + log_determinant) / 2
    loglik = jnp.where(squares == 0, jnp.inf, loglik)
    sigma = safe_sqrt(squares / jnp.maximum(count - coefficients, 1))
    status = first_failure(
        (jnp.isinf(series).any(-1), Status.NOT_FINITE),
        ((count <= coefficients) | ~jnp.asarray(enough), Status.NO_DATA),
        (~jnp.isfinite(sigma + fields["level"]) | jnp.isnan(loglik), Status.NOT_FINITE),
        (~jnp.asarray(converged), Status.STEP_LIMIT),
    )
    order = jnp.broadcast_to(jnp.asarray(fields.pop("order"), jnp.int32), (*batch, 3))
    shapes: dict[str, tuple[int, ...]] = {"fractional": (), "slope": (), "memory": (2, series.shape[-1])}
    shapes |= {"ar": (MAX_ORDER,), "ma": (MAX_ORDER,), "state": (STATES,), "constant_state": (STATES,)}
    fields = {name: jnp.zeros(batch + shape, dtype) for name, shape in shapes.items()} | fields
    fields |= dict(zip(("aic", "aicc", "bic"), criteria(loglik, count, coefficients), strict=True))
    fields |= {"loglik": loglik, "sigma": sigma, "constant_se": sigma * safe_sqrt(constant_variance)}
    fields["residuals"] = jnp.where(seen, innovations * lax.rsqrt(variance)[..., None], jnp.nan)
    failed = status > Status.STEP_LIMIT

    def unless_failed(x: Array) -> Array:
        return jnp.where(failed.reshape(batch + (1,) * (x.ndim - len(batch))), jnp.nan, x).astype(dtype)

    return Process(order=order, status=status, **jax.tree.map(unless_failed, fields))


def _ahead(process: Process, horizon: int) -> tuple[Ahead, Ahead, Ahead]:
    """The mean and the two responses. Long memory is compiled only where it may be present."""
    fractional, horizon = known(process.fractional), whole_number("The horizon", horizon, 1)
    return _expand(process, horizon, fractional is None or bool((fractional > 0).any()))


@compiled
def _expand(process: Process, horizon: int, maybe_long: bool) -> tuple[Ahead, Ahead, Ahead]:
    p, d = process, process.order[..., 1]
    ar, ma, state, constant_state = (jnp.moveaxis(x, -1, 0) for x in (p.ar, p.ma, p.state, p.constant_state))
    ar, ma = monic(-ar), monic(ma)
    numerators = jnp.stack([padded(x, 0, STATES + 1 - len(x)) for x in (state, ma, constant_state)], 1)
    series = quotient(numerators, integrated(ar, d)[:, None], horizon)
    mean, psi, effect = jnp.moveaxis(series, 0, -1)

    def remembered(item: tuple[Array, ...]) -> Array:
        *model, memory, psi = item
        past = memory.shape[-1]
        covariances = autocovariances(*model, past + horizon)  # type: ignore[call-arg, arg-type]
        recalled = memory @ covariances[np.arange(past)[:, None] + np.arange(1, horizon + 1)]
        return jnp.stack([recalled[0], convolved(fractional_weights(model[0], horizon), psi), recalled[1]])

    def with_memory() -> tuple[Array, ...]:
        items = p.fractional, jnp.moveaxis(ar, 0, -1), jnp.moveaxis(ma, 0, -1), p.memory, psi
        flat = tuple(x.reshape(-1, *x.shape[d.ndim :]) for x in items)
        long_run = each(remembered, flat).reshape(*d.shape, 3, horizon)
        return tuple(
            jnp.where(long[..., None], long_run[..., i, :], x) for i, x in enumerate((mean, psi, effect))
        )

    long = p.fractional > 0
    if maybe_long:
        mean, psi, effect = lax.cond(long.any(), with_memory, lambda: (mean, psi, effect))
    steps = np.arange(1, horizon + 1).astype(mean.dtype)
    return (
        p.level[..., None] + p.slope[..., None] * steps + mean,
        p.sigma[..., None] * psi,
        p.constant_se[..., None] * (jnp.where(d[..., None] == 0, 1, steps) + effect),
    )


@compiled
def _bounds(mean: Ahead, psi: Ahead, effect: Ahead, z: Any, uncertain: Any) -> tuple[Ahead, Ahead]:
    half = z * safe_sqrt(jnp.cumsum(psi**2, -1) + uncertain * effect**2)
    return mean - half, mean + half


@compiled
def _simulate(
    ahead: tuple[Ahead, ...], residuals: Array, key: PRNGKeyArray, paths: int, resample: bool, uncertain: bool
) -> Float[Array, "*batch path horizon"]:
    mean, psi, effect = (x[..., None, :] for x in ahead)
    shock_key, constant_key = jax.random.split(key)
    shape = (*residuals.shape[:-1], paths, mean.shape[-1])
    if resample:
        centred = residuals - jnp.nanmean(residuals, -1, keepdims=True)
        count = (~jnp.isnan(centred)).sum(-1)[..., None, None]
        drawn = jax.random.randint(shock_key, shape, 0, count)
        shocks = jnp.take_along_axis(jnp.sort(centred)[..., None, :], drawn, -1)  # NaN sorts last.
    else:
        shocks = jax.random.normal(shock_key, shape, mean.dtype)
    if uncertain:
        mean = mean + effect * jax.random.normal(constant_key, (*shape[:-1], 1), mean.dtype)
    return mean + convolved(psi, shocks)
