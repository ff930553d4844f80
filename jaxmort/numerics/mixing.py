"""How well Markov chains have mixed, after Vehtari and others (2021).

NumPy arrays are handled by NumPy and JAX arrays by JAX, so that a kernel can judge its own draws.
"""

import importlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmort.messages import note

Draws = Float[Any, "chain draw n"]
HIGHEST_R_HAT, LEAST_ESS = 1.05, 400
FAULTS = (
    f"the draws are not reliable: R-hat is {HIGHEST_R_HAT} or more, the effective sample size is below "
    f"{LEAST_ESS}, or transitions diverged."
)
UNRELIABLE = f"{FAULTS} Take more draws, or do without them with draws=0."


class Diagnostics(NamedTuple):
    """R-hat and bulk effective sample size by site, NaN for a constant, and the divergent transitions."""

    r_hat: dict[str, np.ndarray]
    ess: dict[str, np.ndarray]
    divergences: int

    @property
    def highest_r_hat(self) -> float:
        """Over all sites."""
        return max(float(np.fmax.reduce(x, axis=None, initial=0)) for x in self.r_hat.values())

    @property
    def least_ess(self) -> float:
        """Over all sites."""
        return min(float(np.fmin.reduce(x, axis=None, initial=np.inf)) for x in self.ess.values())

    def worst(self) -> dict[str, float]:
        """The columns r_hat, ess and divergences of a fit's summary."""
        return {"r_hat": self.highest_r_hat, "ess": self.least_ess, "divergences": self.divergences}

    def __str__(self) -> str:
        return f"R-hat {self.highest_r_hat:.3f}, ESS {self.least_ess:,.0f}, {self.divergences:,} divergences"

    def faults(self) -> list[str]:
        """What speaks against the draws, in words; empty if nothing does."""
        high = [name for name, x in self.r_hat.items() if np.any(x >= HIGHEST_R_HAT)]
        low = [name for name, x in self.ess.items() if np.any(x < LEAST_ESS)]
        found = {
            f"R-hat is {HIGHEST_R_HAT} or more for {', '.join(high)} (up to {self.highest_r_hat:.3f})": high,
            f"the effective sample size is below {LEAST_ESS} for {', '.join(low)} "
            f"(down to {self.least_ess:.0f})": low,
            f"{self.divergences:,} of the transitions diverged": self.divergences,
        }
        return [text for text, holds in found.items() if holds]

    def warn(self, what: str, remedy: str = "Take more draws and a longer warm-up.") -> None:
        """Issue a `Note` if there are faults. `what` names the fit."""
        if faults := self.faults():
            note(f"The draws for {what} are not reliable: {'; '.join(faults)}. {remedy}")


def diagnose(draws: Mapping[str, Any], diverging: Bool[Any, "chain draw"]) -> Diagnostics:
    """The diagnostics of sites whose draws have the axes (chain, draw, ...)."""
    r_hat, ess = {}, {}
    for name, values in draws.items():
        r_hat[name], ess[name] = r_hat_and_ess(np.asarray(values, float))
    return Diagnostics(r_hat, ess, int(np.sum(diverging)))


def verdict(
    draws: Float[Array, "chain draw n"], diverging: Bool[Array, "chain draw"]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """`diagnose` for a kernel: the worst `r_hat` and `ess` and the `divergences`; and a model's remarks."""
    worst = worst_of(draws, diverging)
    return worst, {UNRELIABLE: is_unreliable(worst)}


def worst_of(draws: Float[Array, "chain draw n"], diverging: Bool[Array, "chain draw"]) -> dict[str, Any]:
    """The highest `r_hat`, the least `ess`, and the `divergences`."""
    r_hat, ess = r_hat_and_ess(draws)
    return {"r_hat": jnp.nanmax(r_hat), "ess": jnp.nanmin(ess), "divergences": diverging.sum()}


def is_unreliable(worst: Mapping[str, Any]) -> Bool[Array, ""]:
    """Whether those diagnostics speak against the draws."""
    return ~((worst["r_hat"] < HIGHEST_R_HAT) & (worst["ess"] >= LEAST_ESS) & (worst["divergences"] == 0))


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
