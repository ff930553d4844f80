"""Whether a fitted process lies at the edge of the models that its fit allows."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.series.polynomials import MAX_ORDER, ROOT_MARGIN
from jaxmort.series.process import Process

MOST_MEMORY = 0.499
_NEAR = 1e-3

STATIONARITY = (
    "ends on the bound of stationarity. It still trends in the window, so that it levels off in the forecast "
    "is assumed, not estimated."
)
INVERTIBILITY = (
    "ends on the bound of invertibility. No shock to it is taken to last, so its intervals may be too narrow "
    "far ahead."
)


def on_bounds(process: Process) -> dict[str, Bool[Any, "*batch"]]:
    """For each bound, the end of a sentence about a series, and where it applies. NumPy's arrays stay so."""
    long = process.fractional > MOST_MEMORY - _NEAR
    return {STATIONARITY: _root_at_margin(-process.ar) | long, INVERTIBILITY: _root_at_margin(process.ma)}


def _root_at_margin(terms: Float[Any, "*batch 5"]) -> Bool[Any, "*batch"]:
    """Whether 1 + Σ c_j z^j has a root at the margin or within it, by Schur and Cohn's step-down test."""
    xp = terms.__array_namespace__()
    powers = (ROOT_MARGIN + _NEAR) ** np.arange(1, MAX_ORDER + 1)
    terms = terms * xp.broadcast_to(powers.astype(terms.dtype), terms.shape)
    found = xp.zeros_like(terms[..., :1], dtype=bool)
    for _ in range(MAX_ORDER):
        terms, last = terms[..., :-1], terms[..., -1:]
        found = found | (abs(last) >= 1)
        last = xp.where(found, 0, last)
        terms = (terms - last * terms[..., ::-1]) / (1 - last**2)
    return found[..., 0]
