"""The table of a back-test: forecasts of life expectancy against the observed values."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.analysis.forecasting.estimation import Items
from jaxmort.analysis.forecasting.hindcasts import Outcome
from jaxmort.analysis.forecasting.measure import series_of
from jaxmort.analysis.results import with_status
from jaxmort.data.mortality import Mortality
from jaxmort.models.e0_protocol import Settings
from jaxmort.numerics.status import LABELS, Status


def scores(
    name: str,
    data: Mortality,
    items: Items,
    outcome: Outcome,
    settings: Settings,
    by_horizon: bool,
) -> pd.DataFrame:
    """One model's rows, with each status as a number and each population's position as `place`."""
    ahead = data.period * np.arange(1, settings.steps + 1)
    years = items.last[:, None] + ahead
    predicted, actual, status = (
        outcome.predicted,
        outcome.actual[..., 1:],
        outcome.predicted.status[:, None, None],
    )
    central, lower, upper = (np.where(status == 0, x[..., 1:], np.nan) for x in predicted[:3])
    error = central - actual
    known = ~np.isnan(error)
    periods = known.sum(axis=-1, keepdims=True)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=-1, where=known, keepdims=True) / np.where(periods > 0, periods, np.nan)

    outside = np.maximum(np.maximum(lower - actual, actual - upper), 0)
    columns: dict[str, Any] = {
        "place": items.populations[:, None, None],
        "population": np.take(data.populations, items.populations)[:, None, None],
        "model": name,
        "sex": np.array(series_of(data))[:, None],
        "jump_off": items.last[:, None, None],
    }
    if by_horizon:
        columns |= {"horizon": ahead, "year": years[:, None], "observed": actual, "forecast": central}
        columns |= {"lower": lower, "upper": upper, "error": error, "status": status}
    else:
        columns |= {"mae": mean(np.abs(error)), "me": mean(error), "coverage": mean(1 - np.sign(outside))}
        columns["width"] = mean(upper - lower)
        columns["interval_score"] = mean(upper - lower + 200 / (100 - settings.level) * outside)
        columns |= {
            "periods": periods,
            "status": np.where((status == 0) & (periods == 0), Status.NO_DATA, status),
        }
        low, high = np.asarray(predicted.wide).swapaxes(0, 1)[..., 1:]
        old, logs = np.abs(outcome.by_age).swapaxes(0, 1)[..., 1:]
        inside = 1 - np.sign(np.maximum(np.maximum(low - actual, actual - high), 0))
        columns |= {
            "coverage_95": mean(inside),
            "mae_65": mean(old),
            "mae_log_rate": mean(logs),
            "horizon": ahead[-1],
        }
    cells = np.broadcast_arrays(*columns.values())
    return pd.DataFrame({key: x.ravel() for key, x in zip(columns, cells, strict=True)})


def with_statuses(frame: pd.DataFrame) -> pd.DataFrame:
    """Name the statuses, and say once which windows failed."""
    keys = ["population", "model", "jump_off"]
    worst = frame.groupby(keys, sort=False, as_index=False)["status"].max()
    with_status(worst.rename(columns={"jump_off": "year"}), worst["status"].to_numpy(), "back-test")
    return frame.assign(status=pd.array(LABELS, dtype="str").take(frame["status"]))
