"""Maximising ARIMA likelihoods, for a given order or along Hyndman and Khandakar's (2008) stepwise search.

Orders are run-time masks, so one program serves them all. A fixed number of lanes evaluate their
likelihoods together, but each is at its own step of its own model, and takes the next series from a
queue as soon as it has finished one. A hard series therefore holds up no other. On a GPU every series
has a lane of its own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.numerics.descent import MAX_EVALUATIONS, Descent, descend, start_descent
from jaxmort.numerics.minimise import at_minimum
from jaxmort.runtime.plan import on_gpu
from jaxmort.series.kalman import Angles, Sample, concentrated, filtered, loss_and_gradient, system
from jaxmort.series.polynomials import MAX_ORDER, ROOT_MARGIN, to_partials
from jaxmort.series.process import criteria

LANES = 32
_EDGE = math.asin((1 - 1e-6) / ROOT_MARGIN)
# Rows are p, q and the constant. The search opens with these models, then tries the best one's neighbours.
_OPENING = np.array([[2, 0, 1, 0, 0], [2, 0, 0, 1, 0], [1, 1, 1, 1, 0]], np.int32)
_MOVES = np.array(
    [[-1, 0, 1, 0, -1, -1, 1, 1, 0, 0], [0, -1, 0, 1, -1, 1, -1, 1, 0, 0], [0] * 8 + [-1, 1]], np.int32
)
# A given order with MA terms may have several maxima, so it starts from each of these columns of angles.
_STARTS = np.zeros((2 * MAX_ORDER, 5))
_STARTS[[0, 1, MAX_ORDER, MAX_ORDER + 1]] = [
    [0, 1.0, -1.0, 1.0, 0],
    [0, 0.0, 0.0, -0.8, -0.8],
    [0, 0.8, -0.8, 0.8, 0],
    [0, 0.0, 0.0, -0.6, -0.6],
]


class Task(NamedTuple):
    """What to fit: `model` (p, q, constant) itself, or with `stepwise` the best that does not exceed it."""

    model: Int[Array, "3 lane"]
    stepwise: Bool[Array, " lane"]
    corrected: Bool[Array, " lane"]


class Choice(NamedTuple):
    """A fitted model and its information criterion."""

    model: Int[Array, "3 lane"]
    angles: Angles
    score: Float[Array, " lane"]
    converged: Bool[Array, " lane"]


class _Lanes(NamedTuple):
    item: Int[Array, " lane"]
    fits: Int[Array, " lane"]
    tried: Bool[Array, "72 lane"]
    model: Int[Array, "3 lane"]
    descent: Descent
    polynomials: Float[Array, "6 2 lane"]
    best: Choice


def free_angles(model: Int[Array, "3 *lane"]) -> Bool[Array, "10 *lane"]:
    """Which of the AR and MA angles a model has."""
    index = jnp.arange(2 * MAX_ORDER).reshape(-1, *[1] * (model.ndim - 1))
    return index % MAX_ORDER < jnp.where(index < MAX_ORDER, model[0], model[1])


def search(sample: Sample, task: Task, used: Int[Array, ""]) -> Choice:
    """The best fit to each of the first `used` series."""
    size, dtype = len(sample.size), sample.values.dtype
    width = size if on_gpu() else min(LANES, size)

    def take(tree: Any, item: Array) -> Any:
        return jax.tree.map(lambda x: jnp.take(x, item, -1, mode="clip"), tree)

    def nothing(lanes: int) -> Choice:
        angles, score = jnp.zeros((2 * MAX_ORDER, lanes), dtype), jnp.full(lanes, jnp.inf, dtype)
        return Choice(jnp.zeros((3, lanes), jnp.int32), angles, score, jnp.zeros(lanes, bool))

    def step(carry: tuple[_Lanes, Array, Choice]) -> tuple[_Lanes, Array, Choice]:
        lanes, taken, results = carry
        own, goal = take((sample, task), lanes.item)
        lanes, ended = _evaluate(lanes, own._replace(length=own.length * (lanes.item < used)), goal)
        results = jax.tree.map(
            lambda x, new: x.at[..., lanes.item].set(new, mode="drop"), results, lanes.best
        )
        model, angles, more = _next_fit(lanes, goal)
        finished = ended & ~more & (lanes.item < used)
        item = jnp.where(finished, taken + jnp.cumsum(finished, dtype=jnp.int32) - 1, lanes.item)
        going = lanes._replace(model=model, descent=start_descent(angles, own.size))
        lanes = _where(finished, fresh(item), _where(ended & more, going, lanes))
        return lanes, taken + finished.sum(dtype=jnp.int32), results

    def fresh(item: Array) -> _Lanes:
        count, goal = take((sample.size, task), item)
        model = jnp.where(goal.stepwise, jnp.minimum(_OPENING[:, :1], goal.model), goal.model)
        best, tried = nothing(width), jnp.zeros((2 * (MAX_ORDER + 1) ** 2, width), bool)
        polynomials = jnp.zeros((MAX_ORDER + 1, 2, width), dtype)
        return _Lanes(item, 0 * item, tried, model, start_descent(best.angles, count), polynomials, best)

    start = fresh(jnp.arange(width, dtype=jnp.int32)), jnp.int32(width), nothing(size)
    return lax.while_loop(lambda carry: (carry[0].item < used).any(), step, start)[2]


def following(choice: Choice, sample: Sample, task: Task) -> Choice:
    """The choice, with angles whose derivative in the values is the maximum's. The order stays as it is."""
    at_edge = _is_held(choice.model, task) & (jnp.abs(choice.angles) > _EDGE - 1e-12)
    free = free_angles(choice.model) & ~at_edge & jnp.isfinite(choice.score)
    # A series with no likelihood, such as a constant, must pass on no NaN.
    sample = sample._replace(values=jnp.where(free.any(0), sample.values, lax.stop_gradient(sample.values)))
    return choice._replace(angles=at_minimum(_gradient, choice.angles, free, (sample, choice.model[2] > 0)))


