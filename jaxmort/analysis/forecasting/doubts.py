"""Reasons not to trust a fit or a forecast, whatever its model.

Each function gives sentences for the user, with the items to which they apply.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.forecasting.measure import Measure
from jaxmort.analysis.forecasting.preparation import grid_of
from jaxmort.data.mortality import Mortality
from jaxmort.models.stand_ins import expectancy, implied_exposures
from jaxmort.models.window import Window
from jaxmort.numerics.arrays import namespace, unless

Doubts = dict[str, Bool[np.ndarray, " item"]]
Values = Float[np.ndarray, "item series step ..."]

FEWEST_DEATHS = 100
"""Of a sex in a period. With so many, life expectancy at birth has a standard error of about 1.5 years."""
LONGEST_LIFE, LONGEST_REST, RECORD_PACE = 92.0, 17.0, 0.25
"""Nowhere is the mean age at death 92, or 17 years beyond an age of 75 or more. Records rise at this pace."""
LEEWAY, FASTEST_GAIN, LARGEST_FALL = 2.0, 0.5, 1.0

TOO_FEW = (
    f"a sex has fewer than {FEWEST_DEATHS} deaths a period, which is too few to trust a model's trends or "
    "its forecast. Pool populations, or years into longer periods."
)
RECENT, USUAL_FROM, SHOCK, LEAST_SHOCK = 3, 20, 4.0, 0.55
"""A shock is a change of life expectancy in the last 3 years that is 4 standard deviations, and 0.55 years,
from the usual one of the last 20 periods."""
SHOCKED = (
    "life expectancy jumps in the last three years, far from its trend. If that was a passing shock, such as "
    "a pandemic, name its years in leave_out (--leave-out). If it may last, keep them."
)
OF_ANY_MODEL = (TOO_FEW, SHOCKED)
UNHEARD_OF = "the forecast life expectancy, or its upper bound, is higher than any population can expect."
RUNS_AWAY = (
    f"the forecast life expectancy rises by more than {FASTEST_GAIN} years a year, which seldom lasts. "
    "Try a longer window or another model."
)
FALLS = (
    "the forecast life expectancy falls by more than a year. Unless mortality has been rising, try a longer "
    "window or another model."
)


def of_windows(
    data: Mortality,
    populations: Int[np.ndarray, " item"],
    first: Int[np.ndarray, " item"],
    last: Int[np.ndarray, " item"],
) -> Doubts:
    """Whether the deaths are too few. Without counts, only the years with a rate of 0 can show that."""
    inside = (data.years >= first[:, None]) & (data.years <= last[:, None])
    if data.deaths is not None:
        deaths = unless(namespace(data.deaths).isnan(data.deaths), 0, data.deaths).sum(axis=-1)
    else:
        rates = np.nan_to_num(data.rates)
        deaths = np.sum(rates * implied_exposures(rates, grid_of(data)), axis=-1)
        deaths = np.where((data.rates == 0).any(axis=-1), deaths, np.inf)
    used = (inside & data.present[populations])[:, None]
    few = (used & (deaths[populations] < FEWEST_DEATHS)).sum(axis=-1)
    return {data.sides.say(TOO_FEW): (2 * few > used.sum(axis=-1)).any(axis=1)}


def of_last_years(windows: Window) -> Doubts:
    """Whether a sex's last periods are far from its trend. For NumPy's arrays or JAX's."""
    xp, period = namespace(windows.log_rates), windows.grid.period
    present = windows.present[:, None, -USUAL_FROM - 1 :]
    linked = present[..., 1:] & present[..., :-1]
    changes = xp.diff(expectancy(xp.exp(windows.log_rates[:, :, -USUAL_FROM - 1 :]), windows.grid))
    count = linked.sum(axis=-1, keepdims=True)

    def median(values: Any) -> Any:
        return xp.take_along_axis(
            xp.sort(xp.where(linked, values, 1e9)), xp.minimum(count // 2, linked.shape[-1] - 1), axis=-1
        )

    apart = xp.abs(changes - median(changes))
    far = linked & (count >= 8) & (apart > xp.maximum(SHOCK * 1.48 * median(apart), LEAST_SHOCK * period))
    return {SHOCKED: far[..., -max(RECENT // period, 1) :].any(axis=(1, 2))}


def of_forecasts(measure: Measure, central: Values, upper: Values) -> Doubts:
    """Whether life expectancy, from the first age if the measure is the rates, stays within reason."""
    grid = measure.grid
    central, upper = (x[:, : len(grid.sexes)] for x in (central, upper))
    if measure.start is None:
        central = upper = expectancy(np.where(np.isfinite(central), central, np.nan), grid)
    age, years = grid.ages[measure.start or 0], grid.period * np.arange(central.shape[-1])
    most = max(LONGEST_LIFE - age, LONGEST_REST) + RECORD_PACE * (years + grid.period * measure.beyond())
    change = central - central[..., :1]

    def anywhere(doubtful: Bool[np.ndarray, "item sex step"]) -> Bool[np.ndarray, " item"]:
        return np.any(doubtful, axis=(1, 2))

    return {
        UNHEARD_OF: anywhere(np.fmax(central, upper - LEEWAY) > most),
        RUNS_AWAY: anywhere(change > LEEWAY + FASTEST_GAIN * years),
        FALLS: anywhere(change < -LARGEST_FALL),
    }
