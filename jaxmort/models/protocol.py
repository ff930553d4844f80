"""What every forecasting model is: a specification that fits windows, forecasts and simulates."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxmort.models import paths
from jaxmort.models.processes import fit_processes
from jaxmort.models.terms import Part
from jaxmort.models.window import Window
from jaxmort.series.process import Process


class Terms(NamedTuple):
    """A model's parts for one window, with its free parameters by sex and its status.

    A parameter that the sexes share counts equally towards each.
    """

    parts: tuple[Part, ...]
    parameters: Float[ArrayLike, "*item sex"]
    status: Int[ArrayLike, "*item"]


class Estimate(eqx.Module):
    """The terms of a batch of windows, with a process for each part's indices."""

    parts: tuple[Part, ...]
    processes: tuple[Process, ...]
    parameters: Float[Array, "*item sex"]
    status: Int[Array, "*item"]


class Needs(NamedTuple):
    """What a model asks of the data. It is checked before anything is fitted."""

    counts: bool = False
    both_sexes: bool = False
    benchmark: bool = False
    periods: int = 3


def _one_by_one(fn: Callable[[Window], Terms], windows: Window) -> Terms:
    return jax.lax.map(fn, windows)


class Model(eqx.Module):
    """A model's specification. Its fields are its options: static, and of the kinds that JSON can hold.

    A subclass writes `terms`. The rest follows from the grammar in `terms.py`.
    """

    name: ClassVar[str]

    def needs(self) -> Needs:
        """What the data must have."""
        return Needs()

    @abc.abstractmethod
    def terms(self, window: Window) -> Terms:
        """Fit one window. Pure; it raises only if the window's static `grid` does not suit the model."""

    def fit(self, windows: Window, each: Callable[[Any, Window], Terms] = _one_by_one) -> Estimate:
        """Fit a batch of windows. `each(fn, windows)` maps a function over their first axis."""
        parts, parameters, status = each(self.terms, windows)
        processes = tuple(fit_processes(part.indices, part.labels) for part in parts)
        for process in processes:
            status = jnp.where(status != 0, status, process.status.max(axis=1))
        return Estimate(parts, processes, jnp.asarray(parameters), jnp.asarray(status))

    def forecast(
        self, estimate: Estimate, horizon: int, *, observed: bool = False
    ) -> Float[Array, "sex step age"]:
        """For one window, the central log rates from the jump-off (step 0), `observed` or fitted, on."""
        return paths.central(estimate.parts, estimate.processes, horizon, observed=observed)

    def simulate(
        self, estimate: Estimate, key: PRNGKeyArray, horizon: int, **options: Any
    ) -> Float[Array, "sex step age"]:
        """For one window, one random path of the log rates. The options are those of `paths.simulated`."""
        return paths.simulated(estimate.parts, estimate.processes, key, horizon, **options)
