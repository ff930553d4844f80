import os
import re
from importlib import metadata
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import jaxmort as jm
from jaxmort.analysis.device_check import compare_with_cpu
from jaxmort.analysis.kernels import KERNELS, Kernel
from jaxmort.cli.main import main
from jaxmort.runtime import devices

no_gpu = pytest.mark.skipif(bool(devices.local_devices("gpu")), reason="needs a machine where JAX has no GPU")


def test_the_comparison_tells_agreement_from_disagreement(monkeypatch):
    monkeypatch.setitem(
        KERNELS, "lossy", Kernel(lambda x: {"kept": x / 3, "lost": jnp.log(1 + 1e-9 * x)}, 64)
    )
    table = compare_with_cpu(["lossy"], precision="float32")
    assert dict(zip(table["quantity"], table["agrees"], strict=True)) == {"kept": True, "lost": False}


@no_gpu
def test_an_absent_gpu_is_an_error_and_never_a_fall_back():
    with pytest.raises(jm.InputError, match="JAX has no GPU"):
        jm.sweep(lambda a: a, a=1, device="gpu")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sets up an nvidia-smi with these lines, the CUDA plugins installed, and the cards that JAX lists."""

    def machine(*lines, plugins=(), listed=()):
        # A driver that gives no compute capability refuses to be asked for it.
        refusal = 'case "$1" in *compute_cap*) echo "Not a valid field"; exit 2;; esac'
        script = [refusal] * (lines[0].count(",") == 1) + [f"echo '{line}'" for line in lines]
        (tmp_path / "nvidia-smi").write_text("\n".join(["#!/bin/sh", *script, ""]))
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))
        installed = {f"jax-cuda{version}-plugin": "0.10.2" for version in plugins}

        def version(name):
            if name not in installed:
                raise metadata.PackageNotFoundError(name)
            return installed[name]

        gpus = [SimpleNamespace(device_kind=name) for name in listed]
        monkeypatch.setattr(devices.metadata, "version", version)
        monkeypatch.setattr(devices, "local_devices", lambda platform: gpus * (platform == "gpu"))

    allowed = jax.config.jax_platforms
    jax.devices()  # So that the setting below starts no other backend.
    jax.config.update("jax_platforms", None)
    yield machine
    jax.config.update("jax_platforms", allowed)


H100, V100, K80 = "NVIDIA H100, 580.65.06, 9.0", "Tesla V100, 580.65.06, 7.0", "Tesla K80, 580.65.06, 3.7"


@pytest.mark.parametrize(
    ("lines", "state", "advice"),
    [
        ([H100], {}, r"NVIDIA H100.*Run: pip install .jax\[cuda13\].*`cuda`"),
        (["Tesla T4, 580.65, 7.5"], {}, "cuda13"),
        (["NVIDIA H100, 550.54, 9.0"], {}, "NVIDIA H100.*cuda12"),
        ([V100], {}, r"V100.*Run: pip install .jax\[cuda12\].*`cuda12`"),
        (["Tesla P100, 580.65, 6.0"], {}, "cuda12"),
        (["Tesla P100, 580.65, [N/A]"], {}, "cuda12"),
        ([H100, V100], {}, "V100.*cuda12"),
        ([K80, H100], {}, "H100.*cuda13"),
        ([K80], {}, "capability is 3.7, and JAX needs 5.2"),
        (["NVIDIA A100, 470.1"], {}, "NVIDIA A100.*Update the driver to 525"),
        ([V100], {"plugins": [13]}, "uninstall jax-cuda13-plugin.*cuda12"),
        ([V100], {"plugins": [13], "listed": ["Tesla V100"]}, "uninstall jax-cuda13-plugin.*cuda12"),
        ([H100], {"plugins": [12]}, "did not start.*cuda12"),
    ],
)
def test_a_gpu_that_jax_cannot_use_gets_advice(machine, lines, state, advice):
    machine(*lines, **state)
    assert re.search(advice, devices.gpu_advice())


def test_a_gpu_that_jax_is_kept_off_gets_advice(machine):
    machine(H100)
    jax.config.update("jax_platforms", "cpu")
    assert "JAX_PLATFORMS is 'cpu'" in devices.gpu_advice()


def test_with_a_working_gpu_the_command_speaks_of_memory_alone(machine, monkeypatch, capsys):
    for name in [name for name in os.environ if re.match("XLA_.*CLIENT_", name)]:
        monkeypatch.delenv(name)
    machine(V100, H100, plugins=[13], listed=["NVIDIA H100"])
    assert main(["devices"]) == 0
    said = capsys.readouterr().err
    assert "75%" in said
    assert "cannot use" not in said
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert devices.memory_advice() is None
