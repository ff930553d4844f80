"""The baseline: the last period's rates, carried forward."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.laws.old_age import FIRST_AGE
from jaxmort.models.paths import Sampler
from jaxmort.models.protocol import Estimate, Model, Terms
from jaxmort.models.terms import Factors, Index, Parameters, own_sex
from jaxmort.models.window import Window


class Naive(Model):
    """log m(x, t) = log m(x, T) + k(t), where k is each sex's mean log rate less that of the jump-off T.

    k is a random walk without drift, so the central forecast is the jump-off period itself, fitted or
    observed, and the paths move all of a sex's rates by one factor. Below age 80 the counts are carried
    forward as they are, zeros included.
    """

    name: ClassVar[str] = "naive"

    def terms(self, window: Window) -> Terms:
        last, mean = window.log_rates[:, -1], window.log_rates.mean(axis=-1)
        empty, unpooled = jnp.zeros(last.shape, bool), last
        if window.deaths is not None and window.exposures is not None:
            deaths, exposures = window.deaths[:, -1], window.exposures[:, -1]
            young = jnp.array([age < FIRST_AGE for age in window.grid.ages[:-1]] + [False])[None]
            empty, some = (young & (exposures > 0) & cells for cells in (deaths == 0, deaths > 0))
            unpooled = jnp.where(
                some, jnp.log(jnp.where(some, deaths, 1) / jnp.where(some, exposures, 1)), last
            )
        part = LastPeriod(
            last,
            own_sex(jnp.ones_like(last)[:, None]),
            window.as_series(mean - mean[:, -1:]),
            jnp.zeros_like(last),
            tuple(Index("k", sex, "walk", given=True) for sex in window.grid.sexes),
            empty=empty,
            unpooled=unpooled,
        )
        return Terms((part,), jnp.full(len(last), last.shape[-1] + window.present.sum() - 1.0), jnp.int32(0))

    def forecast(
        self, estimate: Estimate, horizon: int, *, observed: bool = False
    ) -> Float[Array, "sex step age"]:
        return super().forecast(_with_zeros(estimate), horizon)

    def sampler(self, estimate: Estimate, horizon: int, **options: Any) -> Sampler:
        sampler = super().sampler(estimate, horizon, **options | {"observed": True})
        return dataclasses.replace(sampler, parts=_with_zeros(estimate).parts)


class LastPeriod(Factors):
    """Factors that remember which cells of the jump-off had no deaths, and the log rates of the others.

    The level keeps the stand-ins, which a likelihood and any model built on this one need.
    """

    empty: Any = None
    unpooled: Any = None

    def with_parameters(self, parameters: Parameters) -> "LastPeriod":
        part: Any = super().with_parameters(parameters)
        return dataclasses.replace(part, unpooled=self.unpooled + part.level - self.level)


def _with_zeros(estimate: Estimate) -> Estimate:
    (part,) = estimate.parts
    assert isinstance(part, LastPeriod)
    level = part.level if part.unpooled is None else part.unpooled
    exact = dataclasses.replace(part, level=jnp.where(part.empty, -jnp.inf, level))
    return dataclasses.replace(estimate, parts=(exact,))
