"""A function and its scenarios, ready to give any chunk of rows."""

import inspect
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmort.messages import InputError, listing
from jaxmort.numerics.batching import item_of
from jaxmort.numerics.status import LABELS
from jaxmort.runtime.grids import Grid
from jaxmort.runtime.program import Program
from jaxmort.sweeps import result_columns
from jaxmort.sweeps.scenarios import Choices, Columns, Scenarios

_STATUS = pd.CategoricalDtype(LABELS)


class Job:
    """`fn(**scenario)` for every scenario. Building it may trace `fn`, but compiles and computes nothing."""

    def __init__(
        self,
        fn: Callable[..., Any],
        scenarios: Scenarios,
        device: Any,
        precision: str | None,
        chunk_size: int | None = None,
    ) -> None:
        _check_call(fn, scenarios.names)
        self.scenarios, self.choices = scenarios, scenarios.choices()
        named = {name: choice.labels for name, choice in self.choices.items() if choice.labels is not None}
        self.labels = {name: pd.CategoricalDtype(labels) for name, labels in named.items()} | {
            "status": _STATUS
        }
        example = scenarios.take(0, 1)
        try:
            self.program = Program(
                partial(_row, fn, scenarios.names, self.choices),
                example,
                scenarios.size,
                device=device,
                precision=precision,
                chunk_size=chunk_size,
                grid=_grid(scenarios),
            )
        except (
            jax.errors.ConcretizationTypeError,
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
        ) as error:
            raise InputError(
                "The function is compiled by JAX, so it cannot hand its arguments to NumPy, math, float(), "
                "`if` or a slice. Use jax.numpy and jnp.where."
            ) from error
        results = {name: np.zeros((1, *one.shape), one.dtype) for name, one in self.program.results.items()}
        self.dtypes = {
            name: column.dtype for name, column in result_columns.columns(example, results).items()
        }
        self.row_bytes = sum(dtype.itemsize for dtype in self.dtypes.values())

    def chunks(self, numbers: Sequence[int], size: int) -> Iterator[tuple[int, Columns]]:
        """The rows of these chunks of `size` scenarios, each with the number of its first scenario."""
        waiting: deque[tuple[int, slice, Columns]] = deque()
        period = self.program.layout.period

        def inputs() -> Iterator[Columns]:
            for number in numbers:
                start, stop = number * size, min((number + 1) * size, self.scenarios.size)
                first = start - start % period
                values = self.scenarios.take(first, stop + -stop % period)
                waiting.append((start, slice(start - first, stop - first), values))
                yield values

        for results in self.program.run(inputs()):
            start, wanted, values = waiting.popleft()
            table = result_columns.columns(values, results)
            yield start, {name: table[name][wanted] for name in self.dtypes}

    def frame(self, table: Columns, start: int = 0) -> pd.DataFrame:
        """The columns as a table indexed by scenario number, with labels for the status and named curves."""
        labelled = {
            name: pd.Categorical.from_codes(table[name], dtype=labels, validate=False)
            for name, labels in self.labels.items()
        }
        index = pd.RangeIndex(start, start + len(table["status"]))
        return pd.DataFrame(table | labelled, index=index, copy=False)

    def empty_frame(self) -> pd.DataFrame:
        """A table with the job's columns and no rows."""
        return self.frame({name: np.empty(0, dtype) for name, dtype in self.dtypes.items()})

    def fingerprint(self) -> dict[str, Any]:
        """What makes this job differ from another."""
        return {
            "scenarios": self.scenarios.fingerprint(),
            "columns": list(self.dtypes),
            "precision": self.program.precision,
            "function": self.program.fingerprint(),
        }


def _grid(scenarios: Scenarios) -> Grid | None:
    """Its inputs are in the order in which JAX takes a dict's."""
    factors = scenarios.crossed()
    owners = {name: number for number, factor in enumerate(factors) for name in factor.names}
    sizes = tuple(factor.size for factor in factors)
    return Grid(sizes, tuple(owners[name] for name in sorted(owners))) if len(factors) > 1 else None


def _row(
    fn: Callable[..., Any], names: tuple[str, ...], choices: dict[str, Choices], values: dict[str, jax.Array]
) -> dict[str, Any]:
    curves = {name: _chosen(choice.stacked, values[name]) for name, choice in choices.items()}
    return OrderedDict(result_columns.named(result_columns.ordered(fn(**(values | curves))), names))


def _chosen(stacked: Any, number: jax.Array) -> Any:
    arrays = jax.tree.map(jnp.asarray, stacked)
    return arrays[number] if isinstance(arrays, jax.Array) else item_of(arrays, (number,))


def _check_call(fn: Callable[..., Any], names: tuple[str, ...]) -> None:
    if not callable(fn):
        raise InputError(f"A sweep takes a function first, not {type(fn).__name__}.")
    if "status" in names:
        raise InputError("An axis cannot be named status: that column says how each scenario ended.")
    try:
        signature = inspect.signature(fn)
    except ValueError:  # Some built-in functions have none.
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"The function takes {signature}, but the axes are {listing(names, 20)}: {error}."
        ) from None
