"""What JAX can compute on, and what to install for a GPU that it cannot use.

--check runs every kernel on the device and on the CPU in float64, and prints their largest difference
and both timings. It exits with status 1 if they disagree.
"""

import argparse
import sys

from jaxmort.cli import options, tables, values
from jaxmort.messages import InputError, note

EXAMPLES = ("jaxmort devices", "jaxmort devices --check --kernels life_expectancy --precision float32")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--check", action="store_true", help="compare the device's results with the CPU's")
    parser.add_argument("--kernels", type=values.names, metavar="A,B", help="check only these")
    options.add_device(parser)


def run(args: argparse.Namespace) -> int:
    import jax
    import pandas as pd

    from jaxmort.runtime.devices import PLATFORMS, choose_devices, gpu_advice, local_devices, memory_advice

    chosen = choose_devices(args.device)
    if advice := gpu_advice():
        note(advice)
    if args.check:
        from jaxmort.analysis.device_check import compare_with_cpu

        print(f"Comparing {chosen[0].device_kind} with the CPU in float64.", file=sys.stderr)
        tables.show(table := compare_with_cpu(args.kernels, device=chosen, precision=args.precision))
        return int(not table["agrees"].all())
    if args.kernels or args.precision:
        raise InputError("--kernels and --precision go with --check.")
    rows = [
        {"device": f"{platform}:{i}", "kind": device.device_kind, "used": device in chosen}
        for platform in PLATFORMS
        for i, device in enumerate(local_devices(platform))
    ]
    tables.show(pd.DataFrame(rows))
    if memory := memory_advice():
        note(memory)
    if not advice and not local_devices("gpu"):
        note(f"JAX {jax.__version__} found no GPU, and no NVIDIA driver reports one. Sweeps use every core.")
    return 0
