import os
import tempfile
from pathlib import Path

import jax
import pytest

import jaxmort as jm

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    """Compilation is most of the suite's time. Make it cheap, and share it among the run's processes.

    Set XLA_FLAGS, even to nothing, to test the machine code that users get.
    """
    flags = "--xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxmort-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference figures that may lie beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the data folder ../shared, which is not part of the repository")
    return SHARED


@pytest.fixture(scope="session")
def hmd(shared):
    return jm.read(shared / "data" / "hmd")


@pytest.fixture(scope="session")
def denmark():
    return jm.load_sample("denmark")


@pytest.fixture(scope="session")
def usa():
    return jm.load_sample("usa")


@pytest.fixture
def compilations():
    """A list that grows by one with every XLA compilation during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
