"""Several series as correlated random walks, each seen through noise that does not last."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.numerics.linalg import positive_inverse
from jaxmort.series.observed import safe_sqrt

Covariance = Float[Array, "series series"]
ByTime = Float[Array, "series time"]

ROUNDS = 40
CAUTION = 2.0
"""A variance that rests on n values is raised by the share CAUTION / n, as Student's t does near 90%."""


class LocalLevel(NamedTuple):
    """change(t) = drift + shock(t) + noise(t) - noise(t - 1): the covariances, and the smoothed values.

    `doubt` is the covariance that the last period's noise has around its smoothed value. `bend` is how far
    the latest drift lies from the mean one, if the two slowest waves are larger than chance makes them.
    """

    lasting: Covariance
    passing: Covariance
    shocks: ByTime
    noise: ByTime
    doubt: Covariance
    bend: Float[Array, " series"]


def local_level(changes: ByTime, count: Int[Array, ""]) -> LocalLevel:
    """Split the first `count` changes, which are centred, by a fixed number of rounds of the EM algorithm.

    Their cosine transform has nearly independent terms, each with the covariance lasting + gain * passing.
    Only the slow terms tell of `lasting` where there is much noise. `CAUTION` acts in every round, so it
    raises each direction by what is known of that one, and keeps it from the bound of 0.
    """
    dtype, time = changes.dtype, np.arange(changes.shape[1]).astype(changes.dtype)
    n = jnp.maximum(count, 2).astype(dtype)
    angle, used = np.pi * time[1:] / n, (time[1:] < n).astype(dtype)
    basis = jnp.sqrt(2 / n) * jnp.cos(angle[:, None] * (time[None] + 0.5)) * used[:, None] * (time < n)[None]
    gain = 2 - 2 * jnp.cos(angle) + 2 / n * (1 + jnp.cos(angle))
    scale = safe_sqrt(jnp.sum(changes**2, axis=1) / (n - 1))[:, None]
    terms = basis @ (changes / jnp.where(scale > 0, scale, 1)).T
    floor = 10 * float(jnp.finfo(dtype).eps) ** 0.5 * jnp.eye(len(changes), dtype=dtype)

    def improved(both: tuple[Covariance, Covariance], _: None) -> tuple[tuple[Array, Array], tuple]:
        lasting, passing = both
        inverse = jax.vmap(positive_inverse)((lasting + floor)[None] + gain[:, None, None] * passing[None])
        pull = jnp.sum(inverse * terms[:, None], axis=-1)
        scores = pull[:, :, None] * pull[:, None] - inverse
        score, of_noise = jnp.tensordot(jnp.stack([used, used * gain]) / (n - 1), scores, 1)
        better = (
            (lasting + lasting @ score @ lasting) * (1 + CAUTION / (n - 1)),
            passing + passing @ of_noise @ passing,
        )
        return jax.tree.map(lambda x: (x + x.T) / 2, better), (pull, inverse)

    whole = terms.T @ terms / (n - 1) + floor
    (lasting, passing), rounds = jax.lax.scan(improved, (whole / 2, whole / 4), length=ROUNDS)
    pull, inverse, last = rounds[0][-1], rounds[1][-1], basis[:, count - 1]
    by_time = pull.T @ basis
    noise = passing @ (by_time - jnp.pad(by_time[:, 1:], ((0, 0), (0, 1))))
    # The last noise enters every term, so it is estimated on its own.
    doubt = positive_inverse(positive_inverse(passing + floor) + jnp.tensordot(last**2, inverse, 1))
    noise = noise.at[:, count - 1].set(doubt @ (last @ pull))
    squares, chance = jnp.sum(pull[:2] * terms[:2], axis=1), max(len(changes) - 2, 1)
    real = 1 - chance / jnp.maximum(squares, chance)  # James and Stein's shrinkage.
    both, bend = scale * scale.T, scale[:, 0] * ((last[:2] * real) @ terms[:2])
    return LocalLevel(
        lasting * both, passing * both, scale * (lasting @ by_time), scale * noise, doubt * both, bend
    )
