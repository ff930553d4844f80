"""The user's wait from a new process, on the Danish sample, against the first release.

Both are installed into scratch folders, beside this environment's libraries. The times are those beyond a
process that only imports JAX and pandas. It needs the project's git history. Name jobs to time only those.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from timing import print_machine

ROOT, RELEASE = Path(__file__).resolve().parents[1], "0f81737"
SCRIPT = (
    "import jaxmort as jm; jm.fit(jm.read('denmark'), 'li-lee').forecast(30, paths=1000).life_expectancy()"
)
JOBS = {
    "gap": ["-m", "jaxmort", "gap", "denmark"],
    "zenith": ["-m", "jaxmort", "zenith", "denmark"],
    "forecast": ["-m", "jaxmort", "forecast", "denmark", "--paths", "1000"],
    "decompose": ["-m", "jaxmort", "decompose", "denmark"],
    "script": ["-c", SCRIPT],
    "report": ["-m", "jaxmort", "report"],
}
COMMANDS = ("gap", "zenith", "forecast", "decompose")


def install(scratch: Path) -> dict[str, Path]:
    """The folders that hold the release and this checkout."""
    archive = scratch / "release.tar.gz"
    subprocess.run(["git", "archive", "--prefix=jaxmort/", "-o", archive, RELEASE], cwd=ROOT, check=True)
    for name, source in {"release": archive, "now": ROOT}.items():
        command = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", scratch / name, source]
        subprocess.run(command, check=True, capture_output=True)
    return {name: scratch / name for name in ("release", "now")}


def seconds(arguments: list[str], package: Path, home: str) -> float:
    """Of one whole process, whose caches are under `home`."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA"))}
    own = {
        "PYTHONPATH": str(package),
        "HOME": home,
        "XDG_CACHE_HOME": home,
        "MPLCONFIGDIR": str(package.parent),
    }
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=home, env=kept | own, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="|".join(JOBS))
    parser.add_argument("--rounds", type=int, default=3)
    args, times, imports = parser.parse_args(), defaultdict(list), []
    with tempfile.TemporaryDirectory() as scratch:
        packages = install(Path(scratch))
        seconds(
            ["-c", "import matplotlib.figure"], packages["now"], scratch
        )  # Its list of fonts is not ours.
        for job in args.jobs * args.rounds:
            homes = {name: tempfile.mkdtemp(dir=scratch) for name in packages}
            for cache in ("empty", "filled", "filled"):
                imports.append(seconds(["-c", "import jax.numpy, pandas"], packages["now"], scratch))
                for name, package in packages.items():
                    times[job, cache, name].append(seconds(JOBS[job], package, homes[name]))
    floor = statistics.median(imports)
    beyond = {key: statistics.median(values) - floor for key, values in times.items()}
    rows = {job: [job] for job in args.jobs} | ({"the four": COMMANDS} if {*COMMANDS} <= {*args.jobs} else {})
    print_machine()
    print(f"Median seconds beyond the {floor:.2f} that importing JAX and pandas takes\n")
    print(
        f"{'':<12}"
        + "".join(f"{cache + ': release':>18}{'now':>8}{'ratio':>7}" for cache in ("empty", "filled"))
    )
    for title, jobs in rows.items():
        pairs = [
            [sum(beyond[job, cache, name] for job in jobs) for name in packages]
            for cache in ("empty", "filled")
        ]
        print(f"{title:<12}" + "".join(f"{old:>18.2f}{new:>8.2f}{old / new:>7.1f}" for old, new in pairs))


if __name__ == "__main__":
    main()
