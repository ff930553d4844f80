"""Summaries of a sweep that keep none of its rows.

Each turns a chunk of rows into a small table, and merges such tables, so that any division of the work
gives the same answer. Scenarios that failed are left out, except by `Count`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import whole_number
from jaxmort.messages import InputError
from jaxmort.sweeps.result_columns import unknown_column

Where = str | Callable[[pd.DataFrame], Any] | None
MOST_GROUPS = 1_000_000


class Reduction(abc.ABC):
    """`where` keeps some rows only: an expression for `DataFrame.eval`, or a function of the table."""

    needs_success = True

    def __init__(self, columns: Sequence[str], where: Where) -> None:
        self.columns, self.where = list(columns), where

    def of_chunk(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The partial result of some rows."""
        for name in self.columns:
            if name not in rows:
                raise unknown_column(name, rows.columns)
        keep = (rows["status"] == "ok").to_numpy() | (not self.needs_success)
        if self.where is not None:
            keep &= self._chosen(rows)
        return self._partial(rows if keep.all() else rows[keep])

    def _chosen(self, rows: pd.DataFrame) -> np.ndarray:
        try:
            chosen = np.asarray(self.where(rows) if callable(self.where) else rows.eval(self.where))
        except (NameError, SyntaxError, KeyError) as error:
            raise InputError(f"Cannot evaluate {self.where!r} on the sweep's columns: {error}.") from None
        if chosen.dtype != bool or chosen.shape != (len(rows),):
            raise InputError(f"where must be true or false for each row, but {self.where!r} is not.")
        return chosen

    @abc.abstractmethod
    def _partial(self, rows: pd.DataFrame) -> pd.DataFrame: ...

    @abc.abstractmethod
    def merge(self, partials: pd.DataFrame) -> pd.DataFrame:
        """One partial result from several, joined end to end."""

    def finish(self, partial: pd.DataFrame) -> Any:
        """The answer, from the partial result of all rows."""
        return partial


class Maximum(Reduction):
    """The rows of the `count` scenarios with the highest `column`, indexed by scenario number."""

    _sign = -1

    def __init__(self, column: str, count: int = 1, *, where: Where = None) -> None:
        super().__init__([column], where)
        self.count = whole_number("count", count, 1)

    def _partial(self, rows: pd.DataFrame) -> pd.DataFrame:
        keys = self._sign * rows[self.columns[0]].to_numpy(float)
        limit = np.partition(keys, self.count - 1)[self.count - 1] if len(keys) > self.count else np.inf
        near = np.flatnonzero(keys <= np.fmin(limit, np.inf))
        # Of equal values the earliest scenario wins.
        return rows.iloc[near[np.lexsort((rows.index[near], keys[near]))[: self.count]]]

    def merge(self, partials: pd.DataFrame) -> pd.DataFrame:
        return self._partial(partials)


class Minimum(Maximum):
    """The rows of the `count` scenarios with the lowest `column`, indexed by scenario number."""

    _sign = 1


class _Sums(Reduction):
    """Partial results that add up within the groups of `by`."""

    def __init__(self, columns: Sequence[str], by: str | Sequence[str], where: Where) -> None:
        self.by = [by] if isinstance(by, str) else list(by)
        super().__init__([*columns, *self.by], where)

    def merge(self, partials: pd.DataFrame) -> pd.DataFrame:
        if not self.by:
            return partials.groupby(np.zeros(len(partials), int)).sum()
        merged = partials.groupby(level=self.by, observed=True, dropna=False).sum()
        if len(merged) > MOST_GROUPS:
            raise InputError(f"{', '.join(self.by)} make over {MOST_GROUPS:,} groups. Use a Histogram.")
        return merged


class Mean(_Sums):
    """The mean of `column`: a number, or a Series over the values of the columns `by`."""

    def __init__(self, column: str, *, by: str | Sequence[str] = (), where: Where = None) -> None:
        super().__init__([column], by, where)

    def _partial(self, rows: pd.DataFrame) -> pd.DataFrame:
        column = self.columns[0]
        if self.by:
            return rows.groupby(self.by, observed=True, dropna=False)[column].agg(["sum", "count"])
        return pd.DataFrame({"sum": [rows[column].astype(float).sum()], "count": [rows[column].count()]})

    def finish(self, partial: pd.DataFrame) -> Any:
        means = (partial["sum"] / partial["count"]).rename(self.columns[0])
        return means if self.by else float(means.iloc[0])


class Count(_Sums):
    """How many scenarios there are, failed ones included: a number, or a Series over the values of `by`."""

    needs_success = False

    def __init__(self, by: str | Sequence[str] = (), *, where: Where = None) -> None:
        super().__init__([], by, where)

    def _partial(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self.by:
            return rows.groupby(self.by, observed=True, dropna=False).size().to_frame("count")
        return pd.DataFrame({"count": [len(rows)]})

    def finish(self, partial: pd.DataFrame) -> Any:
        return partial["count"] if self.by else int(partial["count"].iloc[0])


class Histogram(Reduction):
    """Counts in the bins of one or more columns: `Histogram(a_max=np.arange(0, 111, 5))`.

    The result is a Series over intervals that hold their lower edge. An interval to infinity at each end
    takes the values beyond the edges, so that none is lost.
    """

    def __init__(self, *, where: Where = None, **edges: Any) -> None:
        super().__init__(list(edges), where)
        self.edges = [np.asarray(values, float) for values in edges.values()]
        if not edges or not all(
            e.ndim == 1 and e.size and np.isfinite(e).all() and (np.diff(e) > 0).all() for e in self.edges
        ):
            raise InputError(
                "A histogram takes increasing, finite edges for each column: Histogram(theta=[0, 5, 10])."
            )
        self.shape = [len(values) + 1 for values in self.edges]
        if np.prod(self.shape, dtype=float) > MOST_GROUPS:
            raise InputError(f"The histogram has over {MOST_GROUPS:,} bins. Give fewer edges.")

    def _partial(self, rows: pd.DataFrame) -> pd.DataFrame:
        values = [rows[name].to_numpy(float) for name in self.columns]
        bins = [np.searchsorted(edges, x, side="right") for edges, x in zip(self.edges, values, strict=True)]
        cells = np.ravel_multi_index(bins, self.shape)[~np.isnan(values).any(axis=0)]
        return pd.DataFrame({"count": np.bincount(cells, minlength=int(np.prod(self.shape)))})

    def merge(self, partials: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(
            {"count": partials["count"].to_numpy().reshape(-1, int(np.prod(self.shape))).sum(axis=0)}
        )

    def finish(self, partial: pd.DataFrame) -> pd.Series:
        bins = [
            pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf], closed="left") for edges in self.edges
        ]
        index = pd.MultiIndex.from_product(bins, names=self.columns)
        return partial["count"].set_axis(index if len(bins) > 1 else bins[0].rename(self.columns[0]))
