"""Refusing, before any work, a result that would not fit."""

import contextlib
import shutil
from pathlib import Path
from typing import Any

from rich.filesize import decimal

from jaxmort.messages import InputError, note

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """The bytes that this process could still take, within its container's limit if it has one."""
    import psutil  # Late, since a small job never asks.

    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return min(limits)


def free_memory(device: Any) -> int:
    """The bytes that JAX could still take on a device."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if stats.get("bytes_limit") else available_memory()


def check_memory(rows: int, needed: int, remedy: str) -> None:
    """Raise if `needed` bytes would take most of the free memory."""
    if needed > 2**28 and needed > 0.8 * (free := available_memory()):
        raise InputError(
            f"{rows:,} scenarios need {decimal(needed)} of memory, and {decimal(free)} is free. {remedy}"
        )


def check_disk(path: Path, needed: int) -> None:
    """Say so if the disk will fill. Space may be freed meanwhile, and the sweep can be resumed."""
    if needed > (free := shutil.disk_usage(path).free):
        note(f"The sweep needs about {decimal(needed)}, and the disk of {path} has {decimal(free)} free.")
