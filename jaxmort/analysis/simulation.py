"""Life expectancies and rates of central and simulated forecasts, a block of paths at a time.

A path depends on the seed, its population's name and its own number, and on nothing else.
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxmort.analysis.estimation import rows_of
from jaxmort.batch.memory import check_memory
from jaxmort.batch.program import Program, map_items
from jaxmort.lifetable.table import life_expectancy
from jaxmort.models.expectancy import Outlook, Settings
from jaxmort.models.paths import Sampler
from jaxmort.models.protocol import Estimate, Model
from jaxmort.models.window import Grid
from jaxmort.numerics.status import Status

PATHS_IN_A_ROW = 32
HELD_BYTES = 2**27
"""The simulated values that are held at once. Quantiles of more take several passes over the same paths."""
_CHUNK_BYTES = 2**22


class Measure(NamedTuple):
    """What is wanted of a forecast: life expectancy from the age group at position `start`, or the rates."""

    grid: Grid
    start: int | None = None
    cohort: bool = False
    method: str = "constant"

    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """For each single age that a cohort passes through, its age group and the periods gone by."""
        widths = [1 if np.isinf(width) else int(width) for width in self.grid.widths[self.start :]]
        groups = np.repeat(np.arange(len(widths)), widths)
        return groups, np.arange(len(groups)) // self.grid.period

    def beyond(self) -> int:
        """How many periods after its own a value needs."""
        return int(self.diagonal()[1][-1]) if self.cohort else 0

    def __call__(self, log_rates: Float[Array, "sex step age"]) -> Float[Array, "sex value ..."]:
        if self.start is None:
            return jnp.exp(log_rates)
        rates = jnp.exp(log_rates[..., self.start :])
        if self.cohort:
            groups, elapsed = self.diagonal()
            single = rates[:, np.arange(rates.shape[1] - self.beyond())[:, None] + elapsed, groups]
            averaging = (groups[:, None] == np.unique(groups)) / np.bincount(groups)
            rates = single if averaging.shape[0] == averaging.shape[1] else single @ averaging
        rules: dict[str, Any] = {
            "widths": self.grid.widths[self.start :],
            "first_age": self.grid.ages[self.start],
        }
        if self.method == "constant":
            return life_expectancy(rates, **rules)
        by_sex = zip(rates, self.grid.sexes, strict=True)
        return jnp.stack([life_expectancy(m, method=self.method, sex=sex, **rules) for m, sex in by_sex])


def series_names(sexes: tuple[str, ...]) -> tuple[str, ...]:
    """The sexes, and the gap if there is one."""
    return (*sexes, "gap") if {"female", "male"} <= set(sexes) else sexes


def with_gap(values: np.ndarray, sexes: tuple[str, ...]) -> np.ndarray:
    """Life expectancies whose second axis is that of the sexes, with that of `series_names` instead."""
    if "gap" not in series_names(sexes):
        return values
    gap = values[:, sexes.index("female")] - values[:, sexes.index("male")]
    return np.concatenate([values, gap[:, None]], axis=1)


class Simulation:
    """The forecasts of one measure for a batch of estimates, of which `names` are the populations."""

    def __init__(
        self, model: Model, estimate: Estimate, names: Sequence[str], settings: Settings, measure: Measure
    ) -> None:
        self.settings, self.measure = settings, measure
        self._streams = np.array([zlib.crc32(name.encode()) for name in names], np.uint32)
        # Only what changes the program may reach `jit`.
        static = settings._replace(paths=min(settings.paths, 1), level=0, seed=0)
        self._central, self._start, self._samplers = map_items(
            lambda one: _prepared(model, one, static, measure), estimate
        )

    def central(self) -> Float[np.ndarray, "item series step ..."]:
        """The central forecast, from the jump-off on."""
        return self._series(self._central)

    def outlook(self) -> Outlook:
        """The central forecast with the quantiles of the paths, which are linear between order statistics."""
        central, paths = self.central(), self.settings.paths
        bounds = np.full((2, *central.shape), np.nan)
        if paths:
            first = int(not self.measure.cohort)
            bounds[:, :, :, :first] = central[:, :, :first]
            steps, step_bytes = central.shape[2] - first, paths * central[0, :, 0].nbytes
            check_memory(paths, 3 * step_bytes, "Ask for fewer paths.")
            span = steps if steps * step_bytes <= HELD_BYTES else max(HELD_BYTES // step_bytes, 1)
            held = np.empty((central.shape[1], span, *central.shape[3:], paths))
            for start in np.minimum(np.arange(0, steps, span), steps - span):
                for item, path, values in self._blocks(start, span):
                    held[..., path : path + len(values)] = np.moveaxis(values, 0, -1)
                    if path + len(values) == paths:
                        bounds[:, item, :, first + start : first + start + span] = self._quantiles(held)
        results = np.concatenate([central[None], bounds if paths else bounds[:0]])
        finite = np.isfinite(results).all(axis=(0, *range(2, results.ndim)))
        return Outlook(central, bounds[0], bounds[1], np.where(finite, Status.OK, Status.NOT_FINITE))

    def paths(self) -> Iterator[tuple[int, int, Float[np.ndarray, "path series step ..."]]]:
        """Consecutive paths from the jump-off on, with their item and the number of the first."""
        central, first = self.central(), int(not self.measure.cohort)
        for item, path, values in self._blocks(0, central.shape[2] - first):
            start = np.repeat(central[item : item + 1, :, :first], len(values), axis=0)
            yield item, path, np.concatenate([start, values], axis=2)

    def _series(self, values: np.ndarray) -> np.ndarray:
        return values if self.measure.start is None else with_gap(values, self.measure.grid.sexes)

    def _quantiles(self, held: Float[np.ndarray, "... path"]) -> Float[np.ndarray, "2 ..."]:
        held.sort(axis=-1)  # Vectorised, and several times faster than the selection in `np.quantile`.
        places = (0.5 + np.array([-1, 1]) * self.settings.level / 200) * (held.shape[-1] - 1)
        below, above = (held[..., side(places).astype(int)] for side in (np.floor, np.ceil))
        quantiles = np.where(np.isnan(held[..., -1:]), np.nan, below + (above - below) * (places % 1))
        return np.moveaxis(quantiles, -1, 0)

    def _blocks(self, start: int, span: int) -> Iterator[tuple[int, int, np.ndarray]]:
        paths, seed = self.settings.paths, np.array(divmod(self.settings.seed, 2**32), np.uint32)
        each = -(-paths // PATHS_IN_A_ROW)
        total = each * len(self._streams)

        def chunk(first: int, count: int) -> _Row:
            item, row = np.divmod(np.arange(first, min(first + count, total)), each)
            shared = rows_of((self._samplers, self._start, self._streams), item)
            numbers = (row * PATHS_IN_A_ROW).astype(np.uint32)
            return _Row(*shared, np.tile(seed, (len(item), 1)), numbers, np.full(len(item), start))

        program = Program(lambda row: _simulated(row, self.measure, span), chunk(0, 1))
        size = len(program.devices) * program.block
        size *= max(_CHUNK_BYTES // (size * program.row_bytes), 1)
        chunks = (chunk(first, size) for first in range(0, total, size))
        for first, values in zip(range(0, total, size), program.run(chunks, size), strict=True):
            for item in range(first // each, (first + len(values) - 1) // each + 1):
                rows = values[max(item * each - first, 0) : (item + 1) * each - first]
                path = max(first - item * each, 0) * PATHS_IN_A_ROW
                yield item, path, self._series(rows.reshape(-1, *rows.shape[2:])[: paths - path])


class _Row(NamedTuple):
    sampler: Sampler
    jump_off: Float[Array, "sex 1 age"]
    stream: UInt32[Any, ""]
    seed: UInt32[Any, " 2"]
    first_path: UInt32[Any, ""]
    first_step: Int[Any, ""]


@eqx.filter_jit
def _prepared(
    model: Model, estimate: Estimate, settings: Settings, measure: Measure
) -> tuple[Array, Array, Sampler | None]:
    steps = settings.steps + measure.beyond()
    log_rates = model.forecast(estimate, steps, observed=settings.observed)
    options = {name: getattr(settings, name) for name in ("observed", "errors", "drift_uncertainty")}
    sampler = model.sampler(estimate, steps, **options) if settings.paths else None
    return measure(log_rates), log_rates[:, :1], sampler


@eqx.filter_jit
def _simulated(row: _Row, measure: Measure, span: int) -> Float[Array, "path sex step ..."]:
    key = jax.random.fold_in(jax.random.wrap_key_data(row.seed, impl="threefry2x32"), row.stream)
    numbers = row.first_path + jnp.arange(PATHS_IN_A_ROW, dtype=jnp.uint32)
    draws = jax.vmap(lambda number: row.sampler.draw(jax.random.fold_in(key, number)))(numbers)

    def one(draw: Any) -> Array:
        log_rates = row.sampler.log_rates(draw)
        if measure.cohort:
            log_rates = jnp.concatenate([row.jump_off, log_rates], axis=1)
        if (needed := span + measure.beyond()) < log_rates.shape[1]:
            log_rates = jax.lax.dynamic_slice_in_dim(log_rates, row.first_step, needed, axis=1)
        return measure(log_rates)

    return jax.lax.map(one, draws)
