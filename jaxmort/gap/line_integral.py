"""Decompositions of the change in any function of the rates: the line integral, and stepwise replacement."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.checks import whole_number
from jaxmort.gap.rate_path import (
    Batch,
    Cells,
    Nodes,
    Path,
    along,
    common_batch,
    integrate,
    linear_path,
    log_path,
    node_sums,
)
from jaxmort.messages import InputError, unknown
from jaxmort.numerics.arrays import floats, refuse
from jaxmort.numerics.batching import Rows, batch_shape, over_batch
from jaxmort.numerics.display import shows_values

PATHS = {"log": log_path, "linear": linear_path}


@shows_values
class Decomposition(NamedTuple):
    """The parts of a change.

    Attributes:
        parts: each cell's contribution, arranged as `start` is.
        change: fn(end) - fn(start), to which the parts add up.
        error: an estimate of the parts' absolute errors together, and a bound on their sum's.
        zero_cells: how many cells of `start` and `end` are zero.
    """

    parts: Any
    change: Batch
    error: Batch
    zero_cells: Int[Array, "*batch"]
    status: Int[Array, "*batch"]


def line_integral(
    fn: Callable[[Any], Any],
    start: Any,
    end: Any,
    *,
    path: str = "log",
    axes: int = 1,
    tolerance: float | None = None,
) -> Decomposition:
    """Split fn(end) - fn(start) into the integral of (d fn / d m_i) dm_i for each cell i.

    Glei and Horiuchi (2007), Equation A11, with the gradient by autodiff and adaptive Gaussian quadrature.

    Args:
        fn: one number from one item's rates, written with `jax.numpy`.
        start, end: arrays, or tuples or dictionaries of arrays. Leading axes are batch, and broadcast.
        path: `"log"` is straight in the logarithms, except that a cell with a zero at either end moves
            linearly. `"linear"` is straight in the values, which may then be negative.
        axes: how many of the last axes belong to one item: 1 for age, 2 for cause and age.
        tolerance: for `error`, in fn's units: by default 1e-10, or 1e-3 in float32. Where it is not met,
            as when fn jumps on the way, the status is `STEP_LIMIT`.
    """
    if path not in PATHS:
        raise unknown("path", path, PATHS)
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise InputError(f"The tolerance must be a positive number, not {tolerance!r}.")
    of_cells, first, last, arranged = _flattened(fn, start, end, axes)
    if path == "log":
        for rates in jax.tree.leaves((start, end)):
            refuse(rates, lambda m: m < 0, 'Unless path="linear", the rates must not be negative')

    def integrand(route: Path, s: Nodes) -> tuple[Nodes, tuple[Array, ...]]:
        points, velocity = jax.vmap(along, (0, None))(route, s)
        values, gradient = jax.vmap(jax.value_and_grad(of_cells), 1, (0, 1))(points.reshape(len(points), -1))
        return values.reshape(s.shape), jax.vmap(node_sums)(gradient.reshape(points.shape) * velocity)

    @jax.jit  # A new function each time, so that no trace outlives a change in fn's globals.
    def decomposed(first: Cells, last: Cells) -> Decomposition:
        route = PATHS[path](first, last)
        integral = integrate(integrand, route, tolerance)
        return Decomposition(
            arranged(integral.sensitivity * route.step),
            integral.last - integral.first,
            integral.error,
            jnp.sum(jnp.concatenate([first, last], axis=-1) == 0, axis=-1),
            integral.status,
        )

    return decomposed(first, last)


def stepwise_replacement(fn: Callable[[Any], Any], start: Any, end: Any, *, axes: int = 1) -> Any:
    """Each cell's part of fn(end) - fn(start) when the cells are replaced one at a time, first to last.

    It is the mean of going from `start` to `end` and of coming back. The parts add up exactly and need no
    derivative, but depend on the cells' order. The arguments are those of `line_integral`.
    """
    of_cells, first, last, arranged = _flattened(fn, start, end, axes)
    position = jnp.arange(first.shape[-1])

    def of_one(first: Cells, last: Cells) -> Cells:
        def replaced(count: Array) -> Array:
            done = position < count
            values = jax.vmap(of_cells)(
                jnp.stack([jnp.where(done, last, first), jnp.where(done, first, last)])
            )
            return (values[0] - values[1]) / 2

        return jnp.diff(jax.vmap(replaced)(jnp.arange(len(position) + 1)))

    return arranged(over_batch(of_one, Rows(first), Rows(last), block=4))


def _flattened(
    fn: Callable[[Any], Any], start: Any, end: Any, axes: int
) -> tuple[Callable[[Cells], Float[Array, ""]], Cells, Cells, Callable[[Cells], Any]]:
    """`fn` of one item's cells in a row, the two ends as such rows, and the way back to their arrangement."""
    if not callable(fn):
        raise InputError(f"The first argument must be a function of the rates, not {type(fn).__name__}.")
    axes = whole_number("axes", axes, 0)
    structure, shapes, first = _in_rows(start, axes)
    other_structure, other_shapes, last = _in_rows(end, axes)
    if structure != other_structure:
        raise InputError("start and end must be arranged alike: arrays, or tuples or dictionaries of them.")
    if shapes != other_shapes:
        raise InputError(
            f"The age grids differ: one item has the shapes {shapes} at the start and {other_shapes} at the "
            "end. Regroup them to the same ages."
        )

    def arranged(cells: Cells) -> Any:
        pieces = jnp.split(cells, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
        return structure.unflatten(
            piece.reshape(cells.shape[:-1] + shape) for piece, shape in zip(pieces, shapes, strict=True)
        )

    def of_cells(cells: Cells) -> Float[Array, ""]:
        try:
            value = jnp.asarray(fn(arranged(cells)), cells.dtype)
        except jax.errors.TracerArrayConversionError as error:
            raise InputError("The function must be written with jax.numpy, not NumPy.") from error
        if value.size != 1:
            raise InputError(f"The function must give one number for one item, not the shape {value.shape}.")
        return value.reshape(())

    first, last = common_batch([first, last])
    return of_cells, first, last, arranged


def _in_rows(rates: Any, axes: int) -> tuple[Any, list[tuple[int, ...]], Cells]:
    # A list holds numbers, not several arrays.
    leaves, structure = jax.tree.flatten(rates, is_leaf=lambda node: isinstance(node, list))
    arrays = [floats(leaf) for leaf in leaves]
    if not arrays or any(array.ndim < axes or not array.size for array in arrays):
        raise InputError(
            f"Each array needs some values and at least axes={axes} axes, but the shapes are "
            f"{[array.shape for array in arrays]}."
        )
    flat = [array.reshape(*array.shape[: array.ndim - axes], -1) for array in arrays]
    batch = batch_shape(*map(Rows, flat))
    cells = jnp.concatenate([jnp.broadcast_to(row, batch + row.shape[-1:]) for row in flat], axis=-1)
    return structure, [array.shape[array.ndim - axes :] for array in arrays], cells
