"""Leading axes are batch: apply a function written for one item to broadcast batches of modules."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmort.messages import InputError
from jaxmort.numerics.arrays import floats
from jaxmort.runtime.blocks import in_blocks

Result = TypeVar("Result")
Tree = TypeVar("Tree")


def own_axes(count: int | None) -> dict[str, int | None]:
    """The metadata of a field whose last `count` axes belong to one item (None: all of them)."""
    return {"own_axes": count}


class Rows(eqx.Module):
    """An argument of `over_batch` whose last axis belongs to one item."""

    values: jax.Array = eqx.field(metadata=own_axes(1))


def batch_shape(*trees: Any) -> tuple[int, ...]:
    """The shape to which the batch axes of all arrays in `trees` broadcast."""
    shapes = [shape for shape in _batch_shapes(trees) if shape]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"Leading axes are batch and must broadcast, but their shapes are {sorted(set(shapes))}. "
            "To cross two of them, give one a new axis, as in values[:, None]."
        ) from None


def over_batch(fn: Callable[..., Result], *trees: Any, block: int = 256) -> Result:
    """`fn(*trees)` for every item of the batch, with all floats in their common dtype. See `in_blocks`."""
    shape = batch_shape(*trees)
    dtype = jnp.result_type(float, *filter(eqx.is_inexact_array, jax.tree.leaves(trees)))
    trees = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, trees)

    def one(index: Any) -> Result:
        items = item_of(trees, jnp.unravel_index(index, shape) if shape else ())
        return fn(*(t.values if isinstance(t, Rows) else t for t in items))

    if not shape:
        return one(0)
    size = math.prod(shape)
    if not size:
        raise InputError(f"The batch is empty: its shape is {shape}.")
    results = in_blocks(jax.vmap(one), jnp.arange(size), block)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def item_of(tree: Tree, position: tuple[Any, ...]) -> Tree:
    """The item at one position of a batch."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = _batch_shapes((tree,))
    return jax.tree.unflatten(
        structure, [_pick(x, own, position) for x, own in zip(leaves, shapes, strict=True)]
    )


def rows(values: Any) -> Rows:
    """`values` as floats, with a last axis that is not batch."""
    if hasattr(values, "columns") and len(values) > 1:
        by_age = str(values.index.name).casefold().startswith("age")
        if by_age or len(values.columns) == 1:
            raise InputError(
                "The ages must run along the last axis, but this DataFrame has them down its rows. "
                "Give its transpose, .T, or one column as a Series."
            )
    array = floats(values)
    if not array.ndim or not array.shape[-1]:
        raise InputError(f"Expected an array with age as its last axis, but its shape is {array.shape}.")
    return Rows(array)


def _pick(leaf: Any, shape: tuple[int, ...], position: tuple[Any, ...]) -> Any:
    if not shape:
        return leaf
    return leaf[tuple(0 if n == 1 else i for n, i in zip(shape, position[-len(shape) :], strict=True))]


def _batch_shapes(trees: tuple[Any, ...]) -> list[tuple[int, ...]]:
    return [_leaf_batch_shape(trees, path, leaf) for path, leaf in jax.tree.leaves_with_path(trees)]


def _leaf_batch_shape(node: Any, path: tuple[Any, ...], leaf: Any) -> tuple[int, ...]:
    own: int | None = 0
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            if dataclasses.is_dataclass(node):
                own = node.__dataclass_fields__[key.name].metadata.get("own_axes", 0)
            node = getattr(node, key.name)
        else:
            node = node[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
        if own is None:
            return ()
    return np.shape(leaf)[: np.ndim(leaf) - (own or 0)] if eqx.is_array(leaf) else ()
