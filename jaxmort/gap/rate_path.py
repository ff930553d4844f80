"""The path between two sets of rates, and adaptive quadrature of a gradient along it."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.messages import InputError
from jaxmort.numerics.batching import batch_shape, rows
from jaxmort.numerics.kronrod import lobatto_kronrod
from jaxmort.numerics.status import Status, first_failure
from jaxmort.runtime.blocks import in_blocks
from jaxmort.runtime.private import bounded_while_loop

Cells = Float[Array, "*batch cell"]
Batch = Float[Array, "*batch"]
Items = Float[Array, " item"]
Nodes = Float[Array, "node item"]
Integrand = Callable[["Path", Nodes], tuple[Nodes, tuple[Float[Array, "cell item"], ...]]]
"""From paths by cell and item, and s: the function, and for each cell the `node_sums` of its gradient times
the velocity. Items come last, in the vector lanes."""

_GAUSS_POINTS = 7
_MOST_PANELS = 256
# Enough items for XLA to vectorise, and few enough that one hard item holds up little else.
_CPU_BLOCK = 32


class Path(NamedTuple):
    """At s from 0 to 1, a cell is origin + s step scale, or the exponential of that where it is curved."""

    origin: Cells
    step: Cells
    scale: Cells
    curved: Bool[Array, "*batch cell"]


class Integral(NamedTuple):
    """A function along a path. `sensitivity * path.step` are the cells' parts of `last - first`."""

    sensitivity: Cells
    first: Batch
    last: Batch
    error: Batch
    status: Int[Array, "*batch"]


def common_batch(arrays: Sequence[Any]) -> list[Cells]:
    """Sets of rates as floats of one shape and dtype, or an error if their ages or batches differ."""
    given = [rows(array) for array in arrays]
    sizes = list(dict.fromkeys(one.values.shape[-1] for one in given))
    if len(sizes) > 1:
        raise InputError(
            f"The age grids differ: the rates have {' and '.join(map(str, sizes))} cells. "
            "Regroup them to the same ages."
        )
    shape, dtype = (*batch_shape(*given), *sizes), jnp.result_type(*(one.values for one in given))
    if 0 in shape:
        raise InputError(f"The batch is empty: its shape is {shape[:-1]}.")
    return [jnp.broadcast_to(one.values.astype(dtype), shape) for one in given]


def log_path(start: Cells, end: Cells) -> Path:
    """Straight in log rates (Glei and Horiuchi's Equation A13), but in the rate where an end is zero.

    The step of such a cell is its change over the mean of its two ends: 2, -2, or 0 if both are zero.
    """
    curved = (start != 0) & (end != 0)
    first, last = (jnp.log(jnp.where(curved, rates, 1)) for rates in (start, end))
    return Path(
        jnp.where(curved, first, start),
        jnp.where(curved, last - first, 2 * jnp.sign(end - start)),
        jnp.where(curved, 1, jnp.abs(start + end) / 2),
        curved,
    )


def linear_path(start: Cells, end: Cells) -> Path:
    """Straight in the values themselves."""
    return Path(start, jnp.ones_like(start), end - start, jnp.zeros(start.shape, bool))


def along(cell: Path, s: Nodes, exp: Callable[[Nodes], Nodes] = jnp.exp) -> tuple[Nodes, Nodes]:
    """One cell of each item's path at s, and its velocity per unit of step and scale."""
    moved, curved = cell.origin[None] + s * (cell.step * cell.scale)[None], cell.curved[None]
    curve = exp(jnp.where(curved, moved, 0))
    return jnp.where(curved, curve, moved), curve


def node_sums(values: Nodes) -> tuple[Items, Items]:
    """Kronrod's rule, and its difference from Gauss-Lobatto's. Written out, so that XLA fuses the sums."""
    _, fine, coarse = lobatto_kronrod(_GAUSS_POINTS)
    rules = [[float(w) * values[i] for i, w in enumerate(weights)] for weights in (fine, fine - coarse)]
    return reduce(jnp.add, rules[0]), reduce(jnp.add, rules[1])


