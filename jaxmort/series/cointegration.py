"""Two series that may be cointegrated, by Johansen's maximum likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmort.numerics.linalg import cholesky
from jaxmort.numerics.status import Status, first_failure
from jaxmort.series.observed import links, safe_sqrt

CRITICAL = {False: 15.4943, True: 25.8721}
"""The trace test's 5% points for rank 0 of two series, without a trend in the relation and with one."""
SPARE = 4
"""The periods beyond an equation's coefficients that an estimate needs."""
_LEVELS = 3
_SETTLED = 400

Pair = Float[Array, "2 time"]
Coefficients = Float[Array, "2 regressor"]


class System(eqx.Module):
    """Δy(t) = mu + Σ Gamma(j) Δy(t - j) + alpha (beta' y(t - 1) + rho (t - 1)) + sigma e(t).

    Time and y are measured from the last period. It stands where a `Process` of two indices would.

    Attributes:
        coefficients: of 1, each lag's two changes, the two levels and time.
        errors: independent errors of the coefficients, each of one standard deviation.
        state: the regressors of the first period ahead.
        eigenvalues, trace: Johansen's, and his statistic for rank 0, with no correction for a short sample.
        short, unstable: whether too few periods, or an explosive estimate, made it a simpler system.
    """

    coefficients: Float[Array, "*item 2 regressor"]
    errors: Float[Array, "*item error 2 regressor"]
    state: Float[Array, "*item regressor"]
    level: Float[Array, "*item 2"]
    sigma: Float[Array, "*item 2"]
    residuals: Float[Array, "*item 2 time"]
    rank: Int[Array, "*item"]
    eigenvalues: Float[Array, "*item 2"]
    trace: Float[Array, "*item"]
    short: Bool[Array, "*item"]
    unstable: Bool[Array, "*item"]
    status: Int[Array, "*item"]

    def forecast(self, horizon: int) -> Float[Array, "2 horizon"]:
        """The mean, 1 to `horizon` periods ahead."""
        return self.level[:, None] + _run(self.coefficients, self.state, horizon)

    def response(self, horizon: int) -> tuple[Float[Array, "2 shock horizon"], Float[Array, "2 horizon 2"]]:
        """The effect of a shock of one standard deviation to each series, and a root of the covariance that
        the coefficients' errors give the mean, to first order."""
        shocks = jnp.diag(self.sigma)
        after = jax.vmap(lambda shock: _next(jnp.zeros_like(self.state), shock))(shocks)
        later = jax.vmap(lambda state: _run(self.coefficients, state, horizon), out_axes=1)(after)
        moved = jax.vmap(
            lambda error: jax.jvp(lambda c: _run(c, self.state, horizon), (self.coefficients,), (error,))[1]
        )(self.errors)
        roots = jax.vmap(cholesky, out_axes=1)(jnp.einsum("eih,ejh->hij", moved, moved))
        return jnp.concatenate([shocks[..., None], later[..., :-1]], axis=-1), roots

    def short_memory(self) -> "System":
        """Itself, since it has no long memory."""
        return self

    def pace(self) -> Float[Array, " 2"]:
        """The change in a period to which the forecast settles."""
        return jnp.diff(self.forecast(_SETTLED))[:, -1]


