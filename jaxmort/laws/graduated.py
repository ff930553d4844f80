"""Graduated curves: by Appendix B of Jallbjørn and Jarner (2022), or by likelihood where deaths are few."""

from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmort.laws.fit import checked_cells, fit_one, too_many_zeros
from jaxmort.laws.parametric import Kannisto
from jaxmort.laws.relational import KNOTS, Groups, fit_relational, usual_standard
from jaxmort.laws.schedule import Schedule
from jaxmort.lifetable.continuous import Texture
from jaxmort.messages import InputError, unknown
from jaxmort.numerics import splines
from jaxmort.numerics.arrays import known, refuse
from jaxmort.numerics.batching import Rows, over_batch, own_axes, rows
from jaxmort.numerics.status import Status, first_failure
from jaxmort.runtime.compiler import compiled

GRADUATIONS = ("paper", "p-spline", "topals")
PAPER, P_SPLINE, TOPALS = range(3)
PAPER_KNOTS = (0.0, 1.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 110.0)
BLEND_FROM, BLEND_TO = 80.0, 100.0
SLIVER_OF_DEATHS, SLIVER_OF_YEARS = 0.02, 0.5
"""The most that the paper's half deaths may add to the deaths, and take from life expectancy."""
DEEPEST_DIP = 0.12
"""The share by which the paper's curve may fall in its blend. Three of those in Table 1 fall by a tenth."""
LEAST_EXPOSURE = 50_000
"""With fewer person-years, an unweighted fit to log rates is poor even where no cell is empty."""
LEAST_DEATHS = 100
"""With fewer, TOPALS is used in place of a P-spline."""
ByAge = Float[Array, " age"]
Code = Int[Array, ""]


class Graduated(Schedule):
    """A cubic spline in log rates. Get one from `graduate`. Its numbers are NaN where `status` is not OK.

    Attributes:
        old_age: by the paper's method, the Kannisto curve into which the spline blends linearly from age 80
            to 100. The other methods have no blend, and this is the curve through their rates at those ages.
        method: the place in `GRADUATIONS` of the method that was used, which `graduation` names.
    """

    coefficients: Float[Array, "*batch basis"] = eqx.field(metadata=own_axes(1))
    old_age: Kannisto
    status: Int[Array, "*batch"]
    method: Int[Array, "*batch"] = eqx.field(metadata={"names": GRADUATIONS})

    @property
    def graduation(self) -> Any:
        """`"paper"`, `"p-spline"` or `"topals"`; for a batch, an array of them."""
        return np.array(GRADUATIONS, object)[np.asarray(self.method)]

    def hazard(self, x: Float[Array, "*ages"]) -> Float[Array, "*ages"]:
        blends = self.method == PAPER
        weight = jnp.where(blends, jnp.clip((x - BLEND_FROM) / (BLEND_TO - BLEND_FROM), 0, 1), 0)
        log_rates = splines.evaluate(KNOTS, self.coefficients, jnp.where(blends, jnp.minimum(x, BLEND_TO), x))
        return (1 - weight) * jnp.exp(log_rates) + weight * self.old_age.hazard(x)

    def texture(self) -> Texture:
        return Texture((jnp.asarray(KNOTS[1:], self.coefficients.dtype),))


def graduate(
    ages: Float[ArrayLike, "*batch age"],
    deaths: Float[ArrayLike, "*batch age"] | None = None,
    exposures: Float[ArrayLike, "*batch age"] | None = None,
    *,
    rates: Float[ArrayLike, "*batch age"] | None = None,
    widths: Float[ArrayLike, "*batch age"] | None = None,
    method: str = "auto",
    standard: Schedule | Float[ArrayLike, "*batch age"] | None = None,
    mid_ages: bool = False,
) -> Graduated:
    """Smooth one year's rates, for every item of a batch.

    Args:
        ages: with `widths`, the first age of each group. Without, consecutive whole ages are single years
            of age, and any others are the x at which mu stands for each cell.
        widths: of the age groups; infinite for an open one.
        method: `"paper"` fits a spline to log rates, unweighted, counts a cell below age 80 with no deaths
            as half a death, and blends into a Kannisto curve. `"p-spline"` and `"topals"` maximise a
            penalised Poisson likelihood, in which zeros are data. `"auto"` takes the paper's method unless
            that adds more than a sliver to the deaths, fails, or falls at old ages, or the population is
            small. Rates alone allow only the paper's; if many are zero, `"auto"` gives the status NO_DATA.
        standard: the schedule whose shape the Poisson methods follow where deaths are few, or its rates by
            single age from 0. The default is a formula.
        mid_ages: for the paper's method, let a rate stand for the middle of its interval and not for the
            whole age. The Poisson methods always fit the interval.
    """
    starts, observed, exposed = checked_cells(ages, deaths, exposures, rates)
    check_graduation(method, standard, exposed is not None)
    spans = None if widths is None else rows(widths)
    if spans is not None:
        refuse(widths, lambda n: ~(n > 0), "Widths must be positive")
        if (count := spans.values.shape[-1]) != (wanted := starts.values.shape[-1]):
            raise InputError(f"There are {wanted} ages, but the last axis of the widths has {count}.")
    cells, shape = (
        (starts, spans, observed, exposed),
        None if standard is None else standard_coefficients(standard),
    )
    if method in GRADUATIONS[P_SPLINE:]:
        return _all_by_likelihood(*cells, shape, np.int32(GRADUATIONS.index(method)), None)
    paper, suited, _ = _all_by_paper(*cells, bool(mid_ages), method == "auto" and exposed is None)
    if method == "paper" or exposed is None or ((codes := known(suited)) is not None and not codes.any()):
        # A batch of standards gives a batch of curves, whichever method is used.
        return paper if shape is None or shape.values.ndim == 1 else over_batch(lambda g, _: g, paper, shape)
    return _all_by_likelihood(*cells, shape, suited, paper)


