"""The time-series processes by which indices are forecast."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmort.models.terms import Index
from jaxmort.runtime.program import Each
from jaxmort.series.arfima import arfima
from jaxmort.series.arima import autoregression
from jaxmort.series.process import Process
from jaxmort.series.selection import auto_arima
from jaxmort.series.walk import random_walk

PROCESSES: dict[str, Callable[[Any], Process]] = {
    "drift": random_walk,
    "walk": partial(random_walk, drift=False),
    "ar1": partial(autoregression, constant=False),
    "ar1-mean": autoregression,
    "arima": auto_arima,
    "arma": partial(auto_arima, stationary=True, criterion="aic"),
    "arfima": arfima,
}
# The iterative fits cut known series into chunks of one shape themselves.
_CHUNKED = ("arima", "arma", "arfima")


def fit_processes(
    indices: Float[ArrayLike, "item index time"], labels: Sequence[Index], each: Each = jax.lax.map
) -> Process:
    """Each index's process, with the axes (item, index). Those of one kind are fitted in one batch."""
    xp: Any = np if isinstance(indices, np.ndarray) else jnp
    indices, kinds = xp.asarray(indices), np.array([label.process for label in labels])
    items, times = np.shape(indices)[0], np.shape(indices)[-1]
    fits, places = [], []
    for kind in dict.fromkeys(kinds.tolist()):
        places.append(np.flatnonzero(kinds == kind))
        rows = xp.take(indices, places[-1], axis=1).reshape(-1, times)
        fits.append(PROCESSES[kind](rows) if kind in _CHUNKED else each(PROCESSES[kind], rows))

    def joined(*leaves: Any) -> Any:
        by_item = [xp.asarray(x).reshape(items, -1, *x.shape[1:]) for x in leaves]
        return xp.concatenate(by_item, axis=1)[:, np.argsort(np.concatenate(places))]

    return jax.tree.map(joined, *fits)
