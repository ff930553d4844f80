"""The rates that a cohort meets on its way through a table of periods and ages."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxmort.checks import whole_number
from jaxmort.laws.schedule import Tabulated
from jaxmort.messages import InputError
from jaxmort.numerics.arrays import floats, known, refuse


def diagonal(
    widths: Sequence[float], period: int, skipped: Any = 0
) -> tuple[Int[np.ndarray, " single"], Int[Any, "*batch single"]]:
    """For each single age of these groups, its group and the periods that a cohort takes to reach it.

    The cohort starts `skipped` years into the groups. An open group counts as one age.
    """
    groups = np.repeat(np.arange(len(widths)), [1 if np.isinf(width) else int(width) for width in widths])
    singles = np.arange(len(groups)).reshape((1,) * (np.ndim(skipped) - 1) + (-1,))
    return groups, (singles - skipped) // period


def cohort(
    rates: Float[ArrayLike, "*batch step age"], age: ArrayLike, *, ages: Any = None, period: int = 1
) -> Tabulated:
    """The schedule, from `age` on, of those who are `age` in the first step of `rates`.

    The last age group is open, and keeps the rate of the step in which the cohort enters it.

    Args:
        age: at the last birthday. An array of ages is a batch.
        ages: the first age of each group; by default single ages from 0.
        period: the years in a step.
    """
    table, period = floats(rates), whole_number("The period", period, 1)
    if table.ndim < 2:
        raise InputError(f"A cohort needs rates of shape (..., step, age), not {table.shape}.")
    steps, count = table.shape[-2:]
    starts = _first_ages(ages, count)
    first, last = int(starts[0]), int(starts[-1])
    hint = " (give `ages` unless they are single ages from 0)" if ages is None else ""
    rule = f"The age groups start at {first} to {last}{hint}, and the cohort's age must be among these"
    refuse(age, lambda x: ~((x >= first) & (x < last + 1)), rule)
    widths, given = [*np.diff(starts), np.inf], known(age)
    if given is not None and given.dtype.kind in "iuf":
        first = int(given.min())
        if (needed := (last - first) // period) >= steps:
            raise InputError(
                f"Those aged {first} reach the last age group, {last}+, after {needed * period} years, but "
                f"the rates end after {(steps - 1) * period}. Give a horizon of at least {needed * period}."
            )
    edges, unused = [*range(first, last + 1), np.inf], first - int(starts[0])
    if given is not None and not given.ndim and given.dtype.kind in "iuf":
        groups, elapsed = diagonal(widths, period, unused)
        return Tabulated(table[..., elapsed[unused:], groups[unused:]], edges)
    skipped = jnp.floor(floats(age))[..., None].astype(int) - int(starts[0])
    groups, elapsed = diagonal(widths, period, skipped)
    cells = (elapsed.clip(0, steps - 1) * count + np.broadcast_to(groups, elapsed.shape))[..., unused:]
    batch = np.broadcast_shapes(table.shape[:-2], cells.shape[:-1])
    flat = jnp.broadcast_to(table.reshape(*table.shape[:-2], -1), (*batch, steps * count))
    met = jnp.take_along_axis(flat, jnp.broadcast_to(cells, (*batch, cells.shape[-1])), axis=-1)
    return Tabulated(jnp.where(((elapsed >= 0) & (elapsed < steps))[..., unused:], met, jnp.nan), edges)


def _first_ages(ages: Any, count: int) -> Float[np.ndarray, " age"]:
    starts = np.arange(count) if ages is None else known(ages)
    if starts is None:
        raise InputError("`ages` fixes the shape of a cohort's table, so it cannot be traced.")
    is_list = starts.shape == (count,) and count and starts.dtype.kind in "iuf"
    if not is_list or starts[0] < 0 or (starts % 1).any() or (np.diff(starts.astype(float)) <= 0).any():
        raise InputError(f"The rates have {count} age groups, so `ages` must be {count} rising whole ages.")
    return starts.astype(float)