def check_graduation(method: str, standard: Any, has_counts: bool) -> None:
    """An error unless the method is known, and suits the standard and the data."""
    if method not in ("auto", *GRADUATIONS):
        raise unknown("graduation", method, ("auto", *GRADUATIONS))
    if standard is not None and method == "paper":
        raise InputError("The paper's graduation takes no standard. Choose topals or p-spline.")
    if not has_counts and (method in GRADUATIONS[P_SPLINE:] or standard is not None):
        raise InputError("Graduation by Poisson likelihood needs deaths and exposures, not rates alone.")


def standard_coefficients(standard: Any) -> Rows:
    """A user's standard as a spline: the P-spline of a large population that has its rates."""
    if isinstance(standard, Schedule):
        standard = standard((np.arange(KNOTS[-1])[:, None] + np.linspace(1, 15, 8) / 16).tolist()).mean(-1)
    rates = rows(standard)
    refuse(standard, lambda m: (m < 0) | np.isinf(m), "The standard's rates must be finite and not negative")
    values = known(standard)
    if rates.values.shape[-1] <= BLEND_FROM or not (
        values is None or (values[..., int(BLEND_FROM) :] > 0).any(axis=-1).all()
    ):
        raise InputError("The standard must have death rates by single age, from 0 to beyond 80.")
    return Rows(_all_standards(rates))


@compiled
def _all_standards(rates: Rows) -> Float[Array, "*batch basis"]:
    def one(rates: ByAge) -> Float[Array, " basis"]:
        ages, known_rates = jnp.arange(len(rates), dtype=rates.dtype), jnp.nan_to_num(rates)
        exposures = 1e6 * jnp.exp(known_rates - jnp.cumsum(known_rates))
        return by_likelihood(ages, None, rates * exposures, exposures, None, jnp.int32(P_SPLINE)).coefficients

    return over_batch(one, rates, block=64)


@compiled
def _all_by_paper(
    ages: Rows, widths: Rows | None, observed: Rows, exposures: Rows | None, mid_ages: bool, wary: bool
) -> tuple[Graduated, Int[Array, "*batch"], Bool[Array, "*batch"]]:
    return over_batch(
        partial(by_paper, mid_ages=mid_ages, wary=wary), ages, widths, observed, exposures, block=64
    )


@compiled
def _all_by_likelihood(*arguments: Any) -> Graduated:
    def one(*item: Any) -> Graduated:
        *cells, method, paper = item
        fitted = by_likelihood(*cells, method)  # type: ignore[call-arg]
        if paper is None:
            return fitted
        return jax.tree.map(lambda kept, new: jnp.where(method == PAPER, kept, new), paper, fitted)

    return over_batch(one, *arguments, block=64)


def by_likelihood(
    ages: ByAge,
    widths: ByAge | None,
    deaths: ByAge,
    exposures: ByAge,
    standard: Float[Array, " basis"] | None,
    method: Code,
) -> Graduated:
    """One item's P-spline or TOPALS curve."""
    standard = jnp.asarray(usual_standard(), deaths.dtype) if standard is None else standard
    coefficients, status = fit_relational(
        ages, _widths(ages, widths), deaths, exposures, standard, method == TOPALS
    )
    ends = jnp.exp(splines.evaluate(KNOTS, coefficients, jnp.array([BLEND_FROM, BLEND_TO], deaths.dtype)))
    low, high = jax.scipy.special.logit(jnp.minimum(ends, 0.99))
    beta = (high - low) / (BLEND_TO - BLEND_FROM)
    numbers = (jnp.where(status == 0, v, jnp.nan) for v in (coefficients, low - beta * BLEND_FROM, beta))
    return Graduated(next(numbers), Kannisto(*numbers), status, jnp.asarray(method, jnp.int32))


