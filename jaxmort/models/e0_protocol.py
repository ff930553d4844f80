"""The protocol of a model that forecasts life expectancy alone. It can take part in back-tests."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

WIDE = 95
"""The level of the wider interval that every back-test scores too."""


class Settings(NamedTuple):
    """How to forecast: the number of periods, and the options of `Fit.forecast`."""

    steps: int
    observed: bool = False
    paths: int = 0
    level: float = 80
    seed: int = 0
    errors: str = "normal"
    drift_uncertainty: bool = True


class History(NamedTuple):
    """Observed life expectancy at `age` in consecutive periods up to a jump-off; NaN where there is none."""

    populations: tuple[str, ...]
    sexes: tuple[str, ...]
    years: Int[np.ndarray, " year"]
    period: int
    age: int
    expectancies: Float[np.ndarray, "population sex year"]


class Prediction(NamedTuple):
    """Forecasts of life expectancy from the jump-off (step 0) on. The bounds are NaN without paths.

    The series are the sexes and then, if there are females and males, the gap between them. `wide` holds the
    lower and upper bounds at the level `WIDE`, if those were asked for and can be had.
    """

    central: Float[np.ndarray, "item series step"]
    lower: Float[np.ndarray, "item series step"]
    upper: Float[np.ndarray, "item series step"]
    status: Int[np.ndarray, " item"]
    wide: Float[np.ndarray, "item 2 series step"] | None = None


class ExpectancyModel(eqx.Module):
    """A model that is fitted to the life expectancies of all populations at once.

    Unless it is `by_sex`, it serves any two groups too.
    """

    name: ClassVar[str]
    by_sex: ClassVar[bool] = True

    @abc.abstractmethod
    def predict(self, history: History, settings: Settings) -> Prediction:
        """Fit the history and forecast each of its populations."""
