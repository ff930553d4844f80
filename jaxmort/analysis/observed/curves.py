"""Curves fitted to every population and year, and the zeniths of the gaps that they imply."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmort.analysis.results import checked, labels, note_partial_periods, present_tables, with_status
from jaxmort.checks import checked_fit_ages
from jaxmort.data.mortality import Mortality
from jaxmort.gap.stationary import Zenith
from jaxmort.gap.surfaces import CoherentSurface
from jaxmort.gap.theorem import HYPOTHESES, Unimodality, zenith_and_check
from jaxmort.gap.theta import SexGap, sex_gap
from jaxmort.laws.fit import LAWS, fit_law
from jaxmort.laws.graduated import BLEND_FROM, BLEND_TO, graduate
from jaxmort.laws.schedule import DEFAULT_OMEGA, Law, Schedule, checked_age, checked_omega
from jaxmort.messages import InputError, note, runs, unknown
from jaxmort.numerics.arrays import floats
from jaxmort.numerics.batching import over_batch
from jaxmort.runtime.program import Each, map_items, side_by_side

CURVES = (*LAWS, "graduated")
ADULT_AGES = range(20, 101)
OLD_AGES = range(80, 100)


class Curves(NamedTuple):
    """Both sexes' schedules, batched over the rows of `labels`: population, year, fitted_by and status."""

    labels: pd.DataFrame
    female: Schedule
    male: Schedule

    def at(self, population: str | None = None, year: int | None = None) -> tuple[Schedule, Schedule]:
        """The female and the male schedule of one population (by default the first) and year (its last)."""
        names = self.labels["population"]
        if population is not None and population not in set(names):
            raise unknown("population", population, names.unique())
        years = self.labels["year"][names == (names.iloc[0] if population is None else population)]
        if year is not None and year not in set(years):
            raise InputError(f"No curves for {year}. There are curves for {runs(years)}.")
        row = years.index[-1] if year is None else years.index[years == year][0]
        return jax.tree.map(lambda values: values[row], (self.female, self.male))


def law_fits(
    data: Mortality, law: str | type[Schedule] | Law = "gompertz", *, fit_ages: Iterable[int] | None = None
) -> pd.DataFrame:
    """`fit_law` for every population, sex and year, in one batch.

    The columns are population, sex, year, each parameter and its `_se`, loglik, deviance, cells, fitted_by
    (`poisson` or `least-squares`) and status. An open age group is never fitted.

    Args:
        fit_ages: a range, or the first and last. By default 20 to 100 for Gompertz and Makeham, 80 to 99
            for Kannisto, and all for a `Law`.
    """
    present = present_tables(checked(data))
    x, cells = _cells(data, present, default_fit_ages(law) if fit_ages is None else fit_ages)

    def one(cells: dict[str, Any]) -> tuple[Any, ...]:
        fit = fit_law(law, x, **cells)
        return fit.parameters, fit.standard_errors, fit.loglik, fit.deviance, fit.cells, fit.status

    parameters, errors, loglik, deviance, count, status = map_items(one, cells)
    frame = labels(data, present).assign(**parameters, **{f"{name}_se": se for name, se in errors.items()})
    frame = frame.assign(loglik=loglik, deviance=deviance, cells=count, fitted_by=_fitted_by(data))
    return with_status(frame, status, "fit")


def curves(data: Mortality, curve: str = "gompertz", *, fit_ages: Iterable[int] | None = None) -> Curves:
    """Fit a law (by name) or the `"graduated"` curve to both sexes of every population and year."""
    fitted, status = _fitting(data, curve, fit_ages)(map_items)
    return fitted._replace(labels=with_status(fitted.labels, status, f"{curve} curve"))


def zeniths(
    data: Mortality,
    curve: str = "gompertz",
    *,
    age: float | None = None,
    omega: float = DEFAULT_OMEGA,
    fit_ages: Iterable[int] | None = None,
) -> pd.DataFrame:
    """The zenith that each year's curves imply under uniform improvement: Jallbjørn and Jarner's Table 1.

    The columns are population, year, a_max, theta_max, theorem_applies, modes and status; then e_female
    and theta of the curves as fitted, `violated` (the hypotheses that do not hold) and fitted_by. Life
    expectancy is at `age`, by default the data's first, and is truncated at `omega`.
    """
    first = float(checked(data).ages[0] if age is None else age)
    checked_age(first, checked_omega(omega))
    fitting = _fitting(data, curve, fit_ages)

    def work(each: Each) -> tuple[Any, ...]:
        fitted, status = fitting(each)
        gap = partial(of_curves, gap_after, first, float(omega))
        return (
            fitted,
            status,
            implied(fitted, first, omega, each),
            each(gap, *fitted[1:], np.zeros(len(status))),
        )

    fitted, fit_status, (peak, check), now = side_by_side(work)
    holds = [getattr(check, name).holds for name in HYPOTHESES]
    frame = fitted.labels[["population", "year"]].assign(
        a_max=peak.a_max, theta_max=peak.theta_max, theorem_applies=check.theorem_applies, modes=check.modes
    )
    violated = [
        " ".join(np.array(HYPOTHESES)[~row]) for row in np.stack(holds, axis=1) | (fit_status != 0)[:, None]
    ]
    frame = with_status(frame, np.where(fit_status != 0, fit_status, peak.status), "zenith")
    return frame.assign(
        e_female=now.e_female, theta=now.theta, violated=violated, fitted_by=fitted.labels["fitted_by"]
    )


