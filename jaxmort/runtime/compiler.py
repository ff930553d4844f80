"""Options for XLA's CPU compiler, which come and go between its versions."""

from functools import cache
from typing import Any

import jax


def cpu_options(**wanted: Any) -> dict[str, Any]:
    """512-bit vectors where the processor has them, and those of the `wanted` options that XLA knows."""
    options = {"xla_cpu_prefer_vector_width": 512} | wanted
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
