"""Compile the programs that an NVIDIA H100 would run, with no GPU: their launches, loops and memory.

This shows that the code compiles, and into what. It says nothing about how fast it runs. It needs JAX's
CUDA plugin and NVIDIA's assembler, which jaxmort's extra `cuda` installs. Name kernels to compile only those,
or a sample for the programs of its Li-Lee forecast.
"""

import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import jaxmort as jm
from jaxmort.analysis.kernels import KERNELS
from jaxmort.runtime.program import Program

MUST_HAVE_NO_LOOP = ("life_expectancy", "sex_gap_tabulated", "sex_gap_gompertz")


def h100() -> jax.Device:
    """A device that can be compiled for, but not run on."""
    if (nvidia := find_spec("nvidia")) is None or find_spec("jax_plugins") is None:
        sys.exit("JAX's CUDA plugin is not installed. Run: pip install '.[cuda]'")
    tools = [str(Path(folder, "cu13", "bin")) for folder in nvidia.submodule_search_locations or ()]
    os.environ["PATH"] = os.pathsep.join([*tools, os.environ["PATH"]])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()  # This loads the plugins.
    description = Path(__file__).with_name("h100.txtpb").read_text()
    return get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]


def programs_of(work: Callable[[], Any]) -> list[tuple[Program, int]]:
    """The programs that `work` runs, each with its number of rows."""
    with mock.patch.object(Program, "__init__", autospec=True, side_effect=Program.__init__) as made:
        work()
    last = {repr(call.args[0].results): (call.args[0], call.args[3]) for call in made.call_args_list}
    return list(last.values())


def jobs(names: list[str]) -> Iterator[tuple[str, Program, int]]:
    for name in names or [*KERNELS, "denmark"]:
        if name in KERNELS:
            fn, count = KERNELS[name]
            yield name, Program(fn, np.zeros(1), count), count
            continue
        data = jm.load_sample(name)
        found = programs_of(
            lambda data=data: jm.fit(data, "li-lee").forecast(30, paths=1000).life_expectancy()
        )
        for title, job in zip(("li-lee", "processes", "forecast", "1,000 paths"), found, strict=True):
            yield f"{name}: {title}", *job


def main(names: list[str]) -> None:
    os.environ["JAXMORT_PLAN"], card = "gpu", h100()
    warnings.simplefilter("ignore", jm.Note)
    print(f"{'job':<26}{'rows':>8}{'block':>8}{'kernels':>9}{'loops':>7}{'memory MB':>12}{'compile s':>11}")
    for name, program, count in jobs(names):
        start, program.layout = time.perf_counter(), program.layout._replace(devices=(card,))
        compiled = program.lower().program.compile()
        text, used = compiled.as_text(), compiled.memory_analysis()
        memory = (used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes) / 1e6
        kernels, loops = len(re.findall(r" (fusion|custom-call|sort)\(", text)), text.count(" while(")
        sizes, seconds = f"{count:>8,}{program.layout.block:>8,}", time.perf_counter() - start
        print(f"{name:<26}{sizes}{kernels:>9}{loops:>7}{memory:>12,.1f}{seconds:>11.1f}", flush=True)
        if loops and name in MUST_HAVE_NO_LOOP:
            sys.exit(f"{name} should have no loop on a GPU.")


if __name__ == "__main__":
    main(sys.argv[1:])
