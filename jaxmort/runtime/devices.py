"""Which devices JAX has, and which GPUs it is missing."""

import os
import re
import shutil
import subprocess
from importlib import metadata
from typing import Any, NamedTuple

import jax

from jaxmort.messages import InputError, listing, unknown

PLATFORMS = ("cpu", "gpu", "tpu")


class Card(NamedTuple):
    """A GPU as NVIDIA's driver reports it. An old driver does not give the compute capability."""

    name: str
    driver: str
    capability: float | None


class _Cuda(NamedTuple):
    version: int
    extra: str
    least_driver: int
    least_capability: float

    def serves(self, card: Card) -> bool:
        capability = card.capability or _CUDAS[-1].least_capability
        return int(card.driver.split(".")[0]) >= self.least_driver and capability >= self.least_capability

    def plugin(self) -> str | None:
        try:
            return metadata.version(f"jax-cuda{self.version}-plugin")
        except metadata.PackageNotFoundError:
            return None


_CUDAS = (_Cuda(13, "cuda", 580, 7.5), _Cuda(12, "cuda12", 525, 5.2))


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
    """What to do about an NVIDIA GPU that the driver reports but JAX cannot use; None if there is none."""
    listed, oldest = {device.device_kind for device in local_devices("gpu")}, _CUDAS[-1]
    cards = [card for card in nvidia_cards() if not listed or card.name in listed]
    if not cards:
        return None
    # The oldest card that JAX supports at all decides, so that one installation serves every card.
    card = min(cards, key=lambda card: (not oldest.serves(card), card.capability or 0))
    fitting = [cuda for cuda in _CUDAS if cuda.serves(card)]
    unfit = [cuda.version for cuda in _CUDAS if cuda not in fitting and cuda.plugin()]
    working = next((plugin for cuda in fitting if (plugin := cuda.plugin())), None)
    if listed and (working or not unfit):  # JAX may list a card for which its CUDA cannot compile.
        return None
    found = f"The driver ({card.driver}) reports a GPU, {card.name}, that JAX cannot use."
    if card.capability and card.capability < oldest.least_capability:
        return (
            f"{found} Its compute capability is {card.capability}, and JAX needs {oldest.least_capability}."
        )
    if not fitting:
        update = f"Update the driver to {oldest.least_driver} or later"
        return f"{found} {update}, then install jaxmort's extra `{oldest.extra}`."
    allowed = jax.config.values["jax_platforms"]
    if allowed and not {"cuda", "gpu"} & set(allowed.split(",")):
        return f"{found} JAX_PLATFORMS is {allowed!r}: unset it."
    version, extra = next((cuda for cuda in fitting if cuda.plugin()), fitting[0])[:2]
    install = f'pip install "jax[cuda{version}]=={jax.__version__}" (jaxmort\'s extra `{extra}`)'
    if unfit:
        remove = f"pip uninstall jax-cuda{unfit[0]}-plugin jax-cuda{unfit[0]}-pjrt"
        return f"{found} CUDA {unfit[0]} needs a newer card or driver. Run: {remove}; then {install}."
    if working:
        remedy = f"check CUDA_VISIBLE_DEVICES, or run {install} again"
        return f"{found} The CUDA plugin {working} did not start: {remedy}."
    return f"{found} Run: {install}."


def memory_advice() -> str | None:
    """How to leave GPU memory to other programs; None without a GPU, or if the user has seen to it."""
    settings = r"XLA_(PYTHON_)?CLIENT_(PREALLOCATE|MEM_FRACTION|ALLOCATOR)"
    if not local_devices("gpu") or any(re.fullmatch(settings, name) for name in os.environ):
        return None
    return (
        "JAX takes 75% of each GPU's memory when it starts. To share a card, set "
        "XLA_PYTHON_CLIENT_PREALLOCATE=false, or a smaller share such as XLA_CLIENT_MEM_FRACTION=0.3."
    )


def nvidia_cards() -> list[Card]:
    """The cards that `nvidia-smi` lists."""
    # An old driver refuses the whole query if it does not know one field.
    lines = _query("name,driver_version,compute_cap") or _query("name,driver_version")
    rows = filter(
        None, (re.fullmatch(r"(.+?), (\d+\.[\d.]+)(?:, (?:(\d+\.\d+)|.*))?", line) for line in lines)
    )
    return [Card(row[1], row[2], float(row[3]) if row[3] else None) for row in rows]


def _query(fields: str) -> list[str]:
    if (program := shutil.which("nvidia-smi")) is None:
        return []
    query = [program, f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        return subprocess.run(
            query, capture_output=True, text=True, timeout=10, check=True
        ).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return []
