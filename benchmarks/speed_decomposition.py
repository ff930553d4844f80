"""The change in the sex gap by age, for 500 pairs of dates and 111 ages, against NumPy.

python benchmarks/speed_decomposition.py

The pairs are years of the USA sample, one to six apart.
"""

from collections.abc import Callable

import numpy as np
import timing
from jaxtyping import Float

import jaxmort as jm
from jaxmort.analysis.decomposition.plan_effects import step_effects
from jaxmort.numerics.kronrod import lobatto_kronrod

PAIRS, STEPS = 500, 20
Tables = Float[np.ndarray, "pair 4 age"]
Parts = Float[np.ndarray, "pair sex age"]
SCRATCH: dict[tuple[int, ...], np.ndarray] = {}  # Kept between calls, which spares NumPy its page faults.


def real_pairs() -> Tables:
    """Female and male rates at the first date, then at the second."""
    rates = jm.load_sample("usa").both_sexes().rates[0].swapaxes(0, 1)
    pairs = [np.concatenate([rates[:-lag], rates[lag:]], axis=1) for lag in range(1, 7)]
    return np.concatenate(pairs)[:PAIRS]


def expectancy(rates: Float[np.ndarray, "age table"]) -> Float[np.ndarray, " table"]:
    """By the backward recurrence, in place, which is faster in NumPy than a cumulative sum."""
    survive = np.exp(-rates[:-1])
    lived = (1 - survive) / rates[:-1]
    result = 1 / rates[-1]
    for age in range(len(lived) - 1, -1, -1):
        result *= survive[age]
        result += lived[age]
    return result


def finite_differences(tables: Tables, together: int = 4) -> Parts:
    """Horiuchi's method, for any function: at each step's midpoint, move each rate half a step up and down.

    Only the sex whose rate moves is recomputed, and `together` steps at a time keep the arrays in the cache.
    """
    ages = tables.shape[-1]
    diagonal, parts = np.arange(ages), np.zeros((len(tables), 2, ages))
    moved = np.empty((ages, together, 2, ages))
    for pair, sex in np.ndindex(parts.shape[:2]):
        start, change = tables[pair, sex], np.log(tables[pair, sex + 2] / tables[pair, sex])
        middles = start[:, None] * np.exp(change[:, None] * (np.arange(STEPS) + 0.5) / STEPS)
        factors = np.exp(change[:, None] * [0.5 / STEPS, -0.5 / STEPS])
        for first in range(0, STEPS, together):
            middle = middles[:, first : first + together]
            moved[:] = middle[:, :, None, None]
            moved[diagonal, :, :, diagonal] = middle[:, :, None] * factors[:, None]
            up, down = expectancy(moved.reshape(ages, -1)).reshape(together, 2, ages).sum(axis=0)
            parts[pair, sex] += up - down
    return parts * [[1], [-1]]


