"""The baseline to beat: a ruler laid on the last years of life expectancy."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxmort.checks import normal_quantile, whole_number
from jaxmort.models.e0_protocol import WIDE, ExpectancyModel, History, Prediction, Settings
from jaxmort.numerics.status import Status

_FEWEST = 3


class Line(ExpectancyModel):
    """Each sex's life expectancy, and so the gap, goes on at its least-squares slope.

    The intervals are those of a random walk with that drift, whose shocks are the changes around it.

    Attributes:
        years: how many are fitted, up to the jump-off; at least three periods are.
    """

    name: ClassVar[str] = "line"
    by_sex: ClassVar[bool] = False
    years: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        whole_number("years", self.years, _FEWEST)

    def predict(self, history: History, settings: Settings) -> Prediction:
        """No path is simulated, but without `settings.paths` there are no intervals."""
        values = history.expectancies[..., -max(self.years // history.period, _FEWEST) :]
        if {"female", "male"} <= set(history.sexes):
            female, male = (values[:, [history.sexes.index(sex)]] for sex in ("female", "male"))
            values = np.concatenate([values, female - male], axis=1)
        seen, time = ~np.isnan(values).any(axis=1), np.arange(1 - values.shape[-1], 1)
        status = np.select([~seen[:, -1], seen.sum(axis=1) < _FEWEST], [Status.NO_DATA, Status.TOO_SHORT])
        steps = np.arange(settings.steps + 1)
        central, spread = np.full((2, *values.shape[:2], len(steps)), np.nan)
        for p in np.flatnonzero(status == Status.OK):
            t, y = time[seen[p]], values[p][:, seen[p]]
            slope, start = np.polyfit(t, y.T, 1)[..., None]
            central[p] = (y[:, -1:] if settings.observed else start) + slope * steps
            shocks = (np.diff(y) - slope * np.diff(t)) / np.sqrt(np.diff(t))
            variance = np.sum(shocks**2, axis=1, keepdims=True) / (len(t) - 2)
            spread[p] = np.sqrt(variance * (steps + settings.drift_uncertainty * steps**2 / -t[0]))
        reach = np.array(
            [normal_quantile(level) if settings.paths else np.nan for level in (settings.level, WIDE)]
        )
        bounds = central + np.multiply.outer(np.outer(reach, [-1, 1]), spread)
        return Prediction(central, bounds[0, 0], bounds[0, 1], status, bounds[1].swapaxes(0, 1))
