"""From a history of life expectancy to the five-year periods of the UN's model, and back to single years."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmort.messages import InputError
from jaxmort.models.e0_protocol import History

STEP = 5


class Periods(NamedTuple):
    """Five-year periods, of which each population's last ends with its jump-off. NaN where there is none.

    Attributes:
        values: of females and then, if the history has them, of males.
        jump_offs: the start of the last year or period that has all those sexes.
        observed: the history's own values at the jump-off.
    """

    values: Float[np.ndarray, "population sex period"]
    starts: Int[np.ndarray, "population period"]
    jump_offs: Int[np.ndarray, " population"]
    observed: Float[np.ndarray, "population sex"]


def five_year_periods(history: History) -> Periods:
    """Single years are averaged in fives, counted back from the jump-off. A mean needs all five."""
    if history.period not in (1, STEP):
        raise InputError(
            f"The model un takes single years or periods of {STEP}, but these periods are {history.period} "
            "years long. Use the data before they were pooled."
        )
    if "female" not in history.sexes:
        raise InputError("The model un projects female life expectancy first, but the data have no females.")
    if history.age:
        raise InputError(
            f"The model un is for life expectancy at birth, not at age {history.age}. Start the ages at 0."
        )
    values = history.expectancies[
        :, [history.sexes.index(s) for s in ("female", "male") if s in history.sexes]
    ]
    width, length = STEP // history.period, len(history.years)
    last = length - 1 - np.argmax(~np.isnan(values).any(axis=1)[:, ::-1], axis=1)
    position = last[:, None] - np.arange(-(-length // width) * width)[::-1]
    aligned = np.where(
        position[:, None] >= 0, np.take_along_axis(values, position.clip(0)[:, None], axis=2), np.nan
    )
    return Periods(
        aligned.reshape(*values.shape[:2], -1, width).mean(axis=-1),
        history.years[0] + history.period * position[:, ::width],
        history.years[last],
        aligned[..., -1],
    )


def annual_weights(years: int, *, observed: bool) -> Float[np.ndarray, "period year"]:
    """The straight lines that carry five-year means to the jump-off (year 0) and the `years` after it.

    A mean belongs to its middle year, so the last period's lies two years before the jump-off. If
    `observed`, the first row weighs the jump-off year's own value instead.
    """
    middles = STEP * np.arange(-(-(years + 2) // STEP) + 1) - 2
    middles[0] = 0 if observed else -2
    return np.stack([np.interp(np.arange(years + 1), middles, unit) for unit in np.eye(len(middles))])
