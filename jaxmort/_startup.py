"""The two JAX settings that importing jaxmort changes: float64, and one CPU device per core."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


@functools.cache  # Reloading jaxmort must not undo what the user has chosen since.
def configure_jax_on_import() -> None:
    """Configure JAX now if it is loaded, and otherwise as soon as anyone imports it.

    Environment variables would do the same, but would leak into the user's child processes.
    """
    if "jax" in sys.modules:
        _configure(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, AfterImport("jax", functools.cache(_configure)))


def _configure(jax: ModuleType) -> None:
    # JAX stores a plain bool, so a False that was set earlier looks like its default. Nor is having computed
    # something a choice of float32: any earlier cell of a notebook may have.
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    if "JAX_NUM_CPU_DEVICES" not in os.environ and jax.config.jax_num_cpu_devices == -1:
        # JAX refuses once it has computed something; sweeps then use the devices that it already has.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", _DefaultCount(_usable_cores()))


class _DefaultCount(int):
    """A number of CPU devices that gives way to XLA's flag, which `numpyro.set_host_device_count` writes.

    The flag may come at any time before JAX makes its devices, and JAX has no hook for that moment. But it
    then takes its own setting only if that is `>= 0`, and otherwise the flag.
    """

    def __ge__(self, other: int) -> bool:
        forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
        return (-1 if forced else int(self)) >= other


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class AfterImport:
    """On `sys.meta_path`, it hands each module whose name fits the pattern to `then`, once that has run."""

    def __init__(self, pattern: str, then: Callable[[ModuleType], None]) -> None:
        self.pattern, self.then = re.compile(pattern), then

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not self.pattern.fullmatch(name):
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, AfterImport))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_hand_on(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == name:  # A loader may serve other modules too.
                self.then(module)

        spec.loader.exec_module = execute_and_hand_on  # type: ignore[method-assign]
        return spec
