"""Each launcher's variables, through JAX's own detection, up to the point where it would open a socket."""

import os
import sys
from importlib.machinery import ModuleSpec
from unittest.mock import Mock

import jax
import pytest
from jax._src import distributed

import jaxmort as jm
from jaxmort.runtime import launchers

SETTINGS = (
    "cuda_visible_devices",
    "rocm_visible_devices",
    "cpu_collectives_implementation",
    "enable_preemption_service",
)
BATCH = {"SLURM_JOB_ID": "4101", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
# The last of four processes, which is the second of two on its machine.
SRUN = BATCH | {
    "SLURM_STEP_NODELIST": "node[07-08]",
    "SLURM_STEP_TASKS_PER_NODE": "2(x2)",
    "SLURM_NODEID": "1",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
}
PMI = {"PMI_SIZE": "4", "PMI_RANK": "3"}
HYDRA = PMI | {"MPI_LOCALNRANKS": "2", "MPI_LOCALRANKID": "1"}
OMPI_5 = {
    f"OMPI_COMM_WORLD_{name}": n
    for name, n in {"SIZE": "4", "RANK": "3", "LOCAL_SIZE": "2", "LOCAL_RANK": "1"}.items()
}
OMPI_4 = OMPI_5 | {"OMPI_MCA_orte_hnp_uri": "8192.0;tcp://127.0.0.9:34911"}
DAEMONS = SRUN | {
    "SLURM_NTASKS": "2",
    "SLURM_PROCID": "1",
    "SLURM_LOCALID": "0",
    "SLURM_STEP_TASKS_PER_NODE": "1(x2)",
}
NAMED = {"JAX_COORDINATOR_ADDRESS": "127.0.0.1:5000"}


@pytest.fixture
def join(monkeypatch):
    """Connects to a mock, and gives the address, the id and the cards that JAX was left with."""
    for name in list(os.environ):
        if name.startswith(
            ("SLURM_", "OMPI_", "PMI_", "MPI_", "JAX_COORDINATOR", "JAX_LOCAL", "CUDA_", "ROCR_")
        ):
            monkeypatch.delenv(name)
    state, runtime = distributed.State(), Mock()

    def initialize(*arguments, cluster_detection_method, **options):
        assert cluster_detection_method in ("slurm", "ompi", "mpi4py", "deactivate")
        state.initialize(*arguments, cluster_detection_method=cluster_detection_method, **options)

    def join(variables, *arguments, cards=2, **options):
        monkeypatch.setattr(launchers, "nvidia_cards", lambda: [None] * cards)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        assert jm.connect(*arguments, **options) == state.process_id
        place = f"{state.process_id} of {state.num_processes}"
        return state.coordinator_address, place, jax.config.values["jax_cuda_visible_devices"]

    monkeypatch.setattr(distributed, "_jax", runtime)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    before, join.runtime = jax.config.values, runtime
    yield join
    for name in SETTINGS:
        jax.config.update(f"jax_{name}", before[f"jax_{name}"])


@pytest.mark.parametrize(
    ("variables", "address"),
    [
        (SRUN, "node07:61445"),
        (SRUN | PMI, "node07:61445"),
        (SRUN | {"SLURM_NTASKS": "64", "SLURM_STEP_NUM_TASKS": "4"}, "node07:61445"),
        (SRUN | {"JAX_COORDINATOR_PORT": "5000"}, "node07:5000"),
        (SRUN | NAMED, "127.0.0.1:5000"),
        (OMPI_4, "127.0.0.9:61442"),
        (OMPI_4 | DAEMONS, "127.0.0.9:61442"),
        (OMPI_5 | NAMED, "127.0.0.1:5000"),
        (OMPI_5 | BATCH | NAMED, "127.0.0.1:5000"),
        (HYDRA | NAMED, "127.0.0.1:5000"),
        (HYDRA | DAEMONS | NAMED, "127.0.0.1:5000"),
        (HYDRA | DAEMONS | NAMED | {"SLURM_NTASKS": "4"}, "127.0.0.1:5000"),
    ],
)
def test_each_launcher_gives_the_coordinator_the_rank_and_a_card(join, variables, address):
    assert join(variables) == (address, "3 of 4", "1")


@pytest.mark.parametrize(
    ("variables", "cards"), [(OMPI_5, "2,3"), (HYDRA, "2,3"), (PMI, "1"), (PMI | DAEMONS, "1")]
)
def test_mpi4py_supplies_what_the_variables_lack(join, monkeypatch, variables, cards):
    mpi4py = Mock(__spec__=ModuleSpec("mpi4py", None))
    mpi4py.MPI.COMM_WORLD.bcast.return_value = "first:5000"
    mpi4py.MPI.COMM_WORLD.Split_type().Get_rank.return_value = 1
    monkeypatch.setitem(sys.modules, "mpi4py", mpi4py)
    assert join(variables, cards=4) == ("first:5000", "3 of 4", cards)


@pytest.mark.parametrize(
    ("variables", "on_machine", "taken"),
    [
        ({"CUDA_VISIBLE_DEVICES": "1"}, 4, "all"),
        ({"ROCR_VISIBLE_DEVICES": "1"}, 0, "all"),
        ({"CUDA_VISIBLE_DEVICES": ""}, 4, "all"),
        ({"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "a100:2"}, 4, "all"),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_PER_TASK": "2"}, 4, "2,3"),
        ({"CUDA_VISIBLE_DEVICES": "GPU-5a,GPU-7c"}, 8, "1"),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "SLURM_LOCALID": "0"}, 4, "all"),
        ({"SLURM_STEP_TASKS_PER_NODE": "3,1", "SLURM_LOCALID": "0"}, 4, "all"),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x2),2", "SLURM_NODEID": "2"}, 4, "2,3"),
        ({"SLURM_STEP_TASKS_PER_NODE": "1,3", "SLURM_LOCALID": "2"}, 2, "0"),
        ({"SLURM_STEP_TASKS_PER_NODE": ""}, 4, "1"),
        ({"SLURM_LOCALID": ""}, 4, "all"),
        ({}, 5, "2,3"),
        ({}, 1, "all"),
        ({}, 0, "1"),
        ({"JAX_LOCAL_DEVICE_IDS": "0,3"}, 4, "0,3"),
    ],
)
def test_the_tasks_of_a_machine_divide_its_cards(join, variables, on_machine, taken):
    assert join(SRUN | variables, cards=on_machine)[2] == taken


