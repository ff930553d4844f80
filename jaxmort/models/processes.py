"""The time-series processes by which indices are forecast."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.models.terms import Index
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


def fit_processes(indices: Float[Array, "item index time"], labels: Sequence[Index]) -> Process:
    """Each index's process, with the axes (item, index). Those of one kind are fitted in one batch."""
    fits: dict[int, Process] = {}
    for kind in dict.fromkeys(label.process for label in labels):
        places = [j for j, label in enumerate(labels) if label.process == kind]
        batch = PROCESSES[kind](indices[:, places])
        fits |= {j: jax.tree.map(lambda x, i=i: x[:, i], batch) for i, j in enumerate(places)}
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *(fits[j] for j in sorted(fits)))
