"""Death rates that have a given life expectancy, and a given gap between the sexes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.models.anchored.roots import expectancy, moved
from jaxmort.models.anchored.schedule import BySex, middles
from jaxmort.models.terms import Index, Parameters, Part, Term
from jaxmort.models.window import Grid, Window
from jaxmort.series.process import Process

ByAge = Float[np.ndarray, " age"]

PACE = ((0, 20, 80, 100), (2, 1, 1, 0.2))
"""u(x): how fast a log rate falls, between these ages."""
OPEN_PACE = 0.3
"""The most for an open group. Its rate is 1 / e(x), which moves less than the rates inside it."""
WIDENING = ((0, 10, 35, 70), (0.1, 0, 0, 0.4))
"""Where the male excess grows, when the gap needs more of it than there is."""
LEAST_EXCESS = 0.01
PATTERN = {"child": (10, 0.045), "young": (30, 0.04), "middle": (60, 0.025), "old": (90, 0.012)}
"""Each index of the age pattern: the age at which it counts fully, and its yearly standard deviation."""
TILT, TILT_SD = ((30, 70), (1, 0)), 0.035
"""The same for the logarithm of the male excess."""
_SHORTEST, _LONGEST = 5.0, 120.0


def pace(grid: Grid) -> ByAge:
    u = np.interp(middles(grid), *PACE)
    return np.append(u[:-1], min(u[-1], OPEN_PACE))


def profiles(grid: Grid) -> Float[np.ndarray, "index age"]:
    """Of the indices in `PATTERN`: each falls to 0 at its neighbours' ages."""
    knots = [age for age, _ in PATTERN.values()]
    return np.array([np.interp(middles(grid), knots, own) for own in np.eye(len(knots))])


def past_pattern(window: Window, level: BySex) -> Float[Array, "index year"]:
    """The indices of the age pattern in the window, by least squares. They are 0 at the jump-off."""
    grid, dtype = window.grid, level.dtype
    x, first = middles(grid), _first(grid)
    weights = np.append(grid.widths[:-1], 5) * (x < 100)
    design = np.vstack([profiles(grid), pace(grid)])
    ridge = np.diag([1.0] * len(PATTERN) + [0])
    solver = np.linalg.solve(design * weights @ design.T + ridge, design * weights)[:-1]
    indices = solver.astype(dtype) @ (window.log_rates[first] - level[first][None]).T
    if len(level) == 2:
        shares = np.interp(x, *TILT) * weights, (1 - np.interp(x, *TILT)) * weights
        means = np.array([share / max(share.sum(), 1) for share in shares], dtype)
        ratios = jnp.concatenate([window.log_rates, level[:, None]], axis=1)
        young, old = jnp.log(jnp.maximum(means @ (ratios[1 - first] - ratios[first]).T, 0.1))
        indices = jnp.concatenate([indices, ((young - old)[:-1] - (young - old)[-1])[None]])
    return indices.at[:, -1].set(0)


