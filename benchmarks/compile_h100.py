"""Compile the kernels for an NVIDIA H100, with no GPU, and print their launches, loops and memory.

This shows that the code compiles, and into what. It says nothing about how fast it runs. It needs JAX's
CUDA plugin and NVIDIA's assembler, which jaxmort's extra `cuda` installs. Name kernels to compile only those.
"""

import os
import re
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.experimental.topologies import get_topology_desc

from jaxmort.analysis.kernels import KERNELS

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


def main(names: list[str]) -> None:
    sharding = jax.sharding.SingleDeviceSharding(h100())
    print(f"{'kernel':<22}{'cases':>8}{'kernels':>9}{'loops':>7}{'scratch MB':>12}{'compile s':>11}")
    for name in names or KERNELS:
        fn, count = KERNELS[name]
        start = time.perf_counter()
        cases = jax.ShapeDtypeStruct((count,), jnp.float64, sharding=sharding)
        compiled = jax.jit(jax.vmap(fn)).lower(cases).compile()
        text, scratch = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes / 1e6
        kernels, loops = len(re.findall(r" (fusion|custom-call|sort)\(", text)), text.count(" while(")
        seconds = time.perf_counter() - start
        print(f"{name:<22}{count:>8,}{kernels:>9}{loops:>7}{scratch:>12,.1f}{seconds:>11.1f}", flush=True)
        if loops and name in MUST_HAVE_NO_LOOP:
            sys.exit(f"{name} should have no loop on a GPU.")


if __name__ == "__main__":
    main(sys.argv[1:])
