"""The ready-made sweep: a coherent surface's gap, zenith and verdict over its parameters."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmort.analysis.observed.curves import curves
from jaxmort.analysis.observed.what_if_defaults import DEFAULTS
from jaxmort.analysis.results import only_where
from jaxmort.data.mortality import Mortality
from jaxmort.data.sides import Sides
from jaxmort.gap.stationary import zenith
from jaxmort.gap.surfaces import CoherentSurface
from jaxmort.gap.theorem import HYPOTHESES, PROOF, check_unimodality
from jaxmort.gap.theta import sex_gap
from jaxmort.laws.gompertz import Gompertz
from jaxmort.laws.schedule import Schedule
from jaxmort.messages import InputError, unknown
from jaxmort.numerics.batching import item_of
from jaxmort.numerics.status import Status, first_failure
from jaxmort.sweeps.scenarios import Choices, Crossed, Listed, Scenarios

Values = dict[str, Any]


class Base(NamedTuple):
    """The scenarios that the others vary, and the map from a scenario to its female and male schedules."""

    scenarios: Scenarios | None
    parameters: tuple[str, ...]
    schedules: Callable[[Values], tuple[Schedule, Schedule]]
    sides: Sides = Sides()


def gompertz_base() -> Base:
    """Two Gompertz laws, with no data."""
    return Base(None, tuple(DEFAULTS), _gompertz_pair)


def fitted_base(
    data: Mortality, curve: str, varied: Sequence[str], *, last_only: bool, **options: Any
) -> Base:
    """The curves of every population of `data`, in every year or in its last only, fitted with `options`.

    Gompertz parameters that are not `varied` keep their fitted values. Any other curve keeps its two
    schedules, unless a delta is varied: then the male one is the female one times the Gompertz ratio.
    """
    own_ratio = curve == "gompertz" or bool({"delta_alpha", "delta_beta"} & set(varied))
    parameters = tuple(DEFAULTS)[0 if curve == "gompertz" else 2 if own_ratio else 4 :]
    for name in set(varied) & set(DEFAULTS) - set(parameters):
        raise InputError(f"The {curve} curve has no {name} to vary. Leave it out, or use the gompertz curve.")
    if last_only:
        last = data.years == np.where(data.present, data.years, data.years[0]).max(axis=1, keepdims=True)
        data = only_where(data, last)
    fitted = curves(data, curve, **options)
    codes = np.array([data.populations.index(name) for name in fitted.labels["population"]])
    columns = {"population": codes, "year": fitted.labels["year"].to_numpy()}
    usable = (fitted.labels["status"] == "ok").to_numpy()
    if own_ratio:
        mid_ages = options.get("mid_ages", False)
        laws: Any = fitted if curve == "gompertz" else curves(data, "gompertz", mid_ages=mid_ages)
        female, male = laws.female, laws.male
        found = (female.alpha, female.beta, male.alpha - female.alpha, male.beta - female.beta)
        columns |= {
            n: v for n, v in zip(DEFAULTS, found, strict=False) if n in parameters and n not in varied
        }
        usable = usable & (laws.labels["status"] == "ok").to_numpy()
    rows = np.zeros((len(data.populations), data.years[-1] - data.years[0] + 1), int)
    rows[codes, columns["year"] - data.years[0]] = np.arange(len(codes))

    def schedules(values: Values) -> tuple[Schedule, Schedule]:
        row = jnp.asarray(rows)[values["population"], values["year"] - int(data.years[0])]
        female, male = item_of(jax.tree.map(jnp.asarray, (fitted.female, fitted.male)), (row,))
        return female, female * Gompertz(values["delta_alpha"], values["delta_beta"]) if own_ratio else male

    names = {"population": Choices(np.arange(len(data.populations)), data.populations)}
    scenarios = Listed({name: np.asarray(column)[usable] for name, column in columns.items()}, names)
    return Base(scenarios, parameters, _gompertz_pair if curve == "gompertz" else schedules, data.sides)


def what_if(
    base: Base, varied: Sequence[Scenarios], outputs: Sequence[str], *, age: float, omega: float
) -> tuple[Callable[..., Values], Scenarios]:
    """The function and the scenarios for `sweep`.

    Args:
        varied: sets of scenarios over some of the base's parameters. The rest keep their `DEFAULTS`.
        outputs: any of `gap`, `zenith`, `theorem`, and `gradients` (of theta_max with the zenith, and
            otherwise of theta).
    """
    factors = [*([] if base.scenarios is None else [base.scenarios]), *varied]
    for name in {name for scenarios in varied for name in scenarios.names} - set(base.parameters):
        raise unknown("parameter", name, base.parameters)
    given = {name for factor in factors for name in factor.names}
    used = [name for name in base.parameters if name != "t" or "gap" in outputs or name in given]
    factors += [Listed({name: [DEFAULTS[name]]}) for name in used if name not in given]
    order, schedules, sides = ["population", "year", *DEFAULTS], base.schedules, base.sides

    def surface(values: Values) -> CoherentSurface:
        return CoherentSurface(*schedules(values), rho=values["rho"], omega=omega)

    def height(parameters: Values, values: Values) -> jax.Array:
        here = values | parameters
        if "zenith" in outputs:
            return zenith(surface(here), age=age).theta_max
        return sex_gap(surface(here), here["t"], age=age).theta

    def scenario(**values: Any) -> Values:
        row: Values = {}
        failures: list[tuple[Any, Any]] = []
        if "zenith" in outputs:
            peak = zenith(surface(values), age=age)
            row |= {"a_max": peak.a_max, "theta_max": peak.theta_max, "t_max": peak.t}
            failures.append((peak.status != 0, peak.status))
        if "gap" in outputs:
            row |= sex_gap(surface(values), values["t"], age=age)._asdict()
        if "gradients" in outputs:
            of = "theta_max" if "zenith" in outputs else "theta"
            slopes = jax.grad(height)({name: values[name] * 1.0 for name in used}, values)
            row |= {f"d_{of}_d_{name}": slopes[name] for name in used}
        failures += [(~jnp.isfinite(value), Status.NOT_FINITE) for value in row.values()]
        if "theorem" in outputs:
            check = check_unimodality(surface(values), age=age)
            row |= {"theorem_applies": check.theorem_applies, "modes": check.modes}
            row |= {name: getattr(check, name).holds for name in HYPOTHESES}
            row |= {name: getattr(check, name) for name in PROOF}
            failures.append((check.status != 0, check.status))
        return sides.row(row) | {"status": first_failure(*failures)}

    return scenario, Crossed(sorted(factors, key=lambda factor: order.index(factor.names[0])), order)


def _gompertz_pair(values: Values) -> tuple[Schedule, Schedule]:
    female = Gompertz(values["alpha"], values["beta"])
    return female, female * Gompertz(values["delta_alpha"], values["delta_beta"])
