"""Choosing an ARIMA model automatically."""

from typing import Any

from jaxmort.messages import unknown
from jaxmort.series.batched_fit import fit_in_chunks
from jaxmort.series.estimate import estimate, request
from jaxmort.series.observed import as_flags, as_series
from jaxmort.series.polynomials import MAX_DIFFERENCES, MAX_ORDER
from jaxmort.series.process import Process

CRITERIA = ("aicc", "aic")


def auto_arima(series: Any, stationary: Any = False, *, criterion: str = "aicc") -> Process:
    """The ARIMA model that Hyndman and Khandakar's (2008) procedure chooses, fitted by exact likelihood.

    A series is differenced, at most twice and never if `stationary`, while the KPSS test rejects at 5%.
    A stepwise search then minimises the criterion over p and q, each up to 5 and a third of the length, and
    over the mean or drift. It passes over models with a root of modulus under 1.01, except AR(1), which
    is held at that bound.
    Time is the last axis, leading axes are batch, and NaN marks a missing value.
    """
    if criterion not in CRITERIA:
        raise unknown("criterion", criterion, CRITERIA)
    series = as_series(series)
    limits = MAX_ORDER, MAX_DIFFERENCES * ~as_flags("stationary", stationary, series), MAX_ORDER
    asked = request(limits, True, series.dtype, stepwise=True, corrected=criterion == "aicc")
    return fit_in_chunks(estimate, series, asked)
