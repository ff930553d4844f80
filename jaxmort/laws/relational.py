"""Graduation by Poisson likelihood: log mu(x) is a standard schedule plus a penalised cubic spline.

A P-spline (Eilers and Marx 1996) penalises the second differences of that spline's coefficients, as heavily
as the data suggest. TOPALS (de Beer 2012; Gonzaga and Schmertmann 2016) penalises their first differences by
a fixed weight, so that a handful of deaths can move little but the standard's level and tilt.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmort.numerics import splines
from jaxmort.numerics.linalg import positive_inverse
from jaxmort.numerics.special import mean_survival
from jaxmort.numerics.status import Status, first_failure

ByAge = Float[Array, " age"]
Coefficients = Float[Array, " basis"]
AtNodes = Float[Array, "age node"]

KNOTS = (0.0, 1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 100.0, 110.0)
RISING_FROM, OLD_AGE, LAST_AGE = 60.0, 80.0, 115.0
_NODES, _CHOOSING_STEPS, _STEPS = 8, 16, 30
# TOPALS gives each of its six segments a variance of 1/2, and a segment here has three differences.
_TOPALS_WEIGHT = 6.0
# A P-spline keeps a little of that penalty, for the ages that have no deaths or nobody alive.
_SPLINE_WEIGHT = 1.0
# Its own weight is drawn towards this, as by one more second difference. Else it could grow without end.
_USUAL_WEIGHT = 100.0


class Groups(NamedTuple):
    """Age groups, each cut into pieces of constant hazard. A group of no width is one exact age."""

    nodes: AtNodes
    shares: AtNodes
    spans: ByAge

    @classmethod
    def of(cls, starts: ByAge, widths: ByAge) -> "Groups":
        is_open = jnp.isinf(widths)
        spans = jnp.where(is_open, jnp.maximum(LAST_AGE - starts, 1), widths)
        even = np.linspace(0, 1, _NODES + 1, dtype=starts.dtype)[None]
        # Most of an open group's deaths, and of the infants', come early.
        edges = jnp.where(is_open[:, None], even**1.5, jnp.where(starts[:, None] == 0, even**2.5, even))
        return cls(
            starts[:, None] + spans[:, None] * (edges[:, 1:] + edges[:, :-1]) / 2, jnp.diff(edges), spans
        )

    def log_rates(self, log_hazards: AtNodes) -> ByAge:
        """The log of each group's deaths over its person-years, in a life table with these hazards."""
        hazards = jnp.exp(log_hazards)
        totals = hazards * self.shares * self.spans[:, None]
        before = totals @ np.triu(np.ones((_NODES, _NODES), totals.dtype), 1)
        lived = self.shares * jnp.exp(-before) * mean_survival(totals)
        return jnp.log(jnp.sum(lived * hazards, axis=1) / jnp.sum(lived, axis=1))


@cache
def usual_standard() -> Float[np.ndarray, " basis"]:
    """A schedule with a life expectancy of 76: infancy, childhood, a step at 17, and a logistic old age."""
    x = np.linspace(0, KNOTS[-1] ** 0.5, 400) ** 2
    young = 0.04 * np.exp(-3.5 * x) + 8e-4 * np.exp(-x / 4) + 1e-4 + 7e-4 / (1 + np.exp((17 - x) / 1.5))
    rates = young + 1 / (1 + np.exp(10.5 - 0.1 * x))
    return np.linalg.lstsq(splines.b_splines(KNOTS)(x), np.log(rates))[0]


@cache
def slope_penalty(weight: float) -> Float[np.ndarray, "basis basis"]:
    """The penalty on first differences, which all but spares one tilt.

    Populations differ most in childhood and least in old age. Without the tilt, one whose mortality is far
    above the standard's would get too few deaths of children.
    """
    x = np.linspace(0, KNOTS[-1], 441)
    pattern = np.interp(x, [0, 3, 10, 30, 60, 90, 110], [3, 4, 4, 3, 1.2, 0.4, 0])
    tilt = np.diff(np.linalg.lstsq(splines.b_splines(KNOTS)(x), pattern)[0])
    first = np.diff(np.eye(len(tilt) + 1), axis=0)
    return first.T @ np.linalg.solve(np.eye(len(tilt)) / weight + np.outer(tilt, tilt), first)


