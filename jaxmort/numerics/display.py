"""How results print: small arrays by their values, large ones in brief, and statuses by name."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmort.numerics.status import LABELS

Class = TypeVar("Class", bound=type)

MOST_VALUES, WIDTH = 10, 100


def shows_values(cls: Class) -> Class:
    """Give a module or a named tuple, and its subclasses, `shown` as their repr."""
    cls.__repr__ = shown  # type: ignore[assignment, method-assign]
    return cls


def shown(value: Any, room: int = WIDTH, names: Sequence[str] = ()) -> str:
    """`value` as text, on one line if it fits the `room`. Nothing is traced or compiled.

    A dataclass field with `repr=False` is left out. One with `names` in its metadata holds codes for those,
    as any field called `status` does for the statuses. A class's `__shown__` gives what to show in its place.
    """
    if hasattr(type(value), "__shown__"):
        return shown(value.__shown__(), room)
    if isinstance(value, jax.Array | np.ndarray | np.generic | jax.core.Tracer):
        return _array(value, names)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [(x.name, x.metadata.get("names", ())) for x in dataclasses.fields(value) if x.repr]
        return _record(value, fields, room)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return _record(value, [(name, ()) for name in value._fields], room)
    if isinstance(value, dict):
        return _enclosed("{", [f"{key!r}: {shown(x, room - 2)}" for key, x in value.items()], "}", room)
    if isinstance(value, tuple | list) and value:
        if all(type(x) in (int, float) for x in value):
            return _array(np.array(value), ())
        return _enclosed("[", [shown(x, room - 2) for x in value], "]", room)
    if hasattr(value, "columns"):
        return f"<{len(value):,} rows of {', '.join(map(str, value.columns))}>"
    return f"<function {value.__name__}>" if callable(value) and hasattr(value, "__name__") else repr(value)


def _record(value: Any, fields: Iterable[tuple[str, Sequence[str]]], room: int) -> str:
    items = []
    for name, names in fields:
        text = shown(getattr(value, name, None), room - 3 - len(name), LABELS if name == "status" else names)
        items.append(f"{name}={text}")
    return _enclosed(f"{type(value).__name__}(", items, ")", room)


def _enclosed(opening: str, items: list[str], closing: str, room: int) -> str:
    line = opening + ", ".join(items) + closing
    if len(line) <= room and "\n" not in line:
        return line
    return opening + "".join(f"\n{item}," for item in items).replace("\n", "\n  ") + f"\n{closing}"


def _array(array: Any, names: Sequence[str]) -> str:
    size = "×".join(f"{length:,}" for length in array.shape)
    try:
        values = np.asarray(array)
    except (TypeError, RuntimeError):  # It is traced, deleted, a random key, or in part on another host.
        state = "traced " * isinstance(array, jax.core.Tracer)
        return f"<{state}{array.dtype}{f' {size}' if size else ''}>"
    coded = bool(names) and values.dtype.kind in "iu" and bool(((values >= 0) & (values < len(names))).all())
    if values.size <= MOST_VALUES:
        return _listed(values.tolist(), names if coded else ())
    if coded or values.dtype.kind == "b":
        counts = zip(*np.unique(values, return_counts=True), strict=True)
        return f"<{size} values: {', '.join(f'{n:,} {names[x] if coded else x}' for x, n in counts)}>"
    if values.dtype.kind not in "iuf":
        return f"<{size} values>"
    missing = np.isnan(values)
    if missing.all():
        return f"<{size} values, all nan>"
    low, high = (_listed(extreme(values).item(), ()) for extreme in (np.nanmin, np.nanmax))
    return f"<{size} values from {low} to {high}{f', {missing.sum():,} nan' if missing.any() else ''}>"


def _listed(values: Any, names: Sequence[str]) -> str:
    if isinstance(values, list):
        return f"[{', '.join(_listed(x, names) for x in values)}]"
    return names[values] if names else f"{values:.6g}" if isinstance(values, float) else repr(values)