def by_paper(
    ages: ByAge, widths: ByAge | None, observed: ByAge, exposures: ByAge | None, mid_ages: bool, wary: bool
) -> tuple[Graduated, Code, Bool[Array, ""]]:
    """One item's curve by Appendix B, the method that suits the item, and whether the curve falls when old.

    The spline's penalty is chosen by generalised cross-validation, and the Kannisto curve is fitted to ages
    80 to 99. An open group is left out, unless it is so old (110+) that nearly all of it is at its start.
    `wary` gives no curve for rates with many zeros.
    """
    widths = _widths(ages, widths)
    cells = jnp.where(jnp.isinf(widths) & (ages < PAPER_KNOTS[-1]), jnp.nan, observed)
    widths = jnp.where(jnp.isinf(widths), 1, widths)
    x = ages + (widths if mid_ages else jnp.maximum(widths - 1, 0)) / 2
    old = jnp.where((x >= BLEND_FROM) & (x < BLEND_TO), cells, jnp.nan)
    old_age = fit_one(Kannisto, x, old, exposures, rising=True)
    used, rates = cells > 0, cells
    if exposures is not None:
        deaths = jnp.where((cells == 0) & (x < BLEND_FROM), 0.5, cells)
        used = (deaths > 0) & (exposures > 0)
        rates = jnp.where(used, deaths, 1) / jnp.where(used, exposures, 1)
    enough = jnp.sum(used) > len(PAPER_KNOTS) + 2
    weights, log_rates = (used | ~enough).astype(x.dtype), jnp.log(jnp.where(used, rates, 1))
    if mid_ages:
        # Infants stay at birth: from the middle of their year, the spline would run wild towards it.
        points = jnp.where((ages == 0) & (widths <= 1), 0, x)
        coefficients = _smooth_means(Groups.of(ages, widths), points, log_rates, weights)
    else:
        coefficients = splines.smooth(PAPER_KNOTS, x, log_rates, weights)
    negative = (observed < 0).any() | (exposures is not None and (exposures < 0).any())
    status = first_failure(
        (~enough | (wary and too_many_zeros(x, cells)), Status.NO_DATA),
        (old_age.status != 0, old_age.status),
        (negative | ~jnp.isfinite(coefficients).all(), Status.NOT_FINITE),
    )
    coefficients = jnp.where(status == 0, jnp.asarray(_refinement(), x.dtype) @ coefficients, jnp.nan)
    curve = Graduated(coefficients, Kannisto(**old_age.parameters), status, jnp.int32(PAPER))
    old_rates = lax.stop_gradient(curve.hazard(jnp.arange(BLEND_FROM, BLEND_TO + 1, dtype=x.dtype)))
    dip = jnp.max(1 - old_rates / lax.cummax(old_rates))
    if exposures is None:
        return curve, jnp.int32(PAPER), dip > 0
    return curve, _suited((status == 0) & (dip <= DEEPEST_DIP), x, observed, exposures), dip > 0


def _suited(sound: Bool[Array, ""], x: ByAge, deaths: ByAge, exposures: ByAge) -> Code:
    used = (exposures > 0) & ~jnp.isnan(deaths)
    total, person_years = (jnp.sum(jnp.where(used, values, 0)) for values in (deaths, exposures))
    added = jnp.where(used & (deaths == 0) & (x < BLEND_TO), 0.5, 0)
    # A death at age x is taken to cost the years up to 80.
    lost = (
        added / jnp.where(used, exposures, 1) * jnp.asarray(jnp.gradient(x)) * jnp.maximum(BLEND_FROM - x, 0)
    )
    sound &= (
        (added.sum() <= SLIVER_OF_DEATHS * total)
        & (lost.sum() <= SLIVER_OF_YEARS)
        & (person_years >= LEAST_EXPOSURE)
    )
    other = jnp.where(total < LEAST_DEATHS, TOPALS, P_SPLINE)
    return jnp.where(sound | (total == 0), PAPER, other).astype(jnp.int32)


def _smooth_means(groups: Groups, x: ByAge, log_rates: ByAge, weights: ByAge) -> Float[Array, " basis"]:
    """A group's rate is not the hazard at its x, least of all in infancy. Allow for that, and refit."""

    def refit(coefficients: Float[Array, " basis"], _: None) -> tuple[Float[Array, " basis"], None]:
        means = groups.log_rates(splines.evaluate(PAPER_KNOTS, coefficients, groups.nodes))
        excess = means - splines.evaluate(PAPER_KNOTS, coefficients, x)
        return splines.smooth(PAPER_KNOTS, x, log_rates - jnp.where(weights > 0, excess, 0), weights), None

    return lax.scan(refit, jnp.zeros(len(PAPER_KNOTS) + 2, x.dtype), length=5)[0]


def _widths(ages: ByAge, widths: ByAge | None) -> ByAge:
    single = (ages[0] % 1 == 0) & (jnp.diff(ages) == 1).all()
    return jnp.full_like(ages, single) if widths is None else widths


@cache
def _refinement() -> Float[np.ndarray, "basis paper"]:
    """The matrix that writes a spline on the paper's knots on `KNOTS`, which include them."""
    x = np.linspace(0, KNOTS[-1], 441)
    return np.linalg.lstsq(splines.b_splines(KNOTS)(x), splines.b_splines(PAPER_KNOTS)(x))[0]
