"""Series with missing values: where they start and end, and how they change between observations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.messages import InputError
from jaxmort.numerics.arrays import floats

Series = Float[Array, "*batch time"]


def as_series(values: Any) -> Series:
    """`values` as floats whose last axis is time."""
    series = floats(values)
    if not series.ndim or not series.size:
        raise InputError(f"Expected values with time as their last axis, but the shape is {series.shape}.")
    return series


def ends(series: Series) -> tuple[Int[Array, "*batch"], Int[Array, "*batch"]]:
    """The positions of the first and the last value."""
    seen, time = ~jnp.isnan(series), np.arange(series.shape[-1], dtype=np.int32)
    return jnp.where(seen, time, time[-1]).min(-1), jnp.where(seen, time, 0).max(-1)


def value_at(series: Series, position: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Each series' value at its own position."""
    return jnp.take_along_axis(series, position[..., None], -1)[..., 0]


def advanced(series: Series, steps: Int[Array, "*batch"]) -> Series:
    """Each series moved earlier by its own number of steps (later if negative), filled with NaN."""
    source = np.arange(series.shape[-1], dtype=np.int32) + steps[..., None]
    inside = (source >= 0) & (source < series.shape[-1])
    return jnp.where(inside, jnp.take_along_axis(series, source, -1, mode="clip"), jnp.nan)


class Links(NamedTuple):
    """Each value with the one observed before it. Where there is no such pair, the gap is 1 and both are 0."""

    linked: Bool[Array, "*batch time"]
    before: Series
    after: Series
    gap: Series


def links(series: Series) -> Links:
    """Pair every value with the last one before it, across any gap."""
    seen, time = ~jnp.isnan(series), np.arange(series.shape[-1], dtype=np.int32)
    latest = lax.cummax(jnp.where(seen, time, -1), series.ndim - 1)
    previous = jnp.concatenate([jnp.full_like(latest[..., :1], -1), latest[..., :-1]], -1)
    linked = seen & (previous >= 0)
    before = jnp.where(linked, jnp.take_along_axis(series, previous.clip(0), -1), 0)
    gap = jnp.where(linked, time - previous, 1).astype(series.dtype)
    return Links(linked, before, jnp.where(linked, series, 0), gap)


def rounding(series: Series, dtype: Any = None) -> Float[Array, "*batch"]:
    """The spread that rounding alone can give a series of this size, stored as `dtype`."""
    return 4 * float(jnp.finfo(dtype or series.dtype).eps) * jnp.nan_to_num(jnp.abs(series)).max(-1)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
