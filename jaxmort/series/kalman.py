"""The exact Gaussian likelihood of an ARIMA model and its gradient, by the Kalman filter.

The batch is the last axis here, where the vector lanes are. The state is Harvey's (1989, section 3.4) for
the whole polynomial, differences included, so a missing value is just a step with no update. A series that
is differenced is measured from its first value, and then its state starts with the ARMA part's stationary
covariance. One regressor is filtered beside the series and estimated by generalised least squares: 1 for a
mean, and time for a drift. With two differences it is time too, as the unknown first slope, which is
integrated out (de Jong 1991). So no large number has to stand in for a diffuse prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.numerics.arrays import inner
from jaxmort.series.polynomials import MAX_ORDER, STATES, from_partials, integrated, padded

Lanes = Float[Array, " lane"]
Angles = Float[Array, "10 lane"]


class Sample(NamedTuple):
    """Series that start at time 0, less `offset` times the regressor. `size` counts the innovations."""

    values: Float[Array, "time lane"]
    length: Int[Array, " lane"]
    size: Lanes
    differences: Int[Array, " lane"]
    offset: Lanes


class System(NamedTuple):
    """The transition's first column, the covariance of the state's shock, and that of the first state."""

    transition: Float[Array, "7 lane"]
    shock: Float[Array, "7 7 lane"]
    start: Float[Array, "7 7 lane"]


class Filter(NamedTuple):
    """The predicted state of the series and of the regressor, its covariance, and running sums.

    `sums` are those of the two standardised errors' products (yy, xy, xx), and the log determinant.
    """

    state: Float[Array, "7 2 lane"]
    covariance: Float[Array, "7 7 lane"]
    sums: Float[Array, "4 lane"]


def polynomials(angles: Angles) -> tuple[Float[Array, "6 2 lane"], Float[Array, "11 lane"]]:
    """The AR and MA polynomials, and the autocovariances of the AR part alone.

    The partial autocorrelations are the sines of the angles, AR first. Each angle then carries about the same
    information wherever it is, and an MA root on the unit circle, a common estimate, is a finite point.
    """
    partials = jnp.sin(angles).reshape(2, MAX_ORDER, -1).swapaxes(0, 1)
    both, covariances = from_partials(partials, 2 * MAX_ORDER)
    return both, covariances[:, 0]


def system(angles: Angles, differences: Int[Array, " lane"]) -> tuple[System, Float[Array, "6 2 lane"]]:
    """The state-space form, and the two polynomials."""
    both, pure = polynomials(angles)
    ar, ma = both[:, 0], both[:, 1]
    k, i, j = np.ogrid[: MAX_ORDER + 1, : MAX_ORDER + 1, : 2 * MAX_ORDER + 1]
    moving = _bilinear(abs(i - j[..., : MAX_ORDER + 1]) == k, ma, ma)
    covariances = _bilinear(((j == k + i) * 1.0 + (j == abs(k - i))) / 2, moving, pure)
    column = _bilinear(i + j[..., : MAX_ORDER + 1] == k, ar, covariances)
    # The stationary covariance P solves P = shift(P) + D, where D needs only P's first column.
    phi, rest, ma = padded(-ar[1:], 0, 2), padded(column[1:], 0, 2), padded(ma, 0, 1)
    shock = ma[:, None] * ma
    change = shock + phi[:, None] * (rest + column[0] * phi) + rest[:, None] * phi
    diagonals = sum(np.kron(np.eye(STATES, k=s), np.eye(STATES, k=s)) for s in range(STATES))
    start = jnp.asarray(diagonals, angles.dtype) @ change.reshape(STATES**2, -1)
    return System(-integrated(ar, differences)[1:], shock, start.reshape(change.shape)), both


def begin(model: System) -> Filter:
    """The filter before the first value."""
    lanes, dtype = model.start.shape[-1], model.start.dtype
    return Filter(jnp.zeros((STATES, 2, lanes), dtype), model.start, jnp.zeros((4, lanes), dtype))


def observation(sample: Sample, time: Array) -> Float[Array, "2 lane"]:
    """The series and the regressor at one time."""
    regressor = jnp.where(sample.differences == 0, 1, time + 1).astype(sample.values.dtype)
    return jnp.stack([lax.dynamic_index_in_dim(sample.values, time, keepdims=False), regressor])


def errors(observed: Float[Array, "2 lane"], predicted: Float[Array, "2 lane"]) -> tuple[Array, Array]:
    """Whether there is a value, and the prediction errors of series and regressor (else 0)."""
    seen = ~jnp.isnan(observed[0])
    return seen, jnp.where(seen, observed - predicted, 0)


def update(model: System, now: Filter, seen: Bool[Array, " lane"], error: Float[Array, "2 lane"]) -> Filter:
    """The filter one step later."""
    variance, column = now.covariance[0, 0], padded(now.covariance[0], -1, 1)
    precision = 1 / variance
    gain = column + variance * model.transition
    weighted = error * precision
    state = padded(now.state, -1, 1) + model.transition[:, None] * now.state[0] + gain[:, None] * weighted
    shifted = jnp.pad(now.covariance[1:, 1:], ((0, 1), (0, 1), (0, 0)))
    unlearnt = jnp.where(seen, 0, precision) * gain
    covariance = shifted + model.shock - (precision * column)[:, None] * column + unlearnt[:, None] * gain
    terms = [error[0] * weighted[0], error[0] * weighted[1], error[1] * weighted[1]]
    return Filter(state, covariance, now.sums + jnp.stack([*terms, jnp.log(jnp.where(seen, variance, 1))]))


def concentrated(sums: Float[Array, "4 lane"], sample: Sample, constant: Array) -> tuple[Lanes, Lanes]:
    """The negative log-likelihood, up to a constant, at the best variance; and the regressor's estimate."""
    yy, xy, xx, log_determinant = sums
    diffuse = sample.differences == 2
    coefficient = jnp.where(constant | diffuse, xy / xx, -sample.offset)
    squares = yy - coefficient * (2 * xy - coefficient * xx)
    loss = sample.size * jnp.log(squares) + log_determinant + jnp.where(diffuse, jnp.log(xx), 0)
    return loss / 2, coefficient


