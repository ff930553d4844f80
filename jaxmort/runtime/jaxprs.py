"""Reading a traced function: its size, its work, and a digest that is the same in any process."""

import hashlib
import re
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_GUESSED_RUNS = {"while": 4, "cond": 0.25}
_LAUNCH = 4
"""What starting an operation costs, in elements."""


def digest(*values: Any) -> str:
    """A hash of text, numbers, arrays, jaxprs and sequences of those."""
    hasher = hashlib.sha256()
    for value in values:
        if isinstance(value, Jaxpr):
            value = _jaxpr_digest(value)
        elif isinstance(value, ClosedJaxpr):
            value = digest(value.jaxpr, *value.consts)
        elif isinstance(value, list | tuple):
            value = digest(*value)
        elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = digest(jax.random.key_data(value))
        elif hasattr(value, "__array__"):
            array = np.ascontiguousarray(value)
            hasher.update(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
            value = (array.dtype.name, array.shape)
        elif callable(value):
            value = type(value).__name__  # A rule for autodiff or batching: it does not change the values.
        elif not isinstance(value, str):
            value = _ADDRESS.sub("", repr(value))
        hasher.update(f"{value!r};".encode())
    return hasher.hexdigest()


@lru_cache(maxsize=1024)
def _jaxpr_digest(jaxpr: Jaxpr) -> str:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return digest(np.asarray(variable.val), str(variable.aval))
        return numbers.setdefault(variable, len(numbers))

    parts: list[Any] = [repr([(name(v), str(v.aval)) for v in (*jaxpr.constvars, *jaxpr.invars)])]
    for equation in jaxpr.eqns:
        parts.append(
            repr((equation.primitive.name, [name(v) for v in (*equation.invars, *equation.outvars)]))
        )
        for key, value in sorted(equation.params.items()):
            parts += [key, id(value) if key == "callback" else value]
    return digest(*parts, repr([name(v) for v in jaxpr.outvars]))


@lru_cache(maxsize=1024)
def largest_array(jaxpr: Jaxpr) -> int:
    """The most elements in any array that the program computes."""
    sizes = [getattr(v.aval, "size", 1) for equation in jaxpr.eqns for v in equation.outvars]
    return max([1, *sizes, *map(largest_array, _inner(*jaxpr.eqns))])


@lru_cache(maxsize=1024)
def work(jaxpr: Jaxpr) -> tuple[float, int]:
    """Roughly the elements that a run computes, and the operations in the program."""
    elements, operations = 0.0, 0
    for equation in jaxpr.eqns:
        steps = _GUESSED_RUNS.get(equation.primitive.name) or equation.params.get("length", 1)
        size = max([1, *(getattr(v.aval, "size", 1) for v in (*equation.invars[:1], *equation.outvars))])
        inner = list(map(work, _inner(equation))) or [(size + _LAUNCH, 1)]
        elements += steps * sum(one[0] for one in inner)
        operations += sum(one[1] for one in inner)
    return elements, operations


def repetition(jaxpr: Jaxpr) -> float:
    """The elements that an average operation computes. Compiling takes time by the operation."""
    elements, operations = work(jaxpr)
    return elements / max(operations, 1)


@lru_cache(maxsize=1024)
def primitives(jaxpr: Jaxpr) -> frozenset[str]:
    """The names of all operations in the program."""
    return frozenset(equation.primitive.name for equation in jaxpr.eqns).union(
        *map(primitives, _inner(*jaxpr.eqns))
    )


def _inner(*equations: Any) -> list[Jaxpr]:
    values = jax.tree.leaves([list(equation.params.values()) for equation in equations])
    return [
        v.jaxpr if isinstance(v, ClosedJaxpr) else v for v in values if isinstance(v, Jaxpr | ClosedJaxpr)
    ]


JAXPR_CACHES = (_jaxpr_digest, largest_array, work, primitives)