def johansen(series: Pair, *, rank: int | None = None, lags: int = 1, trend: bool = True) -> System:
    """Fit a pair whose last period is known; NaN marks the others that are not.

    Only periods whose `lags` + 1 predecessors are known enter. With no `rank`, it is 1 if the trace test
    rejects 0 at 5%, after Reinsel and Ahn's correction for a short sample. An explosive estimate gives way to
    rank 0, and that to two random walks with drift, as does a window that is too short.
    """
    dtype, times = series.dtype, series.shape[1]
    level, known = series[:, -1], ~jnp.isnan(series).any(axis=0, keepdims=True)
    linked, before, after, gap = links(jnp.where(known, series - jnp.nan_to_num(level)[:, None], jnp.nan))
    changes, single = (after - before) / gap, linked[:1] & (gap[:1] == 1)

    def lagged(values: Array, lag: int) -> Array:
        return jnp.pad(values, ((0, 0), (lag, 0)))[:, :times]

    used = jnp.stack([lagged(single, lag) for lag in range(lags + 1)]).all(axis=0)
    time = trend * np.arange(-times, 0).astype(dtype)[None]
    rows = [jnp.ones_like(time), *(lagged(changes, lag + 1) for lag in range(lags)), before, time]
    design, y, count = jnp.where(used, jnp.concatenate(rows), 0), jnp.where(used, changes, 0), used.sum()
    size, n = len(design), count.astype(dtype)

    # With orthonormal regressors, reduced-rank regression is a singular value decomposition.
    whiten = _whitening(design @ design.T)
    full = y @ (whiten @ design).T
    free, tied = full[:, :-_LEVELS], full[:, -_LEVELS:]
    scaled = _whitening(y @ y.T - free @ free.T) @ tied
    eigenvalues, left = _eigen(scaled @ scaled.T)
    relation = _unit(left @ scaled)
    trace = -n * jnp.log(jnp.maximum(1 - eigenvalues, jnp.finfo(dtype).eps)).sum()
    found = trace * (n - 2 * (lags + 1)) > CRITICAL[trend] * n if rank is None else jnp.array(rank == 1)

    def restricted(levels: Array) -> Coefficients:
        return jnp.concatenate([free, levels], axis=1) @ whiten

    one, none = restricted(jnp.outer(tied @ relation, relation)), restricted(0 * tied)
    short = count < size - (not trend) + SPARE
    stable = jax.vmap(_is_stable)(jnp.stack([one, none]))
    related = found & ~short & stable[0]
    walks = short | ~(related | stable[1])

    span = jnp.maximum(jnp.sum(gap[0], where=linked[0]), 1)
    drift, first = jnp.sum(after - before, axis=1) / span, np.eye(size, dtype=dtype)[:1]
    coefficients = jnp.where(walks, drift[:, None] * first, jnp.where(related, one, none))
    seen = jnp.where(walks, linked, used)
    residuals = jnp.where(walks, (changes - drift[:, None]) * jnp.sqrt(gap), y - coefficients @ design)
    residuals = jnp.where(seen, residuals, 0)
    spent = jnp.where(walks, 1, size - _LEVELS + related.astype(int) * (1 + trend))
    covariance = residuals @ residuals.T / jnp.maximum(seen[0].sum() - spent, 1).astype(dtype)

    # An error is a change in the orthonormal coefficients that keeps the rank.
    root, units = cholesky(covariance), np.eye(2 * size, dtype=dtype).reshape(-1, 2, size)
    pull, loose = _unit(_whitening(covariance) @ tied @ relation), units[..., -_LEVELS:]
    barred = _without(pull) @ loose @ _without(relation)
    errors = jnp.concatenate([units[..., :-_LEVELS], jnp.where(related, loose - barred, 0)], axis=-1) @ whiten
    errors = root @ jnp.where(walks, units * first[None] / jnp.sqrt(span), errors)

    # Across a gap before the last period, each change is taken as the mean one.
    ends = jax.lax.cummin(jnp.where(linked[0], np.arange(times), times - 1), reverse=True)
    latest = changes[:, ends[::-1][:lags]].T.ravel()
    state = jnp.concatenate([jnp.ones(1, dtype), latest, jnp.zeros(_LEVELS, dtype)])
    status = first_failure(
        (~known[0, -1] | (linked[0].sum() < 2), Status.NO_DATA),
        (~jnp.isfinite(coefficients).all() | ~jnp.isfinite(errors).all(), Status.NOT_FINITE),
    )
    return System(
        coefficients,
        errors,
        state,
        level,
        safe_sqrt(jnp.diag(covariance)),
        jnp.where(seen, residuals, jnp.nan),
        related.astype(jnp.int32),
        eigenvalues,
        trace,
        short,
        ~short & (walks | (found & ~related)),
        status,
    )


def _next(state: Float[Array, " regressor"], change: Float[Array, " 2"]) -> Float[Array, " regressor"]:
    changes = jnp.concatenate([change, state[1:-_LEVELS]])[:-2]
    return jnp.concatenate([state[:1], changes, state[-_LEVELS:-1] + change, state[-1:] + state[:1]])


def _run(coefficients: Coefficients, state: Float[Array, " regressor"], steps: int) -> Pair:
    def step(state: Array, _: None) -> tuple[Array, Array]:
        state = _next(state, coefficients @ state)
        return state, state[-_LEVELS:-1]

    return jax.lax.scan(step, state, length=steps)[1].T


def _is_stable(coefficients: Coefficients) -> Bool[Array, ""]:
    """Whether no root lies beyond the unit circle: a shock's effect is still moderate 2^14 periods later."""
    coefficients = jax.lax.stop_gradient(coefficients)
    units = jnp.eye(coefficients.shape[1], dtype=coefficients.dtype)
    transition = jax.vmap(lambda state: _next(state, coefficients @ state))(units)[1:-1, 1:-1]
    # An overflow gives NaN, which a batched maximum can pass over.
    return (jnp.abs(jax.lax.fori_loop(0, 14, lambda _, power: power @ power, transition)) < 1e3).all()


def _whitening(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the Cholesky factor, with a row of 0 for a variable that the earlier ones determine."""
    scale = jax.lax.rsqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
    table = jnp.concatenate([gram * jnp.outer(scale, scale), jnp.diag(scale)])
    return cholesky(table, 100 * float(jnp.finfo(gram.dtype).eps) ** 0.8)[len(gram) :].T


def _eigen(matrix: Float[Array, "2 2"]) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """A symmetric matrix's eigenvalues, the larger first, and a vector of that one."""
    half, cross = (matrix[0, 0] - matrix[1, 1]) / 2, matrix[0, 1]
    radius = safe_sqrt(half**2 + cross**2)
    vector = jnp.where(half > 0, jnp.stack([half + radius, cross]), jnp.stack([cross, radius - half]))
    return jnp.trace(matrix) / 2 + jnp.stack([radius, -radius]), vector


def _unit(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    return vector * jax.lax.rsqrt(jnp.where(vector @ vector > 0, vector @ vector, 1))


def _without(unit: Float[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.eye(len(unit), dtype=unit.dtype) - jnp.outer(unit, unit)
