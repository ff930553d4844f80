"""Several processes, on one machine or many, through JAX's own distributed runtime."""

import ipaddress
import itertools
import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import pandas as pd
import pyarrow as pa

from jaxmort.messages import InputError

Result = TypeVar("Result")
# Each launcher's variables for the number of processes and this one's rank, and JAX's name for it.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "ompi"),
    ("PMI_SIZE", "PMI_RANK", "mpi4py"),
    ("SLURM_NTASKS", "SLURM_PROCID", "slurm"),
)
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
        coordinator: `host:port` of process 0. On a loopback address, it listens there only.
        timeout: the seconds of silence after which a process counts as dead, and the others stop.
    """
    launcher = next(
        (names for names in _LAUNCHERS if names[0] in os.environ and names[1] in os.environ), None
    )
    if launcher is not None:
        processes = int(os.environ[launcher[0]]) if processes is None else processes
        process_id = int(os.environ[launcher[1]]) if process_id is None else process_id
    elif coordinator is None or processes is None or process_id is None:
        raise InputError(
            "Outside SLURM and MPI, give the coordinator, the number of processes and the process id."
        )
    if not 0 <= process_id < processes:
        raise InputError(f"With {processes} processes, ids run from 0 to {processes - 1}, not {process_id}.")
    host, _, port = (coordinator or ":0").rpartition(":")
    if not (port.isdigit() and int(port) < 2**16) or (coordinator and not host):
        raise InputError(f"The coordinator must be HOST:PORT, not {coordinator!r}.")
    method = launcher[2] if launcher else "deactivate"
    if method == "ompi" and "OMPI_MCA_orte_hnp_uri" not in os.environ:
        method = "mpi4py"  # Open MPI 5 no longer says where its first process is.
    if method == "mpi4py" and coordinator:
        method = "deactivate"
    # Sweeps use no collectives, so they open no further ports; and a scheduler's SIGTERM should end them.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method=method,
            coordinator_bind_address=coordinator if _is_loopback(host) else None,
            heartbeat_timeout_seconds=timeout,
        )
    except (RuntimeError, ValueError, ImportError) as error:
        raise InputError(
            f"Could not join the other processes: {error} Connect once, before computing anything; "
            "under MPI, install mpi4py or name the coordinator."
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
    return (
        [value]
        if position()[1] == 1
        else [json.loads(data) for data in _exchange(json.dumps(value).encode())]
    )


def gather_tables(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Every process's table."""
    if position()[1] == 1:
        return [table]
    return [
        pa.ipc.deserialize_pandas(data) for data in _exchange(pa.ipc.serialize_pandas(table).to_pybytes())
    ]


def _exchange(data: bytes) -> list[bytes]:
    # The runtime's store has no public name. JAX's collectives, which have, time out on a slow process.
    from jax._src.distributed import global_state

    store: Any = global_state.client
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
