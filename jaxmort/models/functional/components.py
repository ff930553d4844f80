"""The second step of the functional models: principal components of a series of curves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmort.models.window import Window
from jaxmort.numerics.low_rank import leading_terms

Curves = Float[Array, "year age"]
Years = Bool[Array, " year"]

# Hyndman and Ullah's lambda: the larger, the fewer outliers.
EFFICIENCY = 3.0


class Components(NamedTuple):
    """curves = mean + scores' loadings + residual. Scores have mean 0, and are 0 where a period is absent.

    The loadings are orthonormal, but for those that the curves have no use for, which are 0.
    """

    mean: Float[Array, " age"]
    loadings: Float[Array, "term age"]
    scores: Float[Array, "term year"]

    def curves(self) -> Curves:
        """The curves that the components give."""
        return self.mean[None] + self.scores.T @ self.loadings

    def used(self) -> Bool[Array, " term"]:
        """Which components are not 0."""
        return (self.loadings != 0).any(axis=1)

    def parameters(self, window: Window) -> Float[Array, ""]:
        """The free parameters of a centred matrix of this rank, without those of the mean."""
        rank = self.used().sum()
        return (rank * (len(self.mean) + window.present.sum() - 1 - rank)).astype(self.mean.dtype)


def components(
    window: Window, curves: Curves, count: int, *, decay: float = 0.0, kept: Years | None = None
) -> Components:
    """The leading components of the periods present, or of those `kept`.

    A curve t years before the jump-off is multiplied by (1 - decay)^t, in the mean and in the singular
    value decomposition (Hyndman and Shang 2009). Scores are the projections of the curves as they are.
    """
    years = window.grid.period * jnp.arange(len(curves), dtype=curves.dtype)[::-1]
    weights = jnp.where(window.present if kept is None else kept, (1 - decay) ** years, 0)[:, None]
    centre = jnp.sum(weights * curves, axis=0) / weights.sum()
    sizes, loadings = leading_terms(weights * (curves - centre[None]), count)
    # What centring leaves of equal curves is rounding, not a component.
    real = jnp.abs(sizes).max(axis=1, keepdims=True) > 1e3 * jnp.finfo(curves.dtype).eps
    loadings = jnp.where(real, loadings, 0)
    shift, scores = window.centre((curves - centre[None]) @ loadings.T)
    return Components(centre + shift @ loadings, loadings, scores.T)


def explaining(whole: Components, window: Window, curves: Curves, share: float) -> Components:
    """The fewest leading components that explain `share` of the curves' variance, or all; the rest are 0."""
    squares = jnp.sum(whole.scores**2, axis=1)
    needed = (jnp.cumsum(squares) - squares < share * jnp.sum(window.centre(curves)[1] ** 2))[:, None]
    return Components(whole.mean, jnp.where(needed, whole.loadings, 0), jnp.where(needed, whole.scores, 0))


def ordinary(window: Window, curves: Curves, count: int) -> Years:
    """The periods present that are not outliers, by the rule of Hyndman and Ullah (2007).

    Components are first found by projection pursuit: about the spatial median, each is the direction of that
    curve along which the projections have the greatest median size (Croux and Ruiz-Gazen 2005). With v the
    squared residual integrated over age and s its median, a period is ordinary if v < s + 3 sqrt(s).
    """
    present, tiny = window.present, jnp.finfo(curves.dtype).eps
    curves = lax.stop_gradient(curves)

    def median(values: Float[Array, "... year"]) -> Array:
        return jnp.nanmedian(jnp.where(jnp.broadcast_to(present, values.shape), values, jnp.nan), axis=-1)

    def nearer(_: int, centre: Array) -> Array:
        pull = jnp.where(present, lax.rsqrt(jnp.sum((curves - centre[None]) ** 2, axis=1) + tiny), 0)
        return pull @ curves / pull.sum()

    def deflated(_: int, rest: Curves) -> Curves:
        directions = rest * lax.rsqrt(jnp.sum(rest**2, axis=1, keepdims=True) + tiny)
        best = directions[jnp.argmax(median(jnp.abs(directions @ rest.T)))]
        return rest - jnp.outer(rest @ best, best)

    centre = lax.fori_loop(0, 50, nearer, window.centre(curves)[0])
    rest = lax.fori_loop(0, count, deflated, jnp.where(present[:, None], curves - centre[None], 0))
    widths = jnp.nan_to_num(jnp.asarray(window.grid.widths, curves.dtype), posinf=1)
    errors = rest**2 @ widths
    typical = median(errors) + tiny
    # Each direction fits one curve exactly, so in a short window the median says nothing.
    return present & ((errors < typical + EFFICIENCY * jnp.sqrt(typical)) | (present.sum() <= 2 * count + 2))


def bridged(scores: Float[Array, "term year"], kept: Years) -> Float[Array, "term year"]:
    """The scores, with a straight line across each run of periods that lies between two `kept` ones."""
    time = jnp.arange(len(kept))
    before = lax.cummax(jnp.where(kept, time, -1))
    after = lax.cummin(jnp.where(kept, time, len(kept)), reverse=True)
    inside = (before >= 0) & (after < len(kept))
    before, after = jnp.where(inside, before, time), jnp.where(inside, after, time)
    share = ((time - before) / jnp.maximum(after - before, 1)).astype(scores.dtype)[None]
    return (1 - share) * scores[:, before] + share * scores[:, after]


def as_noise(errors: Float[Array, "sex year age"], kept: Years) -> Float[Array, "year sex age"]:
    """The errors of the `kept` periods, centred so that paths lie around the central forecast."""
    where = jnp.broadcast_to(kept[None, :, None], errors.shape)
    mean = jnp.mean(errors, axis=1, keepdims=True, where=where)
    return jnp.where(where, errors - mean, jnp.nan).swapaxes(0, 1)
