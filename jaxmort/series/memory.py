"""Long memory: the weights and autocovariances of fractionally integrated processes (Hosking 1981)."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

# ARMA autocovariances are summed to this lag. With roots at 1.01 they have fallen to 4e-5 there; at 1.03, 1e-13.
_REACH = 1024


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
    taken here as a product of Fourier transforms.
    """
    half = _REACH + 128 * -(-lags // 128)
    k = np.arange(half + 1).astype(d.dtype)
    variance = jnp.exp(gammaln(1 - 2 * d) - 2 * gammaln(1 - d))
    # Each lag is the last times (k - 1 + d) / (k - d). The first such factor can be 0, so it stays out of the logs.
    later = np.maximum(k, 2)
    decay = jnp.exp(jnp.cumsum((k > 1) * jnp.log((later - 1 + d) / (later - d))))
    noise = variance * jnp.where(k == 0, 1, d / (1 - d) * decay)
    angles = np.pi / half * np.outer(np.arange(len(ar)), k)
    waves = np.stack([np.cos(angles), np.sin(angles)]).astype(d.dtype)
    top, bottom = (((polynomial @ waves) ** 2).sum(0) for polynomial in (ma, ar))
    transform = jnp.fft.rfft(jnp.concatenate([noise, noise[-2:0:-1]])).real
    return jnp.fft.irfft(transform * top / bottom)[:lags]
