"""Intervals scaled by a model's own errors at earlier jump-offs."""

import warnings

import numpy as np
from jaxtyping import Int

from jaxmort.analysis.forecasting.hindcasts import Design, Hindcasts
from jaxmort.checks import normal_quantile
from jaxmort.messages import InputError, Note, listing, note
from jaxmort.models.e0_protocol import ExpectancyModel, Prediction, Settings
from jaxmort.models.protocol import Model
from jaxmort.models.registry import name_of

EVERY, REACH, HISTORY, LONGEST = 3, 40, 10, 15
"""In years: between earlier jump-offs; back to the first; what each needs before it; its horizon."""
_LARGEST = 6
"""Standard deviations. A larger error comes from a degenerate interval, and would swamp the rest."""


def calibrated(
    predicted: Prediction,
    design: Design,
    model: Model | ExpectancyModel,
    settings: Settings,
    populations: Int[np.ndarray, " item"],
    jump_offs: Int[np.ndarray, " item"],
) -> Prediction:
    """These forecasts, with each bound's distance from the central one times s.

    s^2 = (1 + n z^2) / (1 + n), where z^2 is the mean square of the population's earlier errors at like
    horizons, in the standard deviations that their own intervals implied, and n counts the spans of that
    horizon in the years tested. No error is used from after an item's jump-off, or from a year left out.
    """
    if not settings.paths:
        raise InputError("Only intervals can be calibrated. Ask for some, as in paths=1000.")
    data, period = design.fitting, design.fitting.period
    # On a fixed calendar, so that a result does not depend on what else is forecast.
    earlier = data.years[data.years // period % -(-EVERY // period) == 0]
    before = jump_offs[:, None] - earlier
    earlier = earlier[
        ((before > 0) & (before <= REACH)).any(axis=0) & (earlier - data.years[0] >= HISTORY - 1)
    ]
    scales, tested = np.ones_like(predicted.central), np.zeros(len(jump_offs), bool)
    if earlier.size:
        items, steps = design.items(earlier), max(min(settings.steps, LONGEST // period), 1)
        with warnings.catch_warnings(action="ignore", category=Note):
            outcome = Hindcasts(design._replace(data=data), items, settings._replace(steps=steps)).of(model)
        past, error = outcome.predicted, outcome.actual - outcome.predicted.central
        spread = (past.upper - past.lower) / (2 * normal_quantile(settings.level))
        squares = np.minimum(np.abs(error / np.where(spread > 0, spread, np.nan)), _LARGEST)[..., 1:] ** 2
        ahead = np.arange(1, steps + 1)
        wanted = np.arange(predicted.central.shape[-1]).clip(1, steps)
        likeness = (np.minimum.outer(ahead, wanted) / np.maximum.outer(ahead, wanted)) ** 2
        sound = (past.status == 0) & (
            items.last - items.first >= min(HISTORY, design.window or HISTORY) - period
        )
        for i, (population, last) in enumerate(zip(populations, jump_offs, strict=True)):
            own = sound & (items.populations == population) & (items.last >= last - REACH)
            known = (items.last[own, None] + period * ahead <= last)[:, None] & ~np.isnan(squares[own])
            if not known.any():
                continue
            counts, sums = (np.sum(x, axis=0, where=known) @ likeness for x in (known, squares[own]))
            spans = (last - items.last[own][known.any(axis=(1, 2))].min()) / period / wanted
            typical = np.divide(sums, counts, out=np.ones_like(sums), where=counts > 0)
            scales[i], tested[i] = np.sqrt((1 + spans * typical) / (1 + spans)), True
    if (untested := ~tested & (predicted.status == 0)).any():
        places = [
            f"{data.populations[p]} {year}"
            for p, year in zip(populations[untested], jump_offs[untested], strict=True)
        ]
        note(
            f"{listing(places)}: {name_of(model)} has no earlier errors, so its intervals are not calibrated."
        )
    central, wide = predicted.central, predicted.wide
    lower, upper = (central + scales * (bound - central) for bound in predicted[1:3])
    if wide is not None:
        wide = central[:, None] + scales[:, None] * (wide - central[:, None])
    return Prediction(central, lower, upper, predicted.status, wide)
