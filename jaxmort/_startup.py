"""The two JAX settings that importing jaxmort changes: float64, and one CPU device per core."""

import contextlib
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


def configure_jax_on_import() -> None:
    """Configure JAX now if it is loaded, and otherwise as soon as anyone imports it.

    Environment variables would do the same, but would leak into the user's child processes.
    """
    if "jax" in sys.modules:
        _configure(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterJaxImport())


def _configure(jax: ModuleType) -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not forced and jax.config.jax_num_cpu_devices < 0:
        # JAX refuses once it has computed something; sweeps then use the devices that it already has.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", _usable_cores())


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _AfterJaxImport:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AfterJaxImport))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_configure(module: ModuleType) -> None:
            execute(module)
            if self in sys.meta_path:
                sys.meta_path.remove(self)
                _configure(module)

        spec.loader.exec_module = execute_and_configure  # type: ignore[method-assign]
        return spec
