"""Jallbjørn and Jarner (2022), section 4: log m(x, t) = alpha(t) + beta(t) x, with a shared drift."""

from functools import partial
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.laws.fit import LawFit, fit_one
from jaxmort.laws.gompertz import Gompertz, quadrature_expectancy
from jaxmort.laws.old_age import FIRST_AGE
from jaxmort.messages import InputError
from jaxmort.models.protocol import Model, Needs, Terms
from jaxmort.models.terms import Index, WithoutLevel, own_sex
from jaxmort.models.window import Cells, Grid, Window

_LONGEST_LIFE = 150.0


def _first_and_last(ages: Any) -> tuple[int, int]:
    ends = (ages[0], ages[-1]) if isinstance(ages, range) and ages else ages
    if np.shape(ends) != (2,) or not all(isinstance(end, Integral) for end in ends) or ends[0] >= ends[1]:
        raise InputError(f"fit_ages must be the first and last age to fit, such as (20, 100), not {ages!r}.")
    return int(ends[0]), int(ends[1])


class DynamicGompertz(Model):
    """A Gompertz curve for each year and sex, by Poisson likelihood or, without counts, least squares.

    x is the whole age, or a group's mean whole age. The curve gives the rates at all the data's ages, fitted
    or not. If those reach 80, it does not fall with age.

    Attributes:
        fit_ages: the closed age groups that start from the first to the last of these are fitted.
        shared_drift: the sexes' mean alpha and beta are random walks with drift, and half their differences
            (male less female) walks without, so the sex ratio stays as at the jump-off (Equation 22).
            If false, each sex has its own drift.
    """

    fit_ages: tuple[int, int] = eqx.field(static=True, default=(20, 100), converter=_first_and_last)
    shared_drift: bool = eqx.field(static=True, default=True)

    @property
    def name(self) -> str:
        return "gompertz"

    def needs(self) -> Needs:
        return Needs(both_sexes=self.shared_drift)

    def terms(self, window: Window) -> Terms:
        grid, dtype = window.grid, window.log_rates.dtype
        starts, closed = np.array(grid.ages), np.isfinite(grid.widths)
        x = jnp.asarray(starts + np.where(closed, (np.array(grid.widths) - 1) / 2, 0), dtype)
        used = self._fitted_ages(grid)
        observed = jnp.exp(window.log_rates) if window.deaths is None else window.deaths
        exposures = None if window.exposures is None else window.exposures[..., used]
        fits = _yearly_fits(x[used], observed[..., used], exposures, grid.ages[-1] >= FIRST_AGE)
        present = window.present[None]
        curves = jnp.stack([jnp.where(present, fits.parameters[name], 0) for name in ("alpha", "beta")], 1)
        if not closed[-1]:
            x = x.at[-1].set(_open_group_age(x[-1], *curves[..., -1].mean(axis=0)))
        shapes = jnp.stack([jnp.ones_like(x), x])

        sexes = len(grid.sexes)
        if self.shared_drift:
            sign = jnp.asarray([1 if sex == "male" else -1 for sex in grid.sexes], dtype)
            signs = jnp.stack([jnp.ones_like(sign), sign])
            loadings = (signs[:, None, :, None] * shapes[None, :, None, :]).reshape(4, sexes, -1)
            indices = jnp.tensordot(signs, curves, 1) / 2
            names = [("", "both", "drift"), ("_half_gap", "both", "walk")]
        else:
            loadings, indices = own_sex(jnp.broadcast_to(shapes, (sexes, *shapes.shape))), curves
            names = [("", sex, "drift") for sex in grid.sexes]
        labels = tuple(
            Index(name + suffix, sex, process, f"{name}{suffix}_loading", given=True)
            for suffix, sex, process in names
            for name in ("alpha", "beta")
        )
        series = window.as_series(indices.reshape(len(labels), -1))
        part = WithoutLevel.of(window.log_rates, jnp.zeros((sexes, len(x)), dtype), loadings, series, labels)
        parameters = jnp.full(sexes, 2 * window.present.sum(), dtype)
        return Terms((part,), parameters, jnp.where(present, fits.status, 0).max())

    def _fitted_ages(self, grid: Grid) -> slice:
        first, last = self.fit_ages
        starts = np.array(grid.ages)
        used = np.flatnonzero((starts >= first) & (starts <= last) & np.isfinite(grid.widths))
        if len(used) < 2:
            raise InputError(
                f"gompertz is fitted to the closed age groups from {first} to {last}, and needs two, but the "
                f"data have {len(used)}. Select more ages, or set the model's option fit_ages."
            )
        return slice(used[0], used[-1] + 1)


@partial(jax.jit, static_argnums=3)
def _yearly_fits(x: Float[Array, " age"], observed: Cells, exposures: Cells | None, rising: bool) -> LawFit:
    return jax.vmap(jax.vmap(lambda *cells: fit_one(Gompertz, x, *cells, rising=rising)))(observed, exposures)


def _open_group_age(
    start: Float[Array, ""], alpha: Float[Array, ""], beta: Float[Array, ""]
) -> Float[Array, ""]:
    """The x at which the curve equals the rate of the open group, 1 / e(start)."""
    rising = jnp.maximum(beta, 1e-3)
    level = alpha + beta * (start - 0.5)  # The curve at x is the hazard at x + 1/2.
    expectancy = quadrature_expectancy(level, rising, jnp.asarray(_LONGEST_LIFE, level.dtype)).value
    return start - 0.5 + jnp.clip((-jnp.log(expectancy) - level) / rising, 0, _LONGEST_LIFE)
