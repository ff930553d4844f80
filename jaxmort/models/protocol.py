"""What every forecasting model is: a specification that fits windows, forecasts and simulates."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxmort.models import paths
from jaxmort.models.errors import Record, predictive
from jaxmort.models.index_processes import bound_remarks, fit_processes
from jaxmort.models.terms import Part
from jaxmort.models.window import Window
from jaxmort.numerics.arrays import namespace
from jaxmort.numerics.display import shows_values
from jaxmort.runtime.program import Each
from jaxmort.series.process import Process


class Terms(NamedTuple):
    """A model's parts for one window, with its free parameters by sex and its status.

    A parameter that the sexes share counts equally towards each. `remarks` are sentences for the user,
    such as that a fallback was used, each with whether it applies to the window.
    """

    parts: tuple[Part, ...]
    parameters: Float[ArrayLike, "*item sex"]
    status: Int[ArrayLike, "*item"]
    remarks: dict[str, Bool[ArrayLike, "*item"]] | None = None


@shows_values
class Estimate(eqx.Module):
    """The terms of a batch of windows, with a process for each part's indices.

    A fit that was saved with no `record` has paths of its indices' processes alone.
    """

    parts: tuple[Part, ...]
    processes: tuple[Process, ...]
    parameters: Float[ArrayLike, "*item sex"]
    status: Int[ArrayLike, "*item"]
    remarks: dict[str, Bool[ArrayLike, "*item"]] | None = None
    record: Record | None = None


class Needs(NamedTuple):
    """What a model asks of the data. It is checked before anything is fitted.

    A model `by_sex` has constants for the sexes: it takes one alone, or females and males, and no groups.
    """

    counts: bool = False
    both_sexes: bool = False
    benchmark: bool = False
    periods: int = 3
    sampling: bool = False
    by_sex: bool = False


class Model(eqx.Module):
    """A model's specification. Its fields are its options: static, and of the kinds that JSON can hold.

    A subclass writes `terms`. The rest follows from the grammar in `terms.py`.
    """

    name: ClassVar[Any]  # A string, or a property that gives one.
    serves_as_prior: ClassVar[bool] = True  # Whether one sex's terms are enough to forecast that sex.

    def needs(self) -> Needs:
        """What the data must have."""
        return Needs()

    @abc.abstractmethod
    def terms(self, window: Window) -> Terms:
        """Fit one window. Pure; it raises only if the window's static `grid` does not suit the model."""

    def fit(self, windows: Window, each: Each = jax.lax.map) -> Estimate:
        """Fit a batch of windows. `each(fn, windows)` maps a function over their first axis."""
        return dataclasses.replace(self.estimate(each(self.terms, windows), each), record=Record.of(windows))

    def estimate(self, terms: Terms, each: Each = jax.lax.map) -> Estimate:
        """A batch of terms, with the time series of their indices."""
        parts, parameters, status, remarks = terms
        processes = tuple(
            part.own_process() or fit_processes(part.indices, part.labels, each) for part in parts
        )
        xp = namespace(status)  # NumPy's, if `each` gives its arrays: JAX would compile each shape.
        for process in processes:
            status = xp.where(status != 0, status, process.status.max(axis=1))
        if bounds := bound_remarks([part.labels for part in parts], processes):
            remarks = (remarks or {}) | bounds
        return Estimate(parts, processes, parameters, status, remarks)

    def forecast(
        self, estimate: Estimate, horizon: int, *, observed: bool = False
    ) -> Float[Array, "sex step age"]:
        """For one window, the central log rates from the jump-off (step 0), `observed` or fitted, on."""
        return paths.central(estimate.parts, estimate.processes, horizon, observed=observed)

    def sampler(self, estimate: Estimate, horizon: int, **options: Any) -> paths.Sampler:
        """For one window, what its random paths are made from. The options are those of `Sampler.of`."""
        if estimate.record is None or any(part.drawn() for part in estimate.parts):
            return paths.Sampler.of(estimate.parts, estimate.processes, horizon, **options)
        return predictive(estimate.parts, estimate.processes, estimate.record, horizon, **options)

    def simulate(
        self, estimate: Estimate, key: PRNGKeyArray, horizon: int, *, observed: bool = False, **options: Any
    ) -> Float[Array, "sex step age"]:
        """For one window, one random path of the log rates, from the jump-off (step 0) on."""
        sampler = self.sampler(estimate, horizon, observed=observed, **options)
        start = self.forecast(estimate, horizon, observed=observed)[:, :1]
        return jnp.concatenate([start, sampler.log_rates(sampler.draw(key))], axis=1)
