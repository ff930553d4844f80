"""How well Markov chains have mixed, after Vehtari and others (2021).

NumPy arrays are handled by NumPy and JAX arrays by JAX, so that a kernel can judge its own draws.
"""

import importlib
import math
from typing import Any

import numpy as np
from jaxtyping import Float

Draws = Float[Any, "chain draw n"]


def r_hat_and_ess(draws: Float[Any, "chain draw *site"]) -> tuple[Float[Any, "*site"], Float[Any, "*site"]]:
    """Split, rank-normalised R-hat and the bulk effective sample size; both NaN for a constant."""
    xp, half = draws.__array_namespace__(), draws.shape[1] // 2
    split = xp.concatenate([draws[:, :half], draws[:, -half:]]).reshape(2 * len(draws), half, -1)
    bulk = _normal_scores(split)
    tails = _normal_scores(xp.abs(split - xp.median(split, axis=(0, 1), keepdims=True)))
    constant = xp.ptp(split, axis=(0, 1)) == 0
    with np.errstate(all="ignore"):
        ratio = xp.sqrt(xp.fmax(*(xp.divide(*_variances(scores)) for scores in (bulk, tails))))
        found = xp.where(xp.isnan(ratio), xp.inf, ratio), _effective_size(bulk)
    r_hat, ess = (xp.where(constant, xp.nan, x).reshape(draws.shape[2:]) for x in found)
    return r_hat, ess


def _normal_scores(draws: Draws) -> Draws:
    scipy = "scipy" if isinstance(draws, np.ndarray) else "jax.scipy"
    stats, special = (importlib.import_module(f"{scipy}.{name}") for name in ("stats", "special"))
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[-1]), axis=0).astype(draws.dtype)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: Draws) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    """The variance over all chains, and that within them."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1), within


def _effective_size(draws: Draws) -> Float[Any, " n"]:
    """By Geyer's initial monotone sequence of the sums of adjacent autocorrelations."""
    xp, (chains, length, _) = draws.__array_namespace__(), draws.shape
    overall, within = _variances(draws)
    spectrum = xp.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = xp.fft.irfft((xp.abs(spectrum) ** 2).mean(axis=0), axis=0)[1:length] / length
    correlations = xp.concatenate(
        [xp.ones_like(within)[None], 1 - (within[None] - covariances) / overall[None]]
    )
    pairs = correlations[: length - 1 : 2] + correlations[1::2]
    time = 2 * xp.minimum.accumulate(xp.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    # Antithetic chains can bring the time to zero or below; Stan bounds it in the same way.
    return chains * length / xp.maximum(time, 1 / math.log10(chains * length))