def fit_relational(
    starts: ByAge,
    widths: ByAge,
    deaths: ByAge,
    exposures: ByAge,
    standard: Coefficients,
    topals: Bool[Array, ""],
) -> tuple[Coefficients, Int[Array, ""]]:
    """The coefficients on `KNOTS` of log mu, which does not fall from age 60 on, and the status.

    The first scoring steps are each followed by Fellner and Schall's update of a P-spline's weight, which
    leads to the greatest restricted likelihood. The steps are counted out beforehand, so autodiff passes
    through them.
    """
    dtype, groups, size = deaths.dtype, Groups.of(starts, widths), len(standard)
    used = (exposures > 0) & ~jnp.isnan(deaths)
    enough = (used & (deaths > 0)).any() & (used & (starts + groups.spans > OLD_AGE)).any() & (used.sum() > 4)
    sound = ~((deaths < 0) | (exposures < 0)).any()
    # An item with too little data solves a harmless problem, so that no NaN reaches a shared gradient.
    deaths, exposures = (jnp.where(enough & sound, jnp.where(used, v, 0), 1) for v in (deaths, exposures))

    basis = jax.vmap(lambda unit: splines.evaluate(KNOTS, unit, groups.nodes), out_axes=2)(
        jnp.eye(size, dtype=dtype)
    )
    first, second = (np.diff(np.eye(size, dtype=dtype), order, axis=0) for order in (1, 2))
    fixed = jnp.where(topals, slope_penalty(_TOPALS_WEIGHT), slope_penalty(_SPLINE_WEIGHT)).astype(dtype)
    bending = jnp.where(topals, 0, second.T @ second)
    # Difference j bears on the slope up to knot j + 1.
    bound = np.array([*KNOTS[1:], *[KNOTS[-1]] * 2]) > RISING_FROM
    stiffness = float(jnp.finfo(dtype).eps) ** (-1 / 3)

    def step(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        offset, weight = state
        log_rates, pull = jax.vjp(groups.log_rates, basis @ (standard + offset))
        slopes = jnp.sum(pull(jnp.ones_like(log_rates))[0][..., None] * basis, axis=1)
        expected = exposures * jnp.exp(log_rates)
        information = (slopes.T * jnp.maximum(expected, (expected + deaths) / 2)[None]) @ slopes
        penalty, rises = fixed + weight * bending, first @ (standard + offset)
        ties = jnp.where(bound & (rises < 0), stiffness * (1 + jnp.diag(information)[1:]), 0)
        score = (deaths - expected) @ slopes - penalty @ offset - (ties * rises) @ first
        inverse = positive_inverse(information + penalty + (first.T * ties[None]) @ first)
        move = inverse @ score
        offset = offset + move / jnp.maximum(jnp.abs(move).max(), 1)
        freedom = jnp.maximum(size - 2 - weight * jnp.sum(inverse * bending), 0)
        likeliest = (freedom + 1) / (offset @ bending @ offset + 1 / _USUAL_WEIGHT)
        return (offset, jnp.where(number < _CHOOSING_STEPS, likeliest, weight)), score @ move

    level = jnp.log(deaths.sum() / (exposures @ jnp.exp(groups.log_rates(basis @ standard))))
    start = (jnp.full(size, level), jnp.asarray(_USUAL_WEIGHT, dtype))
    (offset, _), gains = lax.scan(step, start, jnp.arange(_STEPS))
    coefficients = standard + offset
    # The ties leave falls of about 1 / stiffness.
    falls = jnp.where(bound, jnp.minimum(first @ coefficients, 0), 0)
    coefficients -= jnp.pad(jnp.cumsum(falls), (1, 0))
    status = first_failure(
        (~enough, Status.NO_DATA),
        (~sound | ~jnp.isfinite(coefficients).all(), Status.NOT_FINITE),
        (~(gains[-1] < 1e-2 + 1e3 * jnp.finfo(dtype).eps ** 2 * deaths.sum()), Status.STEP_LIMIT),
    )
    return coefficients, status
