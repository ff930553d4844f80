"""From a table's numbers to counts or rates: which to use, their scale, and probabilities of death."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.regroup import death_rates
from jaxmort.messages import InputError, note
from jaxmort.readers.request import Request
from jaxmort.readers.tables.block import Block
from jaxmort.readers.tables.labels import Interval, describe_interval
from jaxmort.readers.tables.raw_table import Table

COUNTS = ("deaths", "exposure", "headcount")
Values = Float[np.ndarray, "column row"]


def choose(offered: Collection[str | None], request: Request) -> list[str]:
    """The measures to read: counts before rates, and rates before probabilities."""
    if request.measure in ("rate", "q") and request.measure in offered:
        wanted = [request.measure]
    elif "deaths" in offered and "exposure" in offered:
        wanted = ["deaths", "exposure", "rate"]
    elif "deaths" in offered and "headcount" in offered and request.counted:
        wanted = ["deaths", "headcount"]
    elif "rate" in offered:
        wanted = ["deaths", "exposure", "rate"]
    else:
        wanted = ["q"] if "q" in offered else ["deaths", "exposure" if "exposure" in offered else "headcount"]
    return [measure for measure in wanted + ["expectancy"] * (wanted == ["q"]) if measure in offered]


def cells_of(
    table: Table, values: dict[str, Values], young: Bool[np.ndarray, "..."], request: Request
) -> dict[str, Values]:
    """The values under `Block`'s names: counts if they account for every rate given, and otherwise rates."""
    if "q" in values:
        _check_scale(table, "probability of death", values["q"], values["q"] > 1, request)
    if "rate" not in values:
        exposure = "headcount" if request.counted else "exposures"
        return {exposure if name == "exposure" else name: cells for name, cells in values.items()}
    rates = values["rate"]
    missing = np.full(rates.shape, np.nan)
    deaths, exposures = values.get("deaths", missing), values.get("exposure", missing)
    counted = death_rates(deaths, exposures)
    uncounted = np.isnan(deaths + exposures) & ~np.isnan(rates)
    if (differ := np.abs(counted - rates) > 0.01 * counted + 5e-4).any():
        note(
            f"{table.place(_first(differ))}: the rate is {rates[differ][0]:g}, but deaths over exposure give "
            f"{counted[differ][0]:g}. The counts are used wherever there are both."
        )
    if not uncounted.any():
        return {"deaths": deaths, "headcount" if request.counted else "exposures": exposures}
    if not (np.isnan(deaths).all() and np.isnan(exposures).all()):
        place = table.place(_first(uncounted))
        note(f"{place} has a rate but not both deaths and exposure, so only rates are kept.")
    # At the oldest ages a few deaths in little exposure give true rates above 1.
    for among, usual in ((uncounted & young, 1), (uncounted, 10)):
        if request.per is None and (high := among & (rates > usual)).sum() > 0.1 * among.sum():
            _check_scale(table, "rate", rates, high, request)
    return {"rates": np.where(np.isnan(counted), rates, counted)}


def rates_from_probabilities(block: Block) -> Block:
    """m = -log(1 - q) / n, the constant hazard over n years that gives q back in the default life table.

    A q of 1 says nothing of the rate. In the last group the rate is then 1 / e if the table has e, and
    otherwise that group is left out.
    """
    q, ages = block.cells["q"], block.ages
    widths = np.array([age.width for age in ages], float)
    if not 0 < widths[-1] < np.inf:
        widths[-1] = widths[-2] if len(ages) > 1 else 1
    certain = q == 1
    rates = -np.log1p(-np.where(certain, np.nan, q)) / widths
    note(f"{block.source}: probabilities of death become rates by a constant hazard in each age group.")
    if "expectancy" in block.cells:
        expectancy = block.cells["expectancy"][..., -1]
        np.divide(1, expectancy, out=rates[..., -1], where=certain[..., -1] & (expectancy > 0))
    if len(ages) > 1 and certain[..., -1].any() and np.isnan(rates[..., -1]).all():
        note(
            f"{block.source}: a q of 1 gives no rate, so age {describe_interval(ages[-1])} is left out. "
            "Add a column ex or mx to keep it."
        )
        ages, rates, certain = ages[:-1], rates[..., :-1], certain[..., :-1]
    elif certain[..., -1].any():
        ages = [*ages[:-1], Interval(ages[-1].start, np.inf)]
    if (lost := certain & np.isnan(rates)).any():
        first = ages[int(np.argmax(lost.any(axis=(0, 1, 2))))].start
        note(
            f"{block.source}: a q of 1 gives no rate, so {lost.sum():,} cells "
            f"from age {first} up are missing."
        )
    return replace(block, ages=ages, cells={"rates": rates})


def _first(marked: Bool[np.ndarray, "column row"]) -> int:
    return int(np.argmax(marked)) % marked.shape[-1]


def _check_scale(
    table: Table, what: str, values: Values, high: Bool[np.ndarray, "column row"], request: Request
) -> None:
    if high.any():
        scaled = f" after per={request.per:g}" if request.per else ""
        others = ", and many others are above 1 too" if what == "rate" else scaled
        raise InputError(
            f"{table.place(_first(high))}: the {what} is {values[high][0]:g}{others}, as if per 1,000 or per "
            "100,000. Give per=1000 or the like, to divide them."
        )