def loss_and_gradient(angles: Angles, sample: Sample, constant: Array) -> tuple[Lanes, Angles, Array]:
    """The concentrated loss, its gradient, and the two polynomials.

    The backward pass is written out: autodiff cannot reverse a loop that stops at the longest series, and
    would keep several times as much as the first column and the prediction that are needed.
    """
    model, to_angles, both = jax.vjp(lambda x: system(x, sample.differences), angles, has_aux=True)
    steps = sample.length.max()

    # Both loops carry the next step's inputs: XLA does not vectorise arithmetic that it fuses with a look-up.
    def forward(time: Array, carry: tuple[Filter, Array, Array]) -> tuple[Filter, Array, Array]:
        now, observed, kept = carry
        row = jnp.concatenate([observed, now.state[0], now.covariance[0]])
        later = update(model, now, *errors(observed, now.state[0]))
        return later, observation(sample, time + 1), lax.dynamic_update_index_in_dim(kept, row, time, 0)

    empty = jnp.zeros((len(sample.values), 4 + STATES, angles.shape[-1]), angles.dtype)
    end, _, kept = lax.fori_loop(0, steps, forward, (begin(model), observation(sample, 0 * steps), empty))
    loss, to_sums, _ = jax.vjp(lambda sums: concentrated(sums, sample, constant), end.sums, has_aux=True)
    yy, xy, xx, _ = to_sums(jnp.ones_like(loss))[0]
    phi = model.transition

    def backward(done: Array, carry: tuple[Array, Array, System]) -> tuple[Array, Array, System]:
        """Each name stands for the loss's derivative in that quantity, unless it is read from `kept`."""
        row, state, (transition, shock, covariance) = carry
        predicted, variance, column = row[2:4], row[4], padded(row[5:], 0, 1)
        seen, error = errors(row[:2], predicted)
        precision = 1 / variance
        weighted = error * precision
        direct = jnp.stack([2 * yy * weighted[0] + xy * weighted[1], xy * weighted[0] + 2 * xx * weighted[1]])
        # With a value the covariance loses c c'/F; without one it gains c phi' + phi c' + F phi phi'.
        along = jnp.where(seen, -precision * column, phi)
        pulled = inner(covariance, along[:, None])
        carried = inner(state, along[:, None])
        first = pulled + (state[:, 0] * weighted[0] + state[:, 1] * weighted[1]) / 2
        corner = inner(pulled, along) + inner(carried - direct / 2, weighted) + seen * precision / 2
        filled = predicted + error
        transition += state[:, 0] * filled[0] + state[:, 1] * filled[1]
        transition += jnp.where(seen, 0, 2 * (inner(covariance, column[:, None]) + variance * pulled))
        edge = jnp.concatenate([corner[None], first[:-1]])
        body = jnp.concatenate([edge[1:, None], covariance[:-1, :-1]], 1)
        state = jnp.concatenate([(carried - direct)[None], state[:-1]])
        return (
            kept[steps - 2 - done],
            state,
            System(transition, shock + covariance, jnp.concatenate([edge[None], body])),
        )

    zeros = jax.tree.map(jnp.zeros_like, (end.state, model))
    _, _, derivatives = lax.fori_loop(0, steps, backward, (kept[steps - 1], *zeros))
    return loss, to_angles(derivatives)[0], both


def filtered(model: System, sample: Sample) -> tuple[Filter, Float[Array, "time 2 lane"]]:
    """The filter after each series' last value, and the errors over their standard deviation."""

    def step(now: Filter, time: Array) -> tuple[Filter, Array]:
        seen, error = errors(observation(sample, time), now.state[0])
        later = update(model, now, seen, error)
        later = jax.tree.map(lambda new, old: jnp.where(time < sample.length, new, old), later, now)
        return later, error * lax.rsqrt(now.covariance[0, 0])

    return lax.scan(step, begin(model), jnp.arange(len(sample.values)))


def _bilinear(table: np.ndarray, left: Array, right: Array) -> Array:
    """Σ_ij table[k, i, j] left_i right_j, as one matrix product, whose transpose is no scatter."""
    matrix = jnp.asarray(table.reshape(len(table), -1), left.dtype)
    return matrix @ (left[:, None] * right).reshape(matrix.shape[1], -1)
