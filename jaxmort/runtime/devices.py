"""Which devices JAX has, and which GPUs it is missing."""

import shutil
import subprocess
from importlib import metadata
from typing import Any

import jax

from jaxmort.messages import InputError, listing, unknown

PLATFORMS = ("cpu", "gpu", "tpu")


def choose_devices(device: Any = None) -> list[Any]:
    """This process's devices: all of JAX's default kind, those named (`"gpu"`, `"gpu:1"`), or those given."""
    if device is None:
        return jax.local_devices()
    if not isinstance(device, str):
        chosen = list(device) if isinstance(device, list | tuple) else [device]
        if not chosen or not all(isinstance(one, jax.Device) for one in chosen):
            raise InputError(f"device must be a name such as 'gpu', or JAX devices, not {device!r}.")
        return chosen
    platform, colon, number = device.lower().replace("cuda", "gpu").partition(":")
    if platform not in PLATFORMS:
        raise unknown("device", device, PLATFORMS)
    found = local_devices(platform)
    if not found:
        advice = (gpu_advice() or "No NVIDIA GPU or driver was found either.") if platform == "gpu" else ""
        raise InputError(f"JAX has no {platform.upper()} here. {advice} Use the CPU by asking for no device.")
    if colon and not (number.isdigit() and int(number) < len(found)):
        raise InputError(
            f"There is no {device}. Choose from: {listing(f'{platform}:{i}' for i in range(len(found)))}."
        )
    return [found[int(number)]] if colon else found


def local_devices(platform: str) -> list[Any]:
    """This process's devices of one kind, which may be none."""
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


def gpu_advice() -> str | None:
    """What to do about an NVIDIA GPU that the driver reports but JAX does not have; None if there is none."""
    cards = [] if local_devices("gpu") else _cards()
    if not cards:
        return None
    name, driver = cards[0]
    found = f"The driver ({driver}) reports a GPU, {name}, that JAX cannot use."
    major = int(driver.split(".")[0])
    if major < 525:
        return f"{found} Update the driver to 525 or later, then install jaxmort's extra `cuda12`."
    allowed = jax.config.values["jax_platforms"]
    if allowed and not {"cuda", "gpu"} & set(allowed.split(",")):
        return f"{found} JAX_PLATFORMS is {allowed!r}: unset it."
    extra, version = ("cuda", 13) if major >= 580 else ("cuda12", 12)
    install = f'pip install "jax[cuda{version}]=={jax.__version__}" (jaxmort\'s extra `{extra}`)'
    try:
        plugin = metadata.version(f"jax-cuda{version}-plugin")
    except metadata.PackageNotFoundError:
        return f"{found} Run: {install}."
    return (
        f"{found} The CUDA plugin {plugin} did not start: check CUDA_VISIBLE_DEVICES, or run {install} again."
    )


def _cards() -> list[tuple[str, str]]:
    """The name and driver version of each card that `nvidia-smi` lists."""
    if (program := shutil.which("nvidia-smi")) is None:
        return []
    query = [program, "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        lines = subprocess.run(
            query, capture_output=True, text=True, timeout=10, check=True
        ).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return []
    cards = [line.rpartition(", ") for line in lines]
    return [(name, driver) for name, _, driver in cards if driver.split(".")[0].isdigit()]
