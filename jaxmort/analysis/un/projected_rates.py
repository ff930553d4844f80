"""What `project` returns. It computes what is asked of it, a few hundred trajectories at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmort.analysis.forecasting.forecast import Paths
from jaxmort.analysis.results import with_status
from jaxmort.analysis.un.methods import Method
from jaxmort.checks import checked_level, interval_ends
from jaxmort.data.mortality import Mortality
from jaxmort.lifetable.table import life_expectancy
from jaxmort.messages import InputError, listing, runs
from jaxmort.models.un.age_grid import AgeGrid
from jaxmort.models.un.baseline import Start, extended
from jaxmort.models.un.rate_steps import Projected, run
from jaxmort.numerics.status import LABELS
from jaxmort.readers.e0_targets import Targets
from jaxmort.runtime.blocks import each
from jaxmort.runtime.memory import check_memory
from jaxmort.runtime.program import Lanes, Program
from jaxmort.runtime.progress import progress_bar

LANES = 256
"""For each device: enough to keep it busy while the last population's paths are sorted."""


class _Quantiles(NamedTuple):
    values: Float[np.ndarray, "share population sex step age"]
    met: Int[np.ndarray, "population sex step"]
    status: Int[np.ndarray, "population sex step"]


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """Rates that meet targets. `data` is the past that they start from, with any stand-ins."""

    data: Mortality
    _method: Method
    _starts: Start
    _targets: Targets

    def rates(self, *, level: float = 80) -> pd.DataFrame:
        """One row a cell: population, sex, year, age, rate, status.

        With paths, `rate` is the median of those that meet their target, `paths` counts them, and rate_lower
        and rate_upper bound the central `level` per cent. The status is `ok` only if all do.
        """
        level, single = checked_level(level), self._targets.paths is None
        values, met, status = self._median if single else self._quantiles([0.5, *interval_ends(level)])
        ages = self._method.grid.starts[: values.shape[-1]]
        columns = {"age": np.tile(ages, status.size)}
        columns |= zip(("rate", "rate_lower", "rate_upper"), values.reshape(len(values), -1), strict=False)
        columns |= {} if single else {"paths": met.repeat(len(ages))}
        labels = pd.array(LABELS, dtype="str").take(status.repeat(len(ages)))
        return self._labels(status, len(ages)).assign(**columns, status=labels)

    def targets(self) -> pd.DataFrame:
        """One row a target: population, sex, year, (path,) target, miss, status.

        `miss` is the life expectancy of the rates, by `life_expectancy`, less the target.
        """
        paths, wanted = self._targets.paths, self._targets.values.transpose(0, 3, 2, 1)
        table: dict[str, Any] = {
            "widths": np.diff(self._method.grid.ages[: self._method.grid.shown], append=np.inf),
            "method": "un",
        }
        found: np.ndarray = np.empty(wanted.shape)
        status: np.ndarray = np.empty(wanted.shape, int)
        for p, (rates, own) in enumerate(self._populations()):
            status[p] = own.swapaxes(0, 1)
            for s, sex in enumerate(self.data.sexes):
                found[p, s] = life_expectancy(rates[:, s].swapaxes(1, 2).copy(), sex=sex, **table)
        frame = self._labels(status[..., 0], status.shape[-1])
        if paths is not None:
            frame["path"] = np.tile(paths, len(frame) // len(paths))
        frame = frame.assign(target=wanted.ravel(), miss=(found - wanted).ravel())
        return with_status(frame, status.ravel(), "rates", partial=True)

    def to_mortality(self) -> Mortality:
        """The rates (with paths, their medians) after the data's last period, which comes first."""
        data, grid = self.data, self._method.grid
        last = data.rates[:, :, -1:]
        if grid.shown > len(data.ages):
            last = np.exp(jax.vmap(lambda rates: extended(rates, grid))(last))
        ages = grid.starts[: grid.shown]
        return Mortality(
            populations=data.populations,
            sexes=data.sexes,
            years=np.append(data.years[-1], self._targets.years),
            ages=ages,
            widths=np.diff(ages, append=np.inf),
            rates=np.concatenate([last, self._median.values[0]], axis=2),
            period=data.period,
        )

    def rate_paths(self) -> Iterator[Paths]:
        """Each trajectory's rates, a few at a time: `.population .numbers .years .rates`.

        They are NaN where a target is not met, and `targets` says why.
        """
        years, paths, _ = self._targets
        if paths is None:
            raise InputError("These targets have no trajectories. Number them in a path column.")
        return (
            Paths(
                self.data.populations[p],
                paths[first:][: part.rates.shape[-1]],
                years,
                part.rates.transpose(3, 1, 0, 2),
            )
            for p, first, part in self._parts()
        )

    def __repr__(self) -> str:
        years, paths, _ = self._targets
        parts = [self._method.name, listing(self.data.populations), runs(years, self.data.period)]
        return f"Projection({'; '.join(parts if paths is None else [*parts, f'{len(paths):,} paths'])})"

    @cached_property
    def _median(self) -> _Quantiles:
        return self._quantiles([0.5])

    def _quantiles(self, shares: list[float]) -> _Quantiles:
        each = []
        for rates, status in self._populations():
            rates.sort()  # The NaN of unmet targets go last.
            met = np.sum(status == 0, axis=-1)
            position = np.array(shares) * np.maximum(met - 1, 0)[..., None, None]
            below, above = (
                np.take_along_axis(rates, to(position).astype(int), -1) for to in (np.floor, np.ceil)
            )
            each.append(
                ((below + position % 1 * (above - below)).transpose(3, 1, 0, 2), met.T, status.max(axis=-1).T)
            )
        values, met, status = map(np.array, zip(*each, strict=True))
        if status.any():
            what = (
                "rates"
                if self._targets.paths is None
                else "rates on some paths, which the quantiles leave out,"
            )
            with_status(self._labels(status), status.ravel(), what, partial=True)
        return _Quantiles(values.swapaxes(0, 1), met, status)

    def _labels(self, cells: Int[np.ndarray, "population sex step"], repeats: int = 1) -> pd.DataFrame:
        p, s, t = np.indices(cells.shape).reshape(3, -1).repeat(repeats, axis=1)
        names = {"population": (self.data.populations, p), "sex": (self.data.sexes, s)}
        columns = {name: pd.array(labels, dtype="str").take(index) for name, (labels, index) in names.items()}
        return pd.DataFrame(columns | {"year": self._targets.years[t]})

    def _populations(self) -> Iterator[Projected]:
        """All the paths of one population after another, in the same arrays."""
        _, count, steps, _ = self._targets.values.shape
        shape = (steps, 2, self._method.grid.shown, count)
        check_memory(count, 8 * int(np.prod(shape)), "Give fewer paths, or take them from rate_paths().")
        held = Projected(np.empty(shape), np.empty((steps, 2, count), np.int32))
        for _, first, part in self._parts():
            end = first + part.status.shape[-1]
            for whole, values in zip(held, part, strict=True):
                whole[..., first:end] = values
            if end == count:
                yield held

    def _parts(self) -> Iterator[tuple[int, int, Projected]]:
        """A population's number, that of a path, and the results of paths from it on, along the last axis."""
        populations, count, steps, _ = self._targets.values.shape
        e0, total = self._targets.values.reshape(-1, steps, 2), populations * count
        rules = jax.tree.map(np.asarray, self._method.rules)

        def take(rows: np.ndarray) -> Any:
            items = np.minimum(rows[:, None] * LANES + np.arange(LANES), total - 1)
            by_lane = jax.tree.map(
                lambda x: np.moveaxis(x, 1, -1),
                (jax.tree.map(lambda x: x[items // count], self._starts), e0[items]),
            )
            return (*by_lane, jax.tree.map(lambda x: np.broadcast_to(x, (len(rows), *x.shape)), rules))

        rows, item = -(-total // LANES), 0
        fn = partial(_of_rows, self._method.grid)
        program = Program(fn, take(np.arange(1)), rows, lanes=Lanes(1), chunk_bytes=2**23)
        with progress_bar(total, "Projecting", show=None if rows > 64 else False) as advance:
            for _, results in program.stream(take, rows):
                for row in zip(*results, strict=True):
                    start, stop = item, min(item + LANES, total)
                    while item < stop:
                        end = min(stop, (item // count + 1) * count)
                        yield (
                            item // count,
                            item % count,
                            Projected(*(x[..., item - start : end - start] for x in row)),
                        )
                        item = end
                    advance(stop - start)


def _of_rows(grid: AgeGrid, rows: tuple[Any, ...], used: Any) -> Projected:
    # A row fills a CPU's lanes already, and `vmap` would make it take both branches of every condition.
    return each(lambda row: run(row[0], row[1], row[2], grid), rows)
