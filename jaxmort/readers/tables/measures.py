"""From a table's numbers to counts or rates: which to use, their scale, and probabilities of death."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.regroup import death_rates
from jaxmort.lifetable.separation import rate_of
from jaxmort.messages import InputError, note
from jaxmort.readers.request import Request
from jaxmort.readers.tables.block import Block, first_cell
from jaxmort.readers.tables.labels import Interval, describe_interval
from jaxmort.readers.tables.raw_table import Table

COUNTS = ("deaths", "exposure", "headcount")
Values = Float[np.ndarray, "column row"]


def choose(offered: Collection[str | None], request: Request) -> list[str]:
    """The measures to read: counts before rates, and rates before probabilities or survivors.

    ax goes with them, except in a whole life table that is read by its rates.
    """
    if request.measure in ("rate", "q") and request.measure in offered:
        wanted = [request.measure]
    elif "deaths" in offered and "exposure" in offered:
        wanted = ["deaths", "exposure", "rate"]
    elif "deaths" in offered and "headcount" in offered and request.counted:
        wanted = ["deaths", "headcount"]
    elif "rate" in offered:
        wanted = ["deaths", "exposure", "rate"]
    elif "q" in offered or "lx" in offered:
        wanted = ["q" if "q" in offered else "lx"]
    else:
        wanted = ["deaths", "exposure" if "exposure" in offered else "headcount"]
    if wanted in (["q"], ["lx"]):
        wanted += ["expectancy", "ax"]
    elif "rate" in wanted and "q" not in offered:
        wanted += ["ax"]
    return [measure for measure in wanted if measure in offered]


def cells_of(
    table: Table, values: dict[str, Values], young: Bool[np.ndarray, "..."], request: Request
) -> dict[str, Values]:
    """The values under `Block`'s names: counts if they account for every rate given, and otherwise rates."""
    if "q" in values:
        _check_scale(table, "probability of death", values["q"], values["q"] > 1, request)
    if "rate" not in values:
        exposure = "headcount" if request.counted else "exposures"
        return {exposure if name == "exposure" else name: cells for name, cells in values.items()}
    rates, others = values["rate"], {name: values[name] for name in values.keys() & {"ax"}}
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
        return {"deaths": deaths, "headcount" if request.counted else "exposures": exposures} | others
    if not (np.isnan(deaths).all() and np.isnan(exposures).all()):
        place = table.place(_first(uncounted))
        note(f"{place} has a rate but not both deaths and exposure, so only rates are kept.")
    # At the oldest ages a few deaths in little exposure give true rates above 1.
    for among, usual in ((uncounted & young, 1), (uncounted, 10)):
        if request.per is None and (high := among & (rates > usual)).sum() > 0.1 * among.sum():
            _check_scale(table, "rate", rates, high, request)
    return {"rates": np.where(np.isnan(counted), rates, counted)} | others


def settled(block: Block) -> Block:
    """The block with its ax in years, and with rates in place of lx or q."""
    cells = dict(block.cells)
    widths = np.array([age.width for age in block.ages], float)
    if not 0 < widths[-1] < np.inf:
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    if "ax" in cells:
        closed, wide = cells["ax"][..., :-1], widths[:-1] >= 4
        if (closed > widths[:-1]).any():
            note(
                f"{block.source}: ax exceeds the width of its age groups, so it is no a(x), and is left out."
            )
            del cells["ax"]
        elif (closed[..., wide] <= 1).any() and not (closed[..., wide] > 1).any():
            note(f"{block.source}: ax is read as a share of each age group's width.")
            is_open = not 0 < block.ages[-1].width < np.inf
            cells["ax"] = cells["ax"] * np.append(widths[:-1], np.nan if is_open else widths[-1])
    if (survivors := cells.pop("lx", None)) is not None:
        if (rising := np.diff(survivors, prepend=np.inf) > 0).any():
            raise InputError(f"{block.source}: lx rises at {first_cell(block, rising)}. Correct it.")
        cells["q"] = death_rates(-np.diff(survivors, append=0), survivors)
    block = replace(block, cells=cells)
    return _rates_from_probabilities(block, widths) if "q" in cells else block


def _rates_from_probabilities(block: Block, widths: Float[np.ndarray, " age"]) -> Block:
    """The rates that give q back in the default life table: by the table's ax, or else by a constant hazard.

    A q of 1 says nothing of the rate. In the last group the rate is then 1 / e or 1 / a if the table has
    either, and otherwise that group is left out.
    """
    q, ages, ax = block.cells["q"], block.ages, block.cells.get("ax")
    certain = q == 1
    rates = -np.log1p(-np.where(certain, np.nan, q)) / widths
    if ax is None:
        note(f"{block.source}: probabilities of death become rates by a constant hazard in each age group.")
    else:
        known = (ax > 0) & (certain | (ax <= widths))
        rates = np.where(known, rate_of(q, np.where(known, ax, 1), widths), rates)
    if "expectancy" in block.cells:
        expectancy = block.cells["expectancy"][..., -1]
        np.divide(1, expectancy, out=rates[..., -1], where=certain[..., -1] & (expectancy > 0))
    if len(ages) > 1 and certain[..., -1].any() and np.isnan(rates[..., -1]).all():
        note(
            f"{block.source}: a q of 1 gives no rate, so age {describe_interval(ages[-1])} is left out. "
            "Add a column ex, ax or mx to keep it."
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
    return replace(
        block, ages=ages, cells={"rates": rates} | ({} if ax is None else {"ax": ax[..., : len(ages)]})
    )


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
