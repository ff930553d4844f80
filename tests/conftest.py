from pathlib import Path

import jax
import pytest

import jaxmort as jm

SHARED = Path(__file__).resolve().parents[2] / "shared"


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
