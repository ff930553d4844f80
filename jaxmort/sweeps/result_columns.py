"""From a function's results to named columns."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxmort.messages import InputError, listing, unknown
from jaxmort.numerics.status import LABELS, Status
from jaxmort.sweeps.scenarios import Columns

MOST_COLUMNS = 20_000


def named(result: Any, taken: tuple[str, ...]) -> dict[str, Any]:
    """The arrays of a result by name: fields and keys joined by `_`, and `value` where there are none.

    A name that an axis has taken gets `_result` after it.
    """
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(result):
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        name = name if name and not name[0].isdigit() else f"value_{name}".rstrip("_")
        name += "_result" * (name in taken)
        if name in arrays:
            raise InputError(f"Two of the function's results would both be the column {name}. Rename one.")
        arrays[name] = leaf
    if not arrays:
        raise InputError(
            "The function returned nothing. Return a number, a dict of them, or a jaxmort result."
        )
    if sum(np.size(leaf) for leaf in arrays.values()) > MOST_COLUMNS:
        raise InputError(
            f"The function returns more than {MOST_COLUMNS:,} numbers, and each would be a column."
        )
    return arrays


def ordered(result: Any) -> Any:
    """The result with its dicts in the order written, where JAX would sort their keys."""
    if type(result) is dict:
        return OrderedDict((key, ordered(value)) for key, value in result.items())
    return result


def columns(inputs: Columns, results: dict[str, np.ndarray]) -> Columns:
    """The scenarios, then a column for each number of the results, then the status.

    The status is the first failure among the results' own; if they have none, whether all are finite.
    """
    table = dict(inputs)
    own = [name for name, values in results.items() if _is_status(name, values)]
    for name, values in results.items():
        parts = {name: values}
        if values.ndim > 1:
            parts = {f"{name}_{'_'.join(map(str, i))}": values[:, *i] for i in np.ndindex(values.shape[1:])}
        if clash := (parts.keys() & table.keys()) or (name == "status" and name not in own and {name}):
            raise InputError(
                f"The column {listing(clash)} is taken. Give the function's result another name."
            )
        table |= parts if name not in own else {}
    status = np.zeros(len(next(iter(inputs.values()))), np.int8)
    for name in reversed(own):
        if ((results[name] < 0) | (results[name] >= len(LABELS))).any():
            raise InputError(f"The result {name} must hold values of jaxmort.Status, or have another name.")
        status = np.where(results[name] != 0, results[name], status).astype(np.int8)
    # A result with a status of its own explains its NaNs, such as the padding of stationary points.
    explained = tuple(name.removesuffix("status") for name in own)
    for name, values in results.items():
        if (
            values.dtype.kind == "f"
            and not name.startswith(explained)
            and not (finite := np.isfinite(values)).all()
        ):
            status[~finite.reshape(len(status), -1).all(axis=1) & (status == 0)] = Status.NOT_FINITE
    return table | {"status": status}


def _is_status(name: str, values: np.ndarray) -> bool:
    return (name == "status" or name.endswith("_status")) and values.ndim == 1 and values.dtype.kind in "iu"


def unknown_column(name: str, known: Iterable[str]) -> InputError:
    """The error for a column that a sweep's rows lack. A surface's gap has the paper's name, theta."""
    known = list(map(str, known))
    return unknown("column", name, known, "theta" if name == "gap" and "theta" in known else None)
