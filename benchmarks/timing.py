"""What the benchmarks share: timing contenders side by side, and printing their ratios."""

import os
import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

import jaxmort

# A cached compilation would pass for a fast one.
jax.config.update("jax_enable_compilation_cache", False)


def timed(fn: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return result, time.perf_counter() - start


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """Each contender's best seconds. They take turns, so that noise falls on all alike. Warm them first."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, fn in contenders.items():
            time.sleep(0.02)  # The last contender's threads may still be spinning.
            best[name] = min(best[name], timed(fn)[1])
    return best


def print_ratios(title: str, seconds: Mapping[str, float], first_call: float | None = None) -> None:
    """Each time as a multiple of the first, which is jaxmort's."""
    ours = next(iter(seconds.values()))
    print(f"\n{title}")
    for name, value in seconds.items():
        print(f"  {name:<48} {1000 * value:>12,.2f} ms {value / ours:>10,.1f} x")
    if first_call is not None:
        print(f"  jaxmort's first call, which compiles: {first_call:.2f} s")


def print_machine() -> None:
    """The hardware and versions that the figures belong to."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    versions = f"jaxmort {jaxmort.__version__}, JAX {jax.__version__}"
    print(f"{name}, {os.cpu_count()} cores; {jax.devices()}; {versions}")
