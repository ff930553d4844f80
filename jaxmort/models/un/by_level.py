"""Age schedules by level of life expectancy: patterns of mortality decline, and model life tables."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class ByLevel(NamedTuple):
    """For females and then males, a value at each age for each of two or more increasing levels of e0."""

    levels: Float[ArrayLike, " level"]
    values: Float[ArrayLike, "2 age level"]

    def at(self, e0: Float[Array, "2 lane"], interpolate: ArrayLike) -> Float[Array, "2 age lane"]:
        """The nearest level's values, or the line between the two beside e0. Outside, those of the end."""
        levels, values = jnp.asarray(self.levels, e0.dtype), jnp.asarray(self.values, e0.dtype)
        lower = jnp.sum(e0[None] >= levels[1:-1, None, None], axis=0)
        share = jnp.clip((e0 - levels[lower]) / (levels[lower + 1] - levels[lower]), 0, 1)
        share = jnp.where(interpolate, share, share >= 0.5)[:, None]
        below, above = (jnp.take_along_axis(values, (lower + i)[:, None], -1, mode="clip") for i in (0, 1))
        return below + share * (above - below)