def test_cards_chosen_in_jaxs_settings_stay(join):
    jax.config.update("jax_cuda_visible_devices", "0")
    assert join(SRUN)[2] == "0"


@pytest.mark.parametrize("variables", [NAMED, NAMED | BATCH])
def test_without_a_launcher_a_loopback_coordinator_listens_there_only(join, variables):
    assert join(variables, None, 2, 0) == ("127.0.0.1:5000", "0 of 2", "all")
    assert join.runtime.get_distributed_runtime_service.call_args.args[0] == "127.0.0.1:5000"


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (BATCH, {}, "start the program with srun"),
        (BATCH | NAMED, {}, "start the program with srun"),
        (OMPI_5, {}, "Install mpi4py, or name the coordinator"),
        (HYDRA | DAEMONS, {}, "Install mpi4py, or name the coordinator"),
        (SRUN | {"SLURM_PROCID": "three"}, {}, "SLURM_PROCID must be a whole number, not 'three'"),
        (SRUN | {"SLURM_PROCID": "4"}, {}, "ids run from 0 to 3"),
        (SRUN | {"SLURM_JOB_ID": ""}, {}, "SLURM_JOB_ID.*Name the coordinator"),
        (SRUN | {"JAX_COORDINATOR_PORT": "http"}, {}, "JAX_COORDINATOR_PORT must be"),
        (SRUN | {"JAX_COORDINATOR_ADDRESS": "node07"}, {}, "HOST:PORT, not 'node07'"),
        (SRUN | {"JAX_LOCAL_DEVICE_IDS": "0-3"}, {}, "JAX_LOCAL_DEVICE_IDS must be"),
        (OMPI_5 | {"OMPI_COMM_WORLD_LOCAL_RANK": "-1"}, {}, "LOCAL_RANK must be"),
        (OMPI_4 | {"OMPI_MCA_orte_hnp_uri": "8192.0"}, {}, "name it"),
        (NAMED, {"processes": "2", "process_id": 0}, "number of processes must be"),
        (SRUN, {"timeout": 0}, "timeout must be"),
    ],
)
def test_bad_settings_get_a_remedy_and_no_connection(join, variables, options, message):
    with pytest.raises(jm.InputError, match=message):
        join(variables, **options)
    assert not join.runtime.mock_calls
