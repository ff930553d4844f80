"""How a sweep's time and peak memory grow: in memory, streamed to Parquet, and reduced.

Each run has a process of its own, so that its peak memory is its own. Times leave out compilation.
"""

import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from speed_sweep import tabulated_gap
from timing import print_machine, timed

import jaxmort as jm


def measure(mode: str, millions: int) -> tuple[float, float]:
    """The best seconds, and the peak megabytes, for this many million scenarios of 110 ages."""
    axes = {
        "beta": np.linspace(0.08, 0.12, 100),
        "delta_alpha": np.linspace(0.8, 1.6, 100),
        "delta_beta": np.linspace(-0.012, -0.002, 100),
        "t": np.linspace(0, 100, millions),
    }
    jm.sweep(tabulated_gap, **dict.fromkeys(axes, 0.1))
    reductions = {"widest": jm.Maximum("theta"), "mean": jm.Mean("theta"), "count": jm.Count()}
    seconds = []
    for _ in range(2 if millions < 100 else 1):
        with tempfile.TemporaryDirectory() as folder:
            options = {"in memory": {}, "streamed": {"out": folder}, "reduced": {"reduce": reductions}}[mode]
            result, taken = timed(lambda options=options: jm.sweep(tabulated_gap, **axes, **options))
        assert mode != "reduced" or result["count"] == millions * 10**6
        seconds.append(taken)
        del result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return min(seconds), peak / 1e6 * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    runs = {}
    for run in [("streamed", 1), ("streamed", 10), ("in memory", 10), ("reduced", 100)]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak = runs[run] = process.submit(measure, *run).result()
        print(f"{run[1]:>4} million {run[0]:<10} {seconds:7.2f} s {peak:7,.0f} MB", flush=True)
    time_growth, memory_growth = np.divide(runs["streamed", 10], runs["streamed", 1])
    print(f"Ten times the scenarios: {time_growth:.1f} times the time, {memory_growth:.2f} times the memory")
    print(f"Streaming keeps {runs['in memory', 10][0] / runs['streamed', 10][0]:.0%} of the in-memory rate")
    print_machine()


if __name__ == "__main__":
    main()
