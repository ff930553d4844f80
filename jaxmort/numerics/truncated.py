"""Bounded variables as smooth functions of unbounded scores, so that a sampler meets no wall."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

Values = Float[Array, "..."]
_ROOT_2 = math.sqrt(2)


def normal_mass(mean: Values, sd: Values, low: ArrayLike, high: ArrayLike) -> Values:
    """The probability that a normal variable lies between the bounds."""
    return (lax.erf((high - mean) / (_ROOT_2 * sd)) - lax.erf((low - mean) / (_ROOT_2 * sd))) / 2


def stretched(score: Values, low: ArrayLike, high: ArrayLike) -> tuple[Values, Values]:
    """low + (high - low) logistic(score), and its derivative by the score."""
    share = lax.logistic(score)
    return low + (high - low) * share, (high - low) * share * (1 - share)


def truncated(
    score: Values, mean: Values, sd: Values, low: ArrayLike, high: ArrayLike
) -> tuple[Values, Values]:
    """The truncated normal's quantile at Φ(score), and the mass that the untruncated one has in the bounds.

    So φ(score) times the mass is the normal density of the value times its derivative by the score.
    Probabilities are exact to rounding in absolute terms: in float64 a tail is lost beyond about 7 sd.
    """
    below, above = (lax.erf((bound - mean) / (_ROOT_2 * sd)) for bound in (low, high))
    inside = below + (above - below) * (1 + lax.erf(score / _ROOT_2)) / 2
    edge = 1 - jnp.finfo(inside.dtype).eps
    return mean + _ROOT_2 * sd * lax.erf_inv(jnp.clip(inside, -edge, edge)), (above - below) / 2
