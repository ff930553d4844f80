"""What SLURM and MPI tell a process through its environment: its place in the job, and so its GPUs."""

import os
import re
from importlib.util import find_spec
from typing import NamedTuple

import jax

from jaxmort.messages import InputError
from jaxmort.runtime.devices import nvidia_cards

_RELAUNCH = "Correct it or unset it, and start the job again."


class Launch(NamedTuple):
    """A process's place among all of a job's and, where the launcher says, among those on its machine."""

    method: str  # JAX's name for the way to find process 0.
    processes: int
    rank: int
    local_processes: int | None
    local_rank: int | None

    def finder(self) -> str:
        """`method`, once it is seen to have what it needs."""
        _number("JAX_COORDINATOR_PORT")
        if self.method == "slurm" and _number("SLURM_JOB_ID") is None:
            raise InputError("SLURM_JOB_ID, from which the port is chosen, is not set. Name the coordinator.")
        if self.method == "mpi4py" and find_spec("mpi4py") is None:
            raise InputError(
                "This MPI does not say where process 0 is. Install mpi4py, or name the coordinator."
            )
        return self.method


def detect() -> Launch | None:
    """The launch that started this process, if any."""
    # Open MPI 5 does not say where its first process is.
    method = "ompi" if "OMPI_MCA_orte_hnp_uri" in os.environ else "mpi4py"
    if launch := _mpi(
        method, *(f"OMPI_COMM_WORLD_{x}" for x in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK"))
    ):
        return launch
    pmi, slurm = _mpi("mpi4py", "PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"), _slurm()
    # srun may set PMI's size and rank too. But under mpiexec, SLURM's variables describe MPI's daemons.
    if pmi and slurm and pmi.local_rank is None and pmi.processes == slurm.processes:
        return slurm
    return pmi or slurm


def own_cards(launch: Launch | None, method: str) -> list[int] | None:
    """This process's share of the GPUs that it sees, for JAX's `local_device_ids`.

    An empty list restricts nothing. None lets JAX decide, by the user's variable or by asking mpi4py.
    """
    if chosen := os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        if not re.fullmatch(r" *\d+ *(, *\d+ *)*", chosen):
            raise InputError(f"JAX_LOCAL_DEVICE_IDS must be numbers such as 0,1, not {chosen!r}. {_RELAUNCH}")
        return None
    restricted = any(jax.config.values[f"jax_{kind}_visible_devices"] != "all" for kind in ("cuda", "rocm"))
    if launch is None or restricted or 1 in (launch.processes, launch.local_processes):
        return []
    seen = _visible_cards()
    # SLURM can show each task its own cards alone, which are then numbered from 0.
    if seen in (0, 1) or str(seen) == os.environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]:
        return []
    if launch.local_rank is None:
        return None if method == "mpi4py" else []
    if seen is None:
        return [launch.local_rank]
    each = max(seen // (launch.local_processes or seen), 1)
    return [(launch.local_rank * each + i) % seen for i in range(each)]


def _visible_cards() -> int | None:
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if name in os.environ:
            return len(re.findall(r"[^,\s]+", os.environ[name]))
    return len(nvidia_cards()) or None


def _mpi(method: str, *names: str) -> Launch | None:
    processes, rank, local_processes, local_rank = map(_number, names)
    return (
        None
        if processes is None or rank is None
        else Launch(method, processes, rank, local_processes, local_rank)
    )


def _slurm() -> Launch | None:
    # A batch script has a number of tasks and a rank too, but only srun starts those tasks.
    if not os.environ.get("SLURM_STEP_NODELIST"):
        return None
    processes, rank = _number("SLURM_STEP_NUM_TASKS") or _number("SLURM_NTASKS"), _number("SLURM_PROCID")
    if processes is None or rank is None:
        return None
    # "2(x3),1" is two tasks on each of three nodes, and one on the fourth.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = dict(enumerate(int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))))
    return Launch(
        "slurm", processes, rank, by_node.get(_number("SLURM_NODEID") or 0), _number("SLURM_LOCALID")
    )


def _number(name: str) -> int | None:
    text = os.environ.get(name, "").strip()
    if text and not text.isdecimal():
        raise InputError(f"{name} must be a whole number, not {text!r}. {_RELAUNCH}")
    return int(text) if text else None