def reused_tables(tables: Tables, together: int = 50) -> Parts:
    """The same differences for life expectancy alone, where a moved rate changes one row of a table."""

    def one_row(rates: np.ndarray, later: np.ndarray) -> np.ndarray:
        survive = np.exp(-rates)
        survive[-1] = 0
        return (1 - survive) / rates + survive * later

    parts = []
    for block in np.array_split(tables, len(tables) // together):
        start = np.ascontiguousarray(block[:, :2].reshape(-1, block.shape[-1]).T)[:, None]
        change = np.log(block[:, 2:].reshape(-1, block.shape[-1]).T[:, None] / start)
        rates = start * np.exp(change * ((np.arange(STEPS) + 0.5) / STEPS)[:, None])
        survive, later, alive = np.exp(-rates), np.zeros_like(rates), np.ones_like(rates)
        lived = (1 - survive) / rates
        later[-2] = 1 / rates[-1]
        for age in range(len(rates) - 2, 0, -1):
            later[age - 1] = lived[age] + survive[age] * later[age]
        for age in range(1, len(rates)):
            alive[age] = alive[age - 1] * survive[age - 1]
        half = np.exp(change / (2 * STEPS))
        differences = alive * (one_row(rates * half, later) - one_row(rates / half, later))
        parts.append(differences.sum(axis=1).T.reshape(len(block), 2, -1))
    return np.concatenate(parts) * [[1], [-1]]


def same_algorithm(tables: Tables, together: int = PAIRS) -> Parts:
    """jaxmort's line integral, in place, for positive rates at single ages and one panel, which must pass.

    The gradient is that of a backward and a forward pass over age, at each of Kronrod's 13 nodes.
    """
    nodes, fine, coarse = lobatto_kronrod(7)
    ages, rules = tables.shape[-1], np.stack([fine, fine - coarse])
    parts = np.empty((len(tables), 2, ages))
    if (shape := (2, ages, len(nodes), 2 * together)) not in SCRATCH:
        SCRATCH[shape] = np.empty(shape)
    (survive, slope), (minus_rate, lived, later, alive) = SCRATCH[shape], np.empty((4, *shape[2:]))
    line, sums = np.stack([np.ones_like(nodes), nodes], axis=1), np.empty((ages, 2, 2 * together))
    for first in range(0, len(tables), together):
        path = np.log(tables[first : first + together].reshape(together, 2, 2, ages).transpose(3, 1, 0, 2))
        path = np.ascontiguousarray(path).reshape(ages, 2, -1)
        path[:, 1] -= path[:, 0]
        np.exp(-(line @ path[-1]), out=later)
        np.negative(later, out=slope[-1])
        for age in range(ages - 2, -1, -1):
            p, m_de_dm = survive[age], slope[age]
            np.exp(np.matmul(line, path[age], out=minus_rate), out=minus_rate)
            np.exp(np.negative(minus_rate, out=minus_rate), out=p)
            np.subtract(p, 1, out=lived)
            lived /= minus_rate
            later *= p
            np.multiply(later, minus_rate, out=m_de_dm)
            m_de_dm += p
            m_de_dm -= lived
            later += lived
        alive[:] = 1
        for age in range(ages):
            np.matmul(rules, np.multiply(slope[age], alive, out=lived), out=sums[age])
            alive *= survive[age] if age < ages - 1 else 1
        found, doubt = sums[:, 0] * path[:, 1], np.abs(sums[:, 1])
        doubt *= np.sqrt(doubt / (doubt + np.abs(sums[:, 0]))) * np.maximum(np.abs(path[:, 1]), 1)
        assert max(doubt.sum(axis=0).max(), np.abs(later[-1] - later[0] - found.sum(axis=0)).max()) < 1e-10
        parts[first : first + together] = found.T.reshape(together, 2, ages)
    return parts * [[1], [-1]]


def main() -> None:
    timing.print_machine()
    tables, widths = real_pairs(), jm.load_sample("usa").widths
    ends = expectancy(tables.reshape(-1, len(widths)).T).reshape(-1, 4)
    change = ends @ [-1, 1, 1, -1]

    def parts_of(effects: tuple[np.ndarray, ...]) -> Parts:
        return np.stack(effects[2:4], axis=1)

    contenders: dict[str, Callable[[], Parts]] = {
        "jaxmort, as `decompose` runs it; all cores": lambda: parts_of(step_effects(tables, widths)),
        "jaxmort.gap_effects; one device": lambda: parts_of(
            jm.gap_effects(*tables.swapaxes(0, 1), widths=widths)
        ),
        "NumPy, jaxmort's algorithm in place; 1 core": lambda: same_algorithm(tables),
        f"NumPy differences, {STEPS} steps; 1 core": lambda: finite_differences(tables),
        "NumPy differences, one life table; 1 core": lambda: reused_tables(tables),
    }
    first_calls = {name: timing.timed(fn) for name, fn in contenders.items()}
    ours, first_call = next(iter(first_calls.values()))
    title = f"{len(tables)} pairs of dates, 2 sexes, {len(widths)} ages"
    timing.print_ratios(title, timing.race(contenders, rounds=4), first_call)
    print("\nThe largest remainder, and the largest difference from jaxmort's parts, in years")
    for name, (parts, _) in first_calls.items():
        remainder, difference = np.abs(parts.sum(axis=(1, 2)) - change).max(), np.abs(parts - ours).max()
        print(f"  {name:<48} {remainder:>10.1e} {difference:>10.1e}")
        if max(difference, remainder / 10) > (1e-4 if "differences" in name else 1e-10):
            raise SystemExit(f"{name} does not compute the same decomposition.")


if __name__ == "__main__":
    main()
