"""Modified Lee-Carter rates for 155 countries x 1,000 trajectories x 17 periods x 2 sexes.

Run: python benchmarks/speed_projection.py WPP_FOLDER
The trajectories are synthetic: random walks around the UN's medians. NumPy is timed on some countries.
"""

import argparse
import resource
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from timing import print_machine, print_ratios, race, timed

import jaxmort as jm
from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.models.un.baseline import start_of

PATHS, TOLERANCE, SHOWN = 1000, 1e-8, 22
BLOCK = 4250  # Life tables at a time, so that NumPy's vectors stay in the cache.
COUNTRIES = Path(__file__).parents[1] / "examples" / "published" / "gu-pelletier-sawyer-countries.csv"
INFANT = (
    ((0.01724, 0.06891), (0.14903, 0.04667, 0.31411), (-2.05527, 3.88089, 0)),
    ((0.0230, 0.08307), (0.14929, 0.02832, 0.29915), (-1.99545, 3.26021, 0)),
)
CHILD = ((1.522, -1.518, 1.361), (1.651, -2.816, 1.352))


def trajectories(medians: pd.DataFrame) -> pd.DataFrame:
    """Female e0 walks by 0.8 years a period, and the gap by 0.25."""
    names, years = medians["population"].unique(), medians["year"].unique()
    level, gap = np.random.default_rng(0).standard_normal((2, len(names), PATHS, len(years))).cumsum(axis=-1)
    female, male = (
        medians[sex].to_numpy().reshape(len(names), 1, -1) + 0.8 * level for sex in ("e_female", "e_male")
    )
    frame = pd.MultiIndex.from_product(
        [names, range(PATHS), years], names=["population", "path", "year"]
    ).to_frame(False)
    return frame.assign(e_female=female.ravel(), e_male=(male - 0.25 * gap).ravel())


def numpy_expectancies(logs: np.ndarray, rates: np.ndarray, sex: int) -> tuple[np.ndarray, np.ndarray]:
    """e0 and e100 by the UN's rules, in place. It omits their constant hazard for rates near 1 and above."""
    e, rest = 1 / rates[-1], np.empty(rates.shape[1])
    for x in range(len(rates) - 2, -1, -1):
        m, n = rates[x], (1, 4, 5)[min(x, 2)]
        if x == SHOWN - 2:
            at_100 = e.copy()
        if x >= 4:
            centre = x - (x in (len(rates) - 2, SHOWN - 2))
            np.subtract(logs[centre - 1], logs[centre + 1], out=rest)
            rest *= 0.1
            rest += m
            rest *= 25 / 12
            rest += 2.5
            if x >= 10:
                np.minimum(rest, 5 - 0.97, out=rest)
        elif x == 1:
            rest[:] = 4 - np.where(rates[0] < 0.107, CHILD[sex][0] + CHILD[sex][1] * rates[0], CHILD[sex][2])
        elif x == 0:
            piece = np.searchsorted(INFANT[sex][0], m, side="right")
            rest[:] = 1 - np.take(INFANT[sex][1], piece) - np.take(INFANT[sex][2], piece) * m
        else:
            rest[:] = 2.5
        rest *= m  # (n - a) m
        rest += 1
        e *= rest - n * m
        e += n
        e /= rest
    return e, at_100


def numpy_bisection(a: np.ndarray, b: np.ndarray, floor: np.ndarray, target: np.ndarray, sex: int) -> tuple:
    """Log rates, and rates pooled at 100+. The bracket is +-8 in the log rate that moves most."""
    k, step, logs, rates = np.zeros(len(target)), 4.0, np.empty(b.shape), np.empty(b.shape)
    for _ in range(60):
        np.multiply(b, k, out=logs)
        logs += a[:, None]
        np.maximum(logs[SHOWN:], floor, out=logs[SHOWN:])
        e, at_100 = numpy_expectancies(logs, np.exp(logs, out=rates), sex)
        far = np.abs(e - target) > TOLERANCE
        if not far.any():
            break
        k += np.copysign(step, e - target) * far
        step /= 2
    return logs, np.vstack([rates[: SHOWN - 1], 1 / at_100])


