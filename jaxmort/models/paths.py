"""Log rates after the jump-off: the central forecast, and simulated paths."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.models.terms import Part
from jaxmort.series.process import Process


def central(
    parts: Sequence[Part], processes: Sequence[Process], horizon: int, *, observed: bool = False
) -> Float[Array, "sex step age"]:
    """Each index follows its mean. Step 0 is the jump-off."""
    parts = [part.from_observed() if observed else part for part in parts]
    summands = [
        jnp.concatenate([part.fitted()[:, -1:], part.projected(process.forecast(horizon))], axis=1)
        for part, process in zip(parts, processes, strict=True)
    ]
    return sum(summands[1:], summands[0])
