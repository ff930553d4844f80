"""A function of one row, on rows that form a grid: what depends on few of its axes is computed once for each.

Nested `vmap` would share the same work, but leave only the innermost axis to the vector lanes. Here the
function's operations are sorted by the axes that they depend on, and each group runs on one flat batch.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxmort.runtime import jaxprs

Axes = frozenset[int]
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class Grid(NamedTuple):
    """Rows that cross factors of these `sizes`, the last varying fastest, and the factor of each input."""

    sizes: tuple[int, ...]
    factors: tuple[int, ...]


class Tile(NamedTuple):
    """Rows that fill a `shape` in C order. Each input varies only along its own `axes`."""

    shape: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]

    @property
    def period(self) -> int:
        """A tile may start at any multiple of this."""
        return math.prod(self.shape[1:])

    def size(self, axes: Axes) -> int:
        """How many different values there are of something that depends on these axes."""
        return math.prod(self.shape[axis] for axis in axes)


def tile_for(traced: ClosedJaxpr, grid: Grid, rows: int) -> Tile | None:
    """One of about so many rows, if it saves a fifth of the work.

    It holds the last factors whole, a divisor of the next, and a run of the combinations of all before.
    """
    shape, axes = [1], {}
    for factor, size in reversed(list(enumerate(grid.sizes))):
        part = next(n for n in range(min(rows // math.prod(shape), size), 0, -1) if size % n == 0)
        shape.insert(1, part)
        axes[factor] = (1 - len(shape),) if part == size else (0, 1 - len(shape))
        if part < size:
            break
    shape[0] = rows // math.prod(shape)
    own = tuple(tuple(axis % len(shape) for axis in axes.get(factor, (0,))) for factor in grid.factors)
    tile = Tile(tuple(shape), own)
    return tile if not traced.effects and Sorted(traced, tile).share_left() < 0.8 else None


class _Value(NamedTuple):
    """A variable of a function that has been written out without its calls."""

    number: int
    axes: Axes


class _Operation(NamedTuple):
    alone: Jaxpr
    inputs: list[_Value]
    outputs: list[_Value]
    axes: Axes


class Sorted:
    """A traced function's operations, by the axes of a tile that they depend on."""

    def __init__(self, traced: ClosedJaxpr, tile: Tile) -> None:
        self._tile, self._constants, self._count = tile, dict[_Value, Any](), 0
        self._inputs = [self._new(frozenset(axes)) for axes in tile.axes]
        self._groups: dict[Axes, list[_Operation]] = defaultdict(list)
        self._outputs = self._written_out(traced, self._inputs)

    def share_left(self) -> float:
        """Roughly, the work on a tile over that on as many rows that share nothing."""
        work = {
            axes: sum(jaxprs.work(op.alone)[0] for op in ops) for axes, ops in self._groups.items() if axes
        }
        done = sum(amount * self._tile.size(axes) for axes, amount in work.items())
        return (done + 1) / (sum(work.values()) * math.prod(self._tile.shape) + 1)

    def __call__(self, *columns: jax.Array) -> list[jax.Array]:
        """What `vmap` of the function gives for one tile's rows."""
        shape, every = self._tile.shape, frozenset(range(len(self._tile.shape)))
        # Batches are on the last axis.
        values = dict(self._constants)
        for value, column in zip(self._inputs, columns, strict=True):
            own = tuple(slice(None) if axis in value.axes else 0 for axis in range(len(shape)))
            values[value] = column.reshape(shape)[own].reshape(-1 if value.axes else ())

        def spread(value: _Value, axes: Axes) -> jax.Array:
            x = jnp.asarray(values[value])
            own = x.shape[: x.ndim - bool(value.axes)]
            x = x.reshape(*own, *(shape[axis] if axis in value.axes else 1 for axis in sorted(axes)))
            return jnp.broadcast_to(x, (*own, *(shape[axis] for axis in sorted(axes)))).reshape(
                *own, self._tile.size(axes)
            )

        def run(
            operations: list[_Operation], wanted: list[_Value], given: list[_Value], batch: list[Any]
        ) -> list[Any]:
            known = values | dict(zip(given, batch, strict=True))
            for op in operations:
                found = jaxpr_as_fun(ClosedJaxpr(op.alone, ()))(*(known[x] for x in op.inputs))
                known.update(zip(op.outputs, found, strict=True))
            return [known[x] for x in wanted]

        passed_on = {x for ops in self._groups.values() for op in ops for x in op.inputs if x.axes != op.axes}
        passed_on.update(self._outputs)
        for axes in sorted(self._groups, key=len):
            operations = self._groups[axes]
            given = list(dict.fromkeys(x for op in operations for x in op.inputs if x.axes and x in values))
            wanted = [x for op in operations for x in op.outputs if x in passed_on]
            group = partial(run, operations, wanted, given)
            results = (jax.vmap(group, -1, -1) if axes else group)([spread(x, axes) for x in given])
            values.update(zip(wanted, results, strict=True))
        return [jnp.moveaxis(spread(x, every), -1, 0) for x in self._outputs]

    def _new(self, axes: Axes) -> _Value:
        self._count += 1
        return _Value(self._count, axes)

    def _constant(self, constant: Any) -> _Value:
        self._constants[value := self._new(frozenset())] = constant
        return value

    def _written_out(self, traced: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        """Sort its operations, and those of any call whose inputs depend on different axes."""
        jaxpr = traced.jaxpr
        names = dict(
            zip(
                (*jaxpr.constvars, *jaxpr.invars), (*map(self._constant, traced.consts), *inputs), strict=True
            )
        )

        def read(variables: Sequence[Any]) -> Iterator[_Value]:
            return (self._constant(x.val) if isinstance(x, Literal) else names[x] for x in variables)

        for equation in jaxpr.eqns:
            variables = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal)))
            kinds, name = {x.axes for x in read(variables) if x.axes}, equation.primitive.name
            if name in _CALLS and len(kinds) > 1:
                outputs = self._written_out(equation.params[_CALLS[name]], list(read(equation.invars)))
            else:
                axes = frozenset().union(*kinds)
                outputs = [self._new(axes) for _ in equation.outvars]
                alone = jaxpr.replace(
                    constvars=[],
                    invars=variables,
                    outvars=equation.outvars,
                    eqns=[equation],
                    debug_info=jaxpr.debug_info.with_unknown_names(),
                )
                self._groups[axes].append(_Operation(alone, list(read(variables)), outputs, axes))
            names.update(zip(equation.outvars, outputs, strict=True))
        return list(read(jaxpr.outvars))
