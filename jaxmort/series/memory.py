"""Long memory: the weights and autocovariances of fractionally integrated processes (Hosking 1981)."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

# ARMA autocovariances are summed to this lag. With roots at 1.01 they are 4e-5 there; at 1.03, 1e-13.
_REACH = 1024
# A polynomial of this degree, over d = 0.25 ± the radius, gives fractional noise to rounding.
_DEGREE, _RADIUS = 23, 0.26


def fractional_weights(d: Float[Array, "*batch"], terms: int) -> Float[Array, "*batch term"]:
    """The power series of (1 - z)^-d."""
    k = np.arange(terms).astype(d.dtype)
    return jnp.cumprod(jnp.where(k == 0, 1, (k - 1 + d[..., None]) / np.maximum(k, 1)), -1)


def convolved(weights: Float[Array, "*batch time"], values: Float[Array, "*rest time"]) -> Array:
    """The causal convolution along the last axis."""
    time = np.arange(weights.shape[-1])
    lag = time[:, None] - time
    return jnp.einsum("...ts,...s->...t", jnp.where(lag >= 0, weights[..., lag.clip(0)], 0), values)


def autocovariances(
    d: Float[Array, ""], ar: Float[Array, " term"], ma: Float[Array, " term"], lags: int
) -> Float[Array, " lag"]:
    """Those of ar(B) (1 - B)^d y = ma(B) e with unit shocks, from lag 0; `ar` and `ma` are whole polynomials.

    They are the convolution of the ARMA part's with those of fractional noise (Bertelli and Caporin 2002),
    taken here as a product of cosine transforms.
    """
    transforms, waves, back = (table.astype(d.dtype) for table in _tables(len(ar), lags))
    chebyshev = jnp.cos(np.arange(_DEGREE + 1).astype(d.dtype) * jnp.arccos((d - 0.25) / _RADIUS))
    top, bottom = ((jnp.stack([ma, ar]) @ waves) ** 2).sum(0)
    variance = jnp.exp(gammaln(1 - 2 * d) - 2 * gammaln(1 - d))
    return variance * (back @ (chebyshev @ transforms * top / bottom))


@cache
def _tables(terms: int, lags: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transform of fractional noise's correlations as a Chebyshev series in d, and two Fourier bases."""
    # The size moves in large steps, so that a fit and its forecasts share their small truncation error.
    half, nodes = _REACH + 256 * -(-lags // 256), np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    k, d = np.arange(half + 1), 0.25 + _RADIUS * nodes[:, None]
    correlations = np.cumprod(np.where(k == 0, 1, (k - 1 + d) / (k - d)), -1)
    transforms = np.fft.rfft(np.concatenate([correlations, correlations[:, -2:0:-1]], -1)).real
    angles = np.pi / half * np.outer(np.arange(max(terms, lags)), k)
    back = np.cos(angles[:lags]) * np.where(k % half == 0, 0.5, 1) / half
    waves = np.stack([np.cos(angles[:terms]), np.sin(angles[:terms])])
    return np.polynomial.chebyshev.chebfit(nodes, transforms, _DEGREE), waves, back
