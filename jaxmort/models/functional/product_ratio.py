"""Hyndman, Booth and Yasmeen (2013): functional models of the sexes' product and of their ratio."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmort.messages import unknown
from jaxmort.models.functional.components import as_noise, components
from jaxmort.models.functional.fda import STATIONARY, Smoothing, check_decay, numbered, status_of
from jaxmort.models.functional.smoothing import smoothed
from jaxmort.models.protocol import Needs, Terms
from jaxmort.models.terms import Factors
from jaxmort.models.window import Window
from jaxmort.series.arfima import ESTIMATORS


class ProductRatio(Smoothing):
    """f(s, x, t) = a(s, x) + sum B_j(x) K_j(t) ± sum b_j(x) k_j(t), with + for males and - for females.

    B and K are the components of the mean of the sexes' smoothed log rates f, and b and k those of half their
    difference. Each k is stationary, so the sex ratio converges.

    Attributes:
        stationary: the process of the k: `"arfima"`, `"arma"` or `"ar1"`.
        decay: each year counts for this share less than the next in a, B and b.
        estimator: of ARFIMA: the paper's `"two-stage"` one, or the `"exact"` likelihood; see `arfima`.
    """

    name: ClassVar[str] = "product-ratio"
    stationary: str = eqx.field(static=True, default="arfima")
    decay: float = eqx.field(static=True, default=0.0)
    estimator: str = eqx.field(static=True, default="two-stage")

    def __check_init__(self) -> None:
        check_decay(self.decay)
        if self.stationary not in STATIONARY:
            raise unknown("stationary process", self.stationary, STATIONARY)
        if self.estimator not in ESTIMATORS:
            raise unknown("estimator", self.estimator, ESTIMATORS)

    def needs(self) -> Needs:
        return super().needs()._replace(both_sexes=True)

    def terms(self, window: Window) -> Terms:
        curves, count = smoothed(window, self.monotone_from), self.components
        signs = jnp.asarray([[1, 1], [1 if sex == "male" else -1 for sex in window.grid.sexes]], curves.dtype)

        def decomposed(sign: jax.Array) -> tuple:
            found = components(window, jnp.tensordot(sign, curves, 1) / 2, count, decay=self.decay)
            return found, found.curves(), found.parameters(window)

        found, fitted, parameters = jax.lax.map(decomposed, signs)
        staged = self.stationary == "arfima" and self.estimator == "two-stage"
        process = "arfima-two-stage" if staged else self.stationary
        part = Factors.of(
            window.log_rates,
            signs.T @ found.mean,
            jnp.concatenate(found.loadings[:, :, None] * signs[:, None, :, None]),
            window.as_series(jnp.concatenate(found.scores)),
            numbered("K", count, ("both",), self.trend) + numbered("k", count, ("both",), process),
            noise=as_noise(window.log_rates - jnp.tensordot(signs.T, fitted, 1), window.present),
        )
        return Terms((part,), jnp.full(2, len(window.grid.ages) + parameters.mean()), status_of(window, part))
