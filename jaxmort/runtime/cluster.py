"""Several processes, on one machine or many, through JAX's own distributed runtime."""

import ipaddress
import itertools
import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxmort.checks import whole_number
from jaxmort.messages import InputError
from jaxmort.runtime import launchers
from jaxmort.runtime.private import key_value_store

Result = TypeVar("Result")
_FOREVER_MS = 365 * 24 * 3600 * 1000  # A dead process is noticed by its heartbeat, not by this.
_exchanges = itertools.count()


def connect(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
    timeout: int = 100,
) -> int:
    """Join a job's other processes, among which `sweep` then shares its work. Returns this one's id.

    Call it before anything is computed. Under SLURM or MPI it needs no arguments.

    Args:
        coordinator: `host:port` of process 0; by default JAX_COORDINATOR_ADDRESS, or else what the launcher
            says. On a loopback address, it listens there only.
        timeout: the seconds of silence after which a process counts as dead, and the others stop.
    """
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS") or None
    launch = launchers.detect()
    if launch is not None:
        processes = launch.processes if processes is None else processes
        process_id = launch.rank if process_id is None else process_id
    elif coordinator is None or processes is None or process_id is None:
        unlaunched = "SLURM_JOB_ID" in os.environ
        raise InputError(
            (
                "In a SLURM allocation, start the program with srun; or"
                if unlaunched
                else "Outside SLURM and MPI,"
            )
            + " give the coordinator, the number of processes and the process id."
        )
    processes = whole_number("The number of processes", processes, 1)
    if process_id not in range(processes):
        raise InputError(
            f"With {processes} processes, ids run from 0 to {processes - 1}, not {process_id!r}."
        )
    process_id, timeout = int(process_id), whole_number("The timeout", timeout, 1)
    host, _, port = str(coordinator).rpartition(":")
    if coordinator and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"The coordinator must be HOST:PORT, not {coordinator!r}.")
    # Always named: left to guess, JAX would also ask a cloud's metadata server.
    method = launch.finder() if launch and not coordinator else "deactivate"
    cards = launchers.own_cards(launch, method)
    # Sweeps use no collectives, so they open no further ports; and a scheduler's SIGTERM should end them.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            local_device_ids=cards,
            cluster_detection_method=method,
            coordinator_bind_address=coordinator if _is_loopback(host) else None,
            heartbeat_timeout_seconds=timeout,
        )
    except (RuntimeError, ValueError, ImportError) as error:
        raise InputError(
            f"Could not join the other processes: {error} Connect once, before computing anything; "
            "if the coordinator was not found, name it."
        ) from error
    return process_id


def position() -> tuple[int, int]:
    """This process's id, and the number of processes."""
    return jax.process_index(), jax.process_count()


def together(step: Callable[[], Result]) -> Result:
    """Run `step` here, and wait until all processes have. If it fails in any, it raises in all."""
    try:
        result = step()
    except Exception as error:
        gather(str(error) or type(error).__name__)
        raise
    for process, message in enumerate(gather(None)):
        if message is not None:
            raise InputError(f"Process {process} stopped: {message}")
    return result


def gather(value: Any) -> list[Any]:
    """Every process's `value`, which JSON must be able to hold."""
    if position()[1] == 1:
        return [value]
    return [json.loads(data) for data in gather_bytes(json.dumps(value).encode())]


def gather_bytes(data: bytes) -> list[bytes]:
    """Every process's `data`, once they are connected."""
    store = key_value_store()
    (process, count), key = position(), f"jaxmort/{next(_exchanges)}"
    store.key_value_set_bytes(f"{key}/{process}", data)
    gathered = [store.blocking_key_value_get_bytes(f"{key}/{other}", _FOREVER_MS) for other in range(count)]
    store.wait_at_barrier(key, _FOREVER_MS)
    store.key_value_delete(f"{key}/{process}")
    return gathered


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