def _gradient(angles: Angles, data: tuple[Sample, Bool[Array, " lane"]]) -> Angles:
    """That of `loss_and_gradient`, in a form that can be differentiated again."""

    def loss(angles: Angles) -> Float[Array, ""]:
        end, _ = filtered(system(angles, data[0].differences)[0], data[0])
        return concentrated(end.sums, *data)[0].sum()

    return jax.grad(loss)(angles)


def _evaluate(lanes: _Lanes, sample: Sample, task: Task) -> tuple[_Lanes, Bool[Array, " lane"]]:
    """One step of every lane's descent. Those that end with it are scored."""
    trial = lanes.descent.point + lanes.descent.step
    loss, gradient, polynomials = loss_and_gradient(trial, sample, lanes.model[2] > 0)
    descent, accepted = descend(lanes.descent, loss, jnp.where(free_angles(lanes.model), gradient, 0))
    descent = descent._replace(step=_held(descent.point + descent.step, lanes.model, task) - descent.point)
    polynomials = jnp.where(accepted, polynomials, lanes.polynomials)
    aic, aicc, _ = criteria(-descent.loss, sample.size, lanes.model.sum(0))
    score = jnp.where(task.corrected, aicc, aic)
    # A model far behind the best needs no last digits.
    hopeless = task.stepwise & accepted & (descent.promise < 1e-4 * (score - lanes.best.score))
    hopeless |= descent.converged() & (score > lanes.best.score - 1e-9)
    ended = descent.settled() | hopeless | (descent.evaluations >= MAX_EVALUATIONS)
    allowed = ~task.stepwise | (jnp.abs(to_partials(polynomials, ROOT_MARGIN)) < 1).all((0, 1))
    choice = Choice(lanes.model, descent.point, score, descent.converged())
    best = _where(ended & allowed & ~hopeless & (score < lanes.best.score), choice, lanes.best)
    tried = lanes.tried | (np.arange(len(lanes.tried))[:, None] == _code(lanes.model))
    return _Lanes(lanes.item, lanes.fits + ended, tried, lanes.model, descent, polynomials, best), ended


def _next_fit(lanes: _Lanes, task: Task) -> tuple[Int[Array, "3 lane"], Angles, Bool[Array, " lane"]]:
    """The model to fit next, where to start it, and whether there is one."""
    limit = task.model[:, None]
    models = jnp.concatenate(
        [jnp.minimum(_OPENING[..., None], limit), lanes.best.model[:, None] + _MOVES[..., None]], 1
    )
    untried = ~jnp.take_along_axis(lanes.tried, _code(models), 0, mode="clip")
    wanted = ((models >= 0) & (models <= limit)).all(0) & untried
    model = jnp.take_along_axis(models, wanted.argmax(0)[None, None], 1)[:, 0]
    model = jnp.where(task.stepwise, model, task.model)
    restart = jnp.take(jnp.asarray(_STARTS, lanes.best.angles.dtype), lanes.fits, 1, mode="clip")
    angles = jnp.where(task.stepwise, lanes.best.angles, restart) * free_angles(model)
    again = (task.model[1] > 0) & (lanes.fits < _STARTS.shape[1])
    return model, _held(angles, model, task), jnp.where(task.stepwise, wanted.any(0), again)


def _held(angles: Angles, model: Int[Array, "3 lane"], task: Task) -> Angles:
    """In a search, AR(1) stops at the margin. Passing over it could leave only white noise for a trend."""
    return jnp.where(_is_held(model, task), angles.clip(-_EDGE, _EDGE), angles)


def _is_held(model: Int[Array, "3 lane"], task: Task) -> Bool[Array, " lane"]:
    return task.stepwise & (model[0] == 1) & (model[1] == 0)


def _code(model: Array) -> Array:
    return (model[0] * (MAX_ORDER + 1) + model[1]) * 2 + model[2]


def _where(condition: Bool[Array, " lane"], this: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, other)
