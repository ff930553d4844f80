"""Checks of the options that many functions share. Each returns the value in the type that is used."""

import sys
from collections.abc import Iterable
from numbers import Real
from statistics import NormalDist
from typing import Any

from jaxmort.messages import InputError, note, unknown

SEXES = ("female", "male", "total")
JUMP_OFFS = ("fitted", "observed")
LONGEST_HORIZON = 1000


def whole_number(what: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an integer, or an error that begins with `what`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value and (most is None or value <= most) and value % 1 == 0):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{what} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def whole_numbers(what: str, values: Any) -> list[int]:
    """The option `what`'s years or ages, sorted and each once. A pair that looks like bounds gets a note."""
    numbers = _sorted_whole(what, values)
    if isinstance(values, tuple) and len(numbers) == 2 and numbers[1] - numbers[0] > 1:
        first, last = numbers
        note(
            f"{what} takes ({first}, {last}) as those two alone. "
            f"For all from one to the other, give range({first}, {last + 1})."
        )
    return numbers


def checked_fit_ages(fit_ages: Any) -> list[int]:
    """The ages to fit. Two are the first and the last."""
    ages = _sorted_whole("fit_ages", fit_ages)
    return list(range(ages[0], min(ages[1], 1000) + 1)) if len(ages) == 2 else ages


def _sorted_whole(what: str, values: Any) -> list[int]:
    given = values.tolist() if hasattr(values, "tolist") else values
    given = list(given) if isinstance(given, Iterable) else [given]
    if not given or not all(isinstance(x, Real) and not isinstance(x, bool) and x % 1 == 0 for x in given):
        raise InputError(f"{what} must be one or more whole numbers, not {values!r}.")
    return sorted({int(x) for x in given})


def whole_periods(what: str, years: Any, period: int, least: int = 1, most: int = LONGEST_HORIZON) -> int:
    """The number of periods in so many years. `what` is the option's name."""
    years = whole_number(what, years, least, most)
    if years % period:
        raise InputError(
            f"{what} is in years, and the data's periods are {period} years long. "
            f"Give a multiple of {period}, such as {what}={-(-years // period) * period}."
        )
    return years // period


def checked_level(level: Any) -> float:
    """The coverage of an interval, in per cent."""
    if not (isinstance(level, Real) and 1 <= float(level) < 100):
        raise InputError(f"The level is a percentage from 1 to below 100, such as 80, not {level!r}.")
    return float(level)


def interval_ends(level: float) -> tuple[float, float]:
    """The shares of a distribution below the two ends of its central interval of `level` per cent."""
    return 0.5 - level / 200, 0.5 + level / 200


def normal_quantile(level: float) -> float:
    """How many standard errors reach either end of an interval of `level` per cent."""
    return NormalDist().inv_cdf(interval_ends(level)[1])


def is_observed(jump_off: str) -> bool:
    """Whether the option `jump_off` asks to start from the observed rates, and not from the fitted ones."""
    if jump_off not in JUMP_OFFS:
        raise unknown("jump-off", jump_off, JUMP_OFFS)
    return jump_off == "observed"


def refuse_traced(*values: Any) -> None:
    """Raise if a labelled function is given what only `jit`, `vmap` or `grad` can read."""
    jax = sys.modules.get("jax")
    if jax and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values, _is_plain)):
        raise InputError(
            "Labelled data and tables cannot be traced by jit, vmap or grad. Use the array form: "
            "jaxmort.fit_counts(model, deaths, exposure, ages=ages) for fit and its forecasts, "
            "life_table or life_expectancy for life_tables and gaps, fit_law or graduate for curves, "
            "and gap_effects for decompose."
        )


def _is_plain(value: Any) -> bool:
    """A dict whose keys JAX could not sort holds no arrays of ours."""
    return isinstance(value, dict) and not all(isinstance(key, str) for key in value)


def checked_seed(seed: Any) -> int:
    """The seed of random numbers."""
    return whole_number("The seed", seed, 0, 2**63 - 1)


def distinct_names(given: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """One name or several as a tuple, in their order and each once."""
    if given is None:
        return None
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(dict.fromkeys(map(str, given))) if several else (str(given),)
