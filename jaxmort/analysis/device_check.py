"""Checking a device, or float32, against the CPU in float64."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.analysis.kernels import FLOAT64_ONLY, KERNELS, Kernel
from jaxmort.messages import note, unknown
from jaxmort.runtime.plan import asked_plan, following
from jaxmort.runtime.program import Program
from jaxmort.runtime.progress import progress_bar

TOLERANCES = {"float64": 1e-6, "float32": 1e-2}
"""The largest difference that counts as agreement, as a share of the quantity's largest value."""
_RUNS = 3


def compare_with_cpu(
    names: Sequence[str] | None = None, *, device: Any = None, precision: str | None = None
) -> pd.DataFrame:
    """A row for each kernel and quantity: the largest difference, and microseconds a case once compiled.

    A case's time is that of the job over the rows computed, which padding makes more than were asked for.
    """
    for name in set(names or ()) - set(KERNELS):
        raise unknown("kernel", name, KERNELS)
    rows = []
    with progress_bar(len(names or KERNELS), "Kernels") as advance:
        for name in names or KERNELS:
            advance(1)
            if precision == "float32" and name in FLOAT64_ONLY:
                note(f"{name} needs float64, and is left out.")
                continue
            truth, on_cpu = _run(KERNELS[name], "cpu", "float64", plan="cpu")
            found, on_device = _run(KERNELS[name], device, precision, plan=asked_plan())
            for quantity, values in truth.items():
                error, size = np.abs(found[quantity] - values).max(), np.abs(values).max()
                agrees = error <= TOLERANCES[precision or "float64"] * size
                rows.append((name, quantity, float(size), float(error), agrees, on_cpu, on_device))
    columns = ["kernel", "quantity", "largest_value", "largest_error", "agrees", "cpu_us", "device_us"]
    return pd.DataFrame(rows, columns=columns)


def _run(
    kernel: Kernel, device: Any, precision: str | None, plan: str | None
) -> tuple[dict[str, np.ndarray], float]:
    cases = np.arange(kernel.cases) / kernel.cases  # Exact in float32 too.
    with following(plan):
        program = Program(kernel.fn, cases, len(cases), device=device, precision=precision)
    seconds = []
    for _ in range(_RUNS):
        start = time.perf_counter()
        (results,) = program.run([cases])
        seconds.append(time.perf_counter() - start)
    return results, 1e6 * min(seconds) / program.layout.computed(len(cases))
