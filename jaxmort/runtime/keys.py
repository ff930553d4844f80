"""What tells one program from another, found without tracing either."""

import hashlib
import marshal
import os
import platform
import sys
from collections.abc import Sequence
from functools import cache, partial
from importlib import metadata
from types import FunctionType, MethodType
from typing import Any

import equinox as eqx
import jax
import numpy as np

_PLAIN = frozenset({type(None), bool, int, float, str})
_LARGEST_CONSTANT = 2**16
"""Larger arrays are data, which should not be built into an executable."""
_LIBRARIES = ("jax", "jaxlib", "numpy", "equinox", "scipy", "optax", "numpyro")
# Settings with these in their names change no code of ours. Pallas's appear only once it is imported.
_INERT = ("cache", "_log_", "logging", "traceback", "_no_", "pallas", "mosaic", "_pipeline_")


class _ForeignError(Exception):
    """The value holds code that is not jaxmort's, and so could change while jaxmort stays the same."""


def described(value: Any) -> str | None:
    """All that a trace could read from `value`, as text. None if that includes a user's function or class."""
    try:
        return _text(value)
    except (_ForeignError, RecursionError, ValueError):  # The last is from a closure's empty cell.
        return None


def settings() -> str:
    """The settings of JAX and XLA that are in force: the precision, compiler flags and so on."""
    values = jax.config.values
    return repr([os.environ.get("XLA_FLAGS"), *((name, values[name]) for name in _relevant(tuple(values)))])


def surroundings(devices: Sequence[Any]) -> str:
    """The software that compiles a program, and the hardware that it is compiled for."""
    cards = [
        (one.id, one.device_kind, one.client.platform_version, getattr(one, "compute_capability", None))
        for one in devices
    ]
    return repr((sys.version, _versions(), _processor(), cards))


def _text(value: Any) -> str:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if kind is jax.ShapeDtypeStruct:
        return repr((value.shape, str(value.dtype), value.weak_type, value.sharding))
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        if not isinstance(value.dtype, np.dtype) or value.dtype == object or value.size > _LARGEST_CONSTANT:
            raise _ForeignError
        content = hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
        return f"{kind.__name__}{value.shape, value.dtype.str, getattr(value, 'weak_type', None), content}"
    if kind in (tuple, list):
        return (
            repr(value) if _PLAIN.issuperset(map(type, value)) else f"{kind}({','.join(map(_text, value))})"
        )
    if kind is dict:
        return "dict" + _text(list(value.items()))
    if kind is partial:
        return "partial" + _text((value.func, value.args, value.keywords))
    if kind is MethodType or (isinstance(value, eqx.Module) and hasattr(value, "__func__")):
        return "method" + _text((value.__func__, value.__self__))
    if kind is FunctionType and _is_own(value.__globals__.get("__name__", "")):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        return _code(value.__globals__["__name__"], value.__code__) + _text(
            (held, value.__defaults__, value.__kwdefaults__)
        )
    if isinstance(value, type) and _is_own(value.__module__):
        return repr(value)
    if isinstance(value, tuple) and (_is_own(kind.__module__) or kind.__module__.startswith("numpyro.")):
        return repr(kind) + _text(tuple(value))
    if _is_own(kind.__module__) and hasattr(value, "__dict__"):
        return repr(kind) + _text(vars(value))
    raise _ForeignError


def _is_own(module: str) -> bool:
    return module.startswith("jaxmort.")


@cache
def _code(module: str, code: Any) -> str:
    # Format 2 does not depend on which objects happen to be shared.
    return module + code.co_qualname + hashlib.sha256(marshal.dumps(code, 2)).hexdigest()


@cache
def _relevant(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not any(part in name for part in _INERT))


@cache
def _versions() -> list[str]:
    """Those that every program needs are loaded. The rest are looked up, since importing them is slow."""
    loaded, later = _LIBRARIES[:3], _LIBRARIES[3:]
    return [sys.modules[name].__version__ for name in loaded] + [metadata.version(name) for name in later]


@cache
def _processor() -> list[str]:
    """The CPU's model and features or, where the system does not list them, the machine's name."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as file:
            first = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    wanted = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part", "isa")
    return [platform.machine(), *([line for line in first if line.startswith(wanted)] or [platform.node()])]
