import re

import jax
import jax.numpy as jnp
import pytest

import jaxmort as jm
from jaxmort.analysis.device_check import compare_with_cpu
from jaxmort.analysis.kernels import KERNELS, Kernel
from jaxmort.runtime import devices

no_gpu = pytest.mark.skipif(bool(devices.local_devices("gpu")), reason="needs a machine where JAX has no GPU")


def for_cuda(fn):
    cases = jax.ShapeDtypeStruct((64,), jnp.float64)
    return jax.export.export(jax.jit(jax.vmap(fn)), platforms=["cuda"])(cases).mlir_module()


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_lowers_for_cuda_with_no_host_callback(name):
    text = for_cuda(KERNELS[name].fn)
    calls = re.findall(r"custom_call @(\w+)", text)
    assert not [call for call in calls if re.search("callback|python|lapack", call)]
    if name in ("life_expectancy", "sex_gap_tabulated", "sex_gap_gompertz"):
        assert "stablehlo.while" not in text


def test_a_host_callback_would_be_caught():
    with pytest.raises((ValueError, NotImplementedError), match="callback|lowering platform"):
        for_cuda(lambda x: jax.pure_callback(abs, x, x, vmap_method="sequential"))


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


@no_gpu
@pytest.mark.parametrize(
    ("driver", "advice"), [("580.65", "cuda13"), ("550.54", "cuda12"), ("470.1", "Update")]
)
def test_a_gpu_that_jax_cannot_use_gets_advice(tmp_path, monkeypatch, driver, advice):
    program = tmp_path / "nvidia-smi"
    program.write_text(f"#!/bin/sh\necho 'NVIDIA H100, {driver}'\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    found = devices.gpu_advice()
    assert "NVIDIA H100" in found
    assert advice in found or (jax.config.jax_platforms and "JAX_PLATFORMS" in found)