def implied(fitted: Curves, age: float, omega: float, each: Each = map_items) -> tuple[Zenith, Unimodality]:
    """For each pair of curves, the zenith and the theorem check."""
    return each(partial(of_curves, zenith_and_check, float(age), float(omega)), fitted.female, fitted.male)


def of_curves(
    fn: Callable[..., Any], age: float, omega: float, female: Schedule, male: Schedule, *others: Any
) -> Any:
    """`fn(surface, age, *others)` for one pair of curves. The surface's time is the fall in log rates."""
    return over_batch(fn, CoherentSurface(female, male, rho=1.0, omega=omega), floats(age), *others)


def gap_after(surface: CoherentSurface, age: Any, fall: Any) -> SexGap:
    """`sex_gap` in the form that `of_curves` takes."""
    return sex_gap(surface, fall, age=age)


def _fitting(
    data: Mortality, curve: str, fit_ages: Iterable[int] | None
) -> Callable[[Each], tuple[Curves, Int[np.ndarray, " item"]]]:
    """After the checks and notes, the work that gives the curves and their statuses."""
    if curve not in CURVES:
        raise unknown("curve", curve, CURVES)
    data = checked(data).both_sexes()
    note_partial_periods(data)
    population, year = np.nonzero(data.present)
    items = (population[:, None], np.arange(2)[None], year[:, None])
    x, cells = _cells(
        data, items, default_fit_ages(curve) if fit_ages is None else fit_ages, with_open=curve == "graduated"
    )
    if curve == "graduated" and np.count_nonzero((x >= BLEND_FROM) & (x < BLEND_TO)) < 2:
        raise InputError("The graduated curve needs at least two closed age groups between 80 and 99.")
    if curve == "graduated":
        _note_zeros(x, cells)

    def one(cells: dict[str, Any]) -> tuple[Schedule, Any]:
        if curve == "graduated":
            return (schedule := graduate(x, **cells)), schedule.status
        return (fit := fit_law(curve, x, **cells)).schedule, fit.status

    def fit(each: Each) -> tuple[Curves, Int[np.ndarray, " item"]]:
        schedules, status = each(one, {name: values.reshape(-1, len(x)) for name, values in cells.items()})
        female, male = (jax.tree.map(lambda values, sex=sex: values[sex::2], schedules) for sex in (0, 1))
        return Curves(rows, female, male), np.where(status[0::2] != 0, status[0::2], status[1::2])

    rows = labels(data, data.present).assign(fitted_by=_fitted_by(data))
    return fit


def _note_zeros(x: Float[np.ndarray, " age"], cells: dict[str, Float[np.ndarray, "*item age"]]) -> None:
    if "rates" in cells:
        zeros, treatment = cells["rates"] == 0, "has no weight, which raises the curve there"
    else:
        zeros, treatment = (cells["deaths"] == 0) & (cells["exposures"] > 0), "counts as half a death"
    if count := np.count_nonzero(zeros & (x < BLEND_FROM)):
        note(f"In the graduation, a cell below age 80 with no deaths {treatment} (cells: {count:,}).")


def default_fit_ages(law: Any) -> Iterable[int] | None:
    """The ages to which a curve is fitted unless others are asked for; None for all."""
    if isinstance(law, Law) or law == "graduated":
        return None
    return OLD_AGES if law in ("kannisto", LAWS["kannisto"]) else ADULT_AGES


def _fitted_by(data: Mortality) -> str:
    if data.deaths is None:
        note("The data has rates but no counts, so curves are fitted by least squares on log rates.")
    return "least-squares" if data.deaths is None else "poisson"


def _cells(
    data: Mortality,
    items: Bool[np.ndarray, "population sex year"] | tuple[Any, ...],
    wanted: Iterable[int] | None,
    with_open: bool = False,
) -> tuple[Float[np.ndarray, " age"], dict[str, Float[np.ndarray, "*item age"]]]:
    """The ages to regress on, and the keyword arguments of a fit.

    A single age stands for itself, and a group for the mean of its whole ages. An open group has no such
    age, unless it is so old (110+) that nearly all its exposure is at its start.
    """
    kept = np.isfinite(data.widths) | (with_open & (data.ages >= DEFAULT_OMEGA))
    asked = data.ages if wanted is None else checked_fit_ages(wanted)
    kept &= np.isin(data.ages, asked)
    if kept.sum() < 2:
        raise InputError(
            f"A curve is fitted to ages {runs(asked)}, but the data's closed age groups start at "
            f"{runs(data.ages[np.isfinite(data.widths)])}. Select more ages, or set fit_ages."
        )
    x = data.ages[kept] + (np.where(np.isinf(data.widths), 1, data.widths)[kept] - 1) / 2
    names = ["rates"] if data.deaths is None else ["deaths", "exposures"]
    return x, {name: getattr(data, name)[items][..., kept] for name in names}
