"""The effects of a plan's steps, added up by item and age group, and their Poisson intervals."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmort.analysis.decomposition.comparisons import Plan
from jaxmort.analysis.observed.table_rates import table_rates
from jaxmort.checks import checked_level, checked_seed, interval_ends, whole_number
from jaxmort.data.mortality import Mortality
from jaxmort.gap.effects import GapEffects, gap_effects
from jaxmort.messages import Note, note
from jaxmort.runtime.program import Lanes, Program

Tables = Float[np.ndarray, "step 4 age"]
Positions = Int[np.ndarray, " group"]

_STEPS_IN_A_BLOCK = 16  # With two sexes, one block of the kernel.
_CHUNK_BYTES = 2**21  # A call pays for its padding, so it holds few rows.
_MOST_CELLS = 2**23


def step_effects(tables: Tables, widths: Float[np.ndarray, " age"]) -> GapEffects:
    """`gap_effects` on all devices."""
    fn, lanes = partial(_of_block, tuple(widths.tolist())), Lanes(_STEPS_IN_A_BLOCK)
    return next(Program(fn, tables, len(tables), lanes=lanes, chunk_bytes=_CHUNK_BYTES).run([tables]))


def _of_block(widths: tuple[float, ...], tables: Any, used: Any) -> GapEffects:
    return gap_effects(*tables.swapaxes(0, 1), widths=widths)


def added(values: Any, first: Int[np.ndarray, " item"], groups: Positions) -> Any:
    """Values by step and age, summed over each item's steps and each group's ages."""
    return np.add.reduceat(np.add.reduceat(values, groups, axis=-1), first, axis=-2)


class Resampling(NamedTuple):
    """The options of `intervals`. With no draws there are none."""

    draws: int
    level: float
    seed: int

    @classmethod
    def of(cls, draws: int, level: float, seed: int) -> "Resampling":
        """A user's options, checked."""
        draws = whole_number("draws, unless it is 0,", draws, 2 if draws else 0)
        return cls(draws, checked_level(level), checked_seed(seed))


def intervals(
    plan: Plan, youngest: int, groups: Positions, resampling: Resampling
) -> Float[np.ndarray, "effect bound item group"]:
    """Percentile intervals of the ratio effect, the level effect and their total.

    Each cell's deaths are drawn once from a Poisson distribution around those observed, so the steps on
    either side of a date share its draw. A population's stream depends on the seed and its name alone.
    """
    (draws, level, seed), (deaths, exposures) = resampling, plan.data.counts("Resampling")
    owners = plan.population[plan.first, 0]
    bounds, failed = np.empty((3, 2, len(owners), len(groups))), 0
    for p in np.unique(owners):
        items, steps = owners == p, plan.population[:, 0] == p
        dates, position = np.unique(plan.date[steps], return_inverse=True)
        observed, exposed = deaths[p][:, dates], exposures[p][:, dates]
        random = np.random.default_rng([seed, *plan.data.populations[p].encode()])
        batch, results = max(1, _MOST_CELLS // (2 * observed.size)), []
        for done in range(0, draws, batch):
            drawn = random.poisson(np.nan_to_num(observed), (min(batch, draws - done), *observed.shape))
            rates = _closed_rates(plan.data, np.where(np.isnan(observed), np.nan, drawn), exposed)
            tables = rates[:, plan.side, position.reshape(-1, 4), youngest:]
            effects = step_effects(tables.reshape(-1, *tables.shape[2:]), plan.data.widths[youngest:])
            pair = np.stack([effects.ratio, effects.level]).reshape(2, *tables.shape[:2], -1)
            results.append(added(pair, plan.first[items] - steps.argmax(), groups))
        pair = np.concatenate(results, axis=1)
        lost = np.isnan(pair).any(axis=(0, 3))
        failed += lost[:, ~lost.all(axis=0)].sum()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN")  # Such an item has a status of its own.
            quantile = np.nanquantile if lost.any() else np.quantile
            for number, values in enumerate([*pair, pair.sum(axis=0)]):
                bounds[number][:, items] = quantile(values, interval_ends(level), axis=0)
    if failed:
        note(f"{failed:,} draws had too few deaths for a life table, and the intervals leave them out.")
    return bounds


def _closed_rates(
    data: Mortality, deaths: Float[np.ndarray, "draw sex year age"], exposures: Any
) -> Float[np.ndarray, "draw sex year age"]:
    """The draws' rates, with their oldest ages closed by the rule for the observed ones."""
    drawn = Mortality.from_counts(
        deaths=deaths,
        exposures=np.broadcast_to(exposures, deaths.shape),
        populations=tuple(map(str, range(len(deaths)))),
        sexes=data.roles,
        years=np.arange(deaths.shape[2]),
        **{name: getattr(data, name) for name in ("ages", "widths", "cohort")},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Note)
        return table_rates(drawn).rates