class Anchored(Part):
    """The first index is life expectancy at birth, of females if there are two sexes, and the second the gap.

    log m(x) = level(x) + the pattern's indices times their profiles - k u(x), with the k that gives that life
    expectancy. Males have those rates and a share of their excess at the start, which gives the gap. If all
    of it is too little, more is added by `WIDENING`. For a negative gap their rates are lower at every age.

    Attributes:
        last: the observed log rates of the jump-off, which are the level if it `is_observed`.
        process: of the indices.
        slopes: the filtered extra slopes of life expectancy and the gap.
        correlation: of their shocks.
        keep: the share of each index's distance from its anchor that a period leaves; 0 for a walk.
    """

    level: Float[Array, "*item sex age"]
    last: Float[Array, "*item sex age"]
    indices: Float[Array, "*item index time"]
    slopes: Float[Array, "*item sex time"]
    correlation: Float[Array, "*item"]
    keep: Float[Array, "*item index"]
    process: Process
    labels: tuple[Index, ...] = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    hold_young: bool = eqx.field(static=True)
    is_observed: bool = eqx.field(static=True, default=False)
    noise: None = None

    def own_process(self) -> Process:
        return self.process

    def expectancies(self, future: Float[Array, "index *step"]) -> Float[Array, "sex *step"]:
        rows = [
            future[0] - future[1] if self._has_gap() and sex == "male" else future[0]
            for sex in self.grid.sexes
        ]
        return jnp.clip(jnp.stack(rows), _SHORTEST, _LONGEST)

    def fitted(self) -> Float[Array, "sex year age"]:
        missing = jnp.isnan(self.indices)
        values = self.from_jump_off(jnp.where(missing, self.indices[:, -1:], self.indices), -1)
        return jnp.where(missing.any(axis=0)[None, :, None], jnp.nan, values)

    def from_jump_off(self, indices: Float[Array, "index step"], place: int) -> Float[Array, "sex step age"]:
        """`projected`, of steps of which the one at `place` is the jump-off."""
        values = self.projected(indices)
        return values.at[:, place].set(self.last) if self.is_observed else values

    def projected(
        self, future: Float[Array, "index step"], error: Float[Array, "sex step age"] | None = None
    ) -> Float[Array, "sex step age"]:
        grid, first, targets = self.grid, _first(self.grid), self.expectancies(future)

        def by_age(values: ByAge) -> Float[Array, "1 age"]:
            return jnp.asarray(values[None], future.dtype)

        start = self.level[first][None]
        for profile, index in zip(profiles(grid), future[len(targets) :], strict=False):
            start = start + index[:, None] * by_age(profile)
        female = moved(start, by_age(pace(grid)), targets[first], grid, (-10, 30))
        if not self._has_gap():
            return female[None]
        x, target = middles(grid), targets[1 - first]
        excess = jnp.maximum(self.level[1 - first] - self.level[first], LEAST_EXCESS)[None]
        excess = excess * jnp.exp(future[-1][:, None] * by_age(np.interp(x, *TILT)))
        direction, ahead = excess, (target > targets[first])[:, None]
        if self.hold_young:
            wider = expectancy(female + excess, grid) > target
            direction = jnp.where(wider[:, None], by_age(np.interp(x, *WIDENING)), excess)
        start, direction = female + jnp.where(ahead, 0, excess), jnp.where(ahead, WIDENING[1][-1], direction)
        male = moved(start, direction, target, grid, (-80, 20))
        return jnp.stack([male, female] if first else [female, male])

    def from_observed(self) -> "Anchored":
        return dataclasses.replace(self, level=self.last, is_observed=True)

    def of_sex(self, position: int) -> "Anchored":
        if self._has_gap():
            raise NotImplementedError("The male rates follow the female ones. Fit one sex alone.")
        return self

    def named(self, sexes: tuple[str, ...]) -> list[Term]:
        count = len(self.level)
        terms = [Term("a", sex, "age", level) for sex, level in zip(self.grid.sexes, self.level, strict=True)]
        terms += [Term("u", self.labels[count].sex, "age", pace(self.grid))]
        slopes = [
            Term(f"{i.name}_slope", i.sex, "year", b) for i, b in zip(self.labels, self.slopes, strict=False)
        ]
        indices = super().named(sexes)
        return terms + indices[:count] + slopes + indices[count:]

    def parameters(self) -> Parameters:
        return {"a": self.level} | super().parameters()

    def with_parameters(self, parameters: Parameters) -> "Anchored":
        """The forecast starts from the new last values of the indices, with the slopes as they were."""
        part: Any = super().with_parameters(parameters)
        process, shift = self.process, part.indices[:, -1] - self.indices[:, -1]
        walks = process.order[:, 1] == 1
        state = process.state.at[:, :2].add(shift[:, None] * jnp.stack([self.keep, process.ar[:, 1]], axis=1))
        process = dataclasses.replace(process, state=state, level=process.level + jnp.where(walks, shift, 0))
        return dataclasses.replace(part, level=parameters["a"], process=process)

    def _has_gap(self) -> bool:
        return len(self.grid.sexes) == 2


def _first(grid: Grid) -> int:
    return grid.sexes.index("female") if len(grid.sexes) == 2 else 0