def integrate(integrand: Integrand, path: Path, tolerance: float | None = None) -> Integral:
    """Integrate the gradient along each path, halving a panel until it passes two checks.

    The parts must add up to the function's change over the panel, so nothing can fall between the nodes.
    Gauss-Lobatto's 7 nodes and Kronrod's 13 must agree cell by cell, so errors cannot hide by cancelling.
    The panels' tolerances add up to at most `tolerance`, plus what rounding needs at the function's size.
    """
    *batch, cells = path.origin.shape
    allowed = tolerance or (1e-10 if path.origin.dtype == jnp.float64 else 1e-3)
    items = jax.tree.map(lambda x: x.reshape(-1, cells), path)
    results = in_blocks(lambda block: _integrate_block(integrand, block, allowed), items, _CPU_BLOCK)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), results)


def _integrate_block(integrand: Integrand, path: Path, tolerance: float) -> Integral:
    path, precision = jax.tree.map(jnp.transpose, path), jnp.finfo(path.origin.dtype)
    powers = jnp.asarray(0.5 ** np.arange(precision.nmant - 3), precision.dtype)[:, None]

    def try_panel(state: tuple[Items, Items, Integral]) -> tuple[Items, Items, Integral]:
        left, width, so_far = state
        sensitivity, first, last, error, rounding = _panel(integrand, path, left, width)
        passed = error <= tolerance * (width + 1 / _MOST_PANELS) / 2 + rounding
        broken = ~jnp.isfinite(error)
        keep = (left < 1) & (passed | broken | (width <= powers[-1, 0]))
        status = first_failure((broken, Status.NOT_FINITE), (~passed, Status.STEP_LIMIT))
        so_far = Integral(
            so_far.sensitivity + jnp.where(keep[None], sensitivity, 0),
            jnp.where(left == 0, first, so_far.first),
            jnp.where(keep, last, so_far.last),
            so_far.error + jnp.where(keep, error, 0),
            jnp.where(keep, jnp.maximum(so_far.status, status), so_far.status),
        )
        left = jnp.where(keep, jnp.where(broken, 1, left + width), left)
        # The largest power of two that divides `left` gives the panels of recursive halving, which are the
        # same from either end.
        widest = jnp.max(jnp.where(jnp.floor(left[None] / powers) * powers == left[None], powers, 0), axis=0)
        return left, jnp.where(left < 1, jnp.where(keep, widest, width / 2), 0), so_far

    zero = jnp.zeros_like(path.origin[0])
    nothing = Integral(jnp.zeros_like(path.origin), zero, zero, zero, zero.astype(jnp.int32))
    reached, _, result = bounded_while_loop(
        lambda state: (state[0] < 1).any(), try_panel, (zero, zero + 1, nothing), _MOST_PANELS
    )
    lost = (reached < 1) | (result.status == Status.NOT_FINITE.value)
    return Integral(
        jnp.where(lost[:, None], jnp.nan, result.sensitivity.T),
        result.first,
        jnp.where(lost, jnp.nan, result.last),
        jnp.where(lost, jnp.nan, result.error),
        jnp.where(reached < 1, Status.STEP_LIMIT.value, result.status),
    )


def _panel(integrand: Integrand, path: Path, left: Items, width: Items) -> tuple[Array, ...]:
    """A panel's sensitivities, the function at its two ends, its error, and the rounding to expect."""
    # Measured from the panel's start, nodes keep their digits where a huge rate falls to zero near s = 1.
    s = jnp.asarray(lobatto_kronrod(_GAUSS_POINTS)[0], left.dtype)[:, None] * width[None]
    change = path.step * path.scale
    origin = jnp.where(
        left[None] > 0.5,
        (path.origin + change) - (1 - left[None]) * change,
        path.origin + left[None] * change,
    )
    values, sums = integrand(path._replace(origin=origin), s)
    sensitivity, difference = (total * path.scale * width[None] for total in sums)
    parts, doubt = sensitivity * path.step, jnp.abs(difference)
    # With degrees 11 and 19, the finer rule's relative error is below the other's to the power 1.5.
    doubt *= jnp.sqrt(doubt / jnp.where(doubt > 0, doubt + jnp.abs(sensitivity), 1))
    error = jnp.maximum(
        jnp.sum(doubt * jnp.maximum(jnp.abs(path.step), 1), axis=0),
        jnp.abs(values[-1] - values[0] - parts.sum(axis=0)),
    )
    rounding = 64 * jnp.finfo(s.dtype).eps * (jnp.abs(values).max(axis=0) + jnp.abs(parts).sum(axis=0))
    return sensitivity, values[0], values[-1], *lax.stop_gradient((error, rounding))
