"""The change in the sex gap by age, for 500 pairs of dates and 111 ages, against finite differences.

python benchmarks/speed_decomposition.py

The pairs are years of the USA sample, one to six apart.
"""

from collections.abc import Callable

import numpy as np
import timing
from jaxtyping import Float

import jaxmort as jm
from jaxmort.analysis.decomposition.plan_effects import step_effects

PAIRS, STEPS = 500, 20
Tables = Float[np.ndarray, "pair 4 age"]
Parts = Float[np.ndarray, "pair sex age"]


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


def main() -> None:
    timing.print_machine()
    tables, widths = real_pairs(), jm.load_sample("usa").widths
    ends = expectancy(tables.reshape(-1, len(widths)).T).reshape(-1, 4)
    change = ends @ [-1, 1, 1, -1]

    def parts_of(effects: tuple[np.ndarray, ...]) -> Parts:
        return np.stack(effects[2:4], axis=1)

    contenders: dict[str, Callable[[], Parts]] = {
        "jaxmort.gap_effects, on one device": lambda: parts_of(
            jm.gap_effects(*tables.swapaxes(0, 1), widths=widths)
        ),
        "jaxmort, on all cores, as `decompose` runs it": lambda: parts_of(step_effects(tables, widths)),
        f"NumPy finite differences, {STEPS} steps": lambda: finite_differences(tables),
        "the same, specialised to reuse one life table": lambda: reused_tables(tables),
    }
    first_calls = {name: timing.timed(fn) for name, fn in contenders.items()}
    ours, first_call = next(iter(first_calls.values()))
    title = f"{len(tables)} pairs of dates, 2 sexes, {len(widths)} ages"
    timing.print_ratios(title, timing.race(contenders, rounds=4), first_call)
    print("\nThe largest remainder, and the largest difference from jaxmort's parts, in years")
    for name, (parts, _) in first_calls.items():
        remainder, difference = np.abs(parts.sum(axis=(1, 2)) - change).max(), np.abs(parts - ours).max()
        print(f"  {name:<48} {remainder:>10.1e} {difference:>10.1e}")
        if not (difference < 1e-4 and remainder < (1e-9 if name.startswith("jaxmort") else 1e-3)):
            raise SystemExit(f"{name} does not compute the same decomposition.")


if __name__ == "__main__":
    main()