def numpy_rates(start: list[np.ndarray], e0: np.ndarray) -> np.ndarray:
    """The rates of one country, whose targets have the shape (sex, step x path)."""
    (a, present, ultimate), rates = start, np.empty((2, SHOWN, e0.shape[1]))
    for first in range(0, e0.shape[1], BLOCK):
        block = e0[:, first : first + BLOCK]
        turned = np.sin(np.pi / 2 * np.clip((block.mean(axis=0) - 80) / 22, 0, 1))
        b = present[:, None] + (ultimate - present)[:, None] * turned
        b /= b.max(axis=0)
        floor = np.array(-np.inf)
        for sex in range(2):
            logs, rates[sex, :, first : first + BLOCK] = numpy_bisection(a[sex], b, floor, block[sex], sex)
            floor = np.where(block[0] > block[1], logs[SHOWN:], -np.inf)
    return rates.reshape(2, SHOWN, -1, PATHS)


def numpy_quantiles(start: list[np.ndarray], e0: np.ndarray) -> np.ndarray:
    """Their median and 80% bounds."""
    by_path = numpy_rates(start, e0)
    by_path.sort()
    ranks, weights = np.divmod(np.array([0.5, 0.1, 0.9]) * (PATHS - 1), 1)
    below, above = by_path[..., ranks.astype(int)], by_path[..., ranks.astype(int) + 1]
    return (below + weights * (above - below)).swapaxes(1, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of the World Population Prospects 2017")
    parser.add_argument(
        "--every", type=int, default=20, help="NumPy takes one country in so many (default: 20)"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jm.Note)
    print_machine()
    data = jm.read(arguments.data, list(pd.read_csv(COUNTRIES)["population"]))
    targets = trajectories(jm.read_e0(arguments.data, data.populations, projected=True))
    before = psutil.Process().memory_info().rss
    ours, first_call = timed(lambda: jm.project(data, targets).rates())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    count, periods = len(data.populations), np.arange(len(data.years))
    subset, grid = range(0, count, arguments.every), AgeGrid.of(data.ages, extend=True)
    starts = [
        start_of(data.rates[p], periods >= 0, periods == periods[-1], np.array(False), grid) for p in subset
    ]
    e0 = targets[["e_female", "e_male"]].to_numpy().reshape(count, PATHS, -1, 2)
    tasks = [
        (list(map(np.asarray, start)), e0[p].T.reshape(2, -1))
        for start, p in zip(starts, subset, strict=True)
    ]
    theirs = np.array([numpy_quantiles(*task) for task in tasks])
    same = ours[["rate", "rate_lower", "rate_upper"]].to_numpy().reshape(count, *theirs.shape[1:])[subset]
    all_met = ours["paths"].to_numpy().reshape(count, *theirs.shape[1:-1])[subset] == PATHS
    apart = np.abs(same / theirs - 1)[all_met].max()
    assert apart < 1e-5, apart
    tracemalloc.start()
    numpy_quantiles(*tasks[0])
    numpy_peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    def compare(title: str, whole: Callable[[], object], of_one: Callable[..., np.ndarray]) -> None:
        baseline = f"NumPy bisection, scaled from {len(subset)} countries"
        seconds = race(
            {"jaxmort": whole, baseline: lambda: [of_one(*task).shape for task in tasks]}, rounds=2
        )
        seconds[baseline] *= count / len(subset)
        print_ratios(title, seconds)

    print(f"{count} countries x {PATHS:,} trajectories x {e0.shape[2]} periods x 2 sexes")
    projection = jm.project(data, targets)
    compare(
        "The rates of every path", lambda: [part.rates.shape for part in projection.rate_paths()], numpy_rates
    )
    compare(
        "From the table of targets to quantiles", lambda: jm.project(data, targets).rates(), numpy_quantiles
    )
    print(f"\n  jaxmort's first call, which compiles: {first_call:.1f} s")
    checked = data.select(populations=[data.populations[p] for p in subset])
    misses = jm.project(checked, targets).targets()["miss"].abs()
    print(f"  Of the {len(misses):,} targets of NumPy's countries, {misses.isna().sum()} are out of reach,")
    print(f"  and the others are missed by at most {misses.max():.1e} years.")
    print(f"  The two sets of quantiles differ by at most {apart:.1e} of a rate.")
    print(
        f"  Peak memory: {peak / 1e6:,.0f} MB, of which {before / 1e6:,.0f} MB held Python and the targets."
    )
    print(f"  NumPy's work on one country takes {numpy_peak / 1e6:,.0f} MB.")
    print(f"  All paths' rates would take {e0.size * SHOWN * 8e-6:,.0f} MB.")


if __name__ == "__main__":
    main()
