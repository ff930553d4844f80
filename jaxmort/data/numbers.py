"""Reading columns of counts and rates: missing values, decimal marks and thousands separators."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from jaxmort.data.table import Table
from jaxmort.messages import InputError

MISSING = ("", ".", "..", ":", "na", "n/a", "#n/a", "nan", "null", "none")
"""The spellings of a missing value, in any case."""

_SPACERS = " '’\u00a0\u202f\u2009"


def read_numbers(
    table: Table, columns: Sequence[int], decimal: str | None, *, signed: bool = False
) -> Float[np.ndarray, "column row"]:
    """Numbers, negative only if `signed`, and NaN where missing.

    The columns share one decimal mark, found if not given.
    """
    values = _plain(table, columns, decimal)
    if values is None:
        values = _spelled(table, columns, decimal)
    if (bad := ((values < 0) & (not signed)) | np.isinf(values)).any():
        row, column = np.argwhere(bad.T)[0]
        raise InputError(
            f"{table.place(row)}: {table.names[columns[column]]} is {values[column, row]:g}, but it cannot "
            f"be {'' if signed else 'negative or '}infinite. Correct it, or write '.' if it is missing."
        )
    return values


def _plain(
    table: Table, columns: Sequence[int], decimal: str | None
) -> Float[np.ndarray, "column row"] | None:
    """The fast path, for cells that are all numbers as programs write them."""
    # Those who separate cells by semicolons may well mean 1234 by 1.234.
    if decimal == "," or (decimal is None and table.delimiter == ";"):
        return None
    for prepare in (lambda cells: cells, _tidied):
        with suppress(pa.ArrowInvalid):
            return np.stack([_floats(prepare(table.columns[column])) for column in columns])
    return None


def _tidied(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Trimmed, and null where missing."""
    if not pa.types.is_string(cells.type):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)), None, cells)


def _spelled(table: Table, columns: Sequence[int], decimal: str | None) -> Float[np.ndarray, "column row"]:
    textual = [column for column in columns if pa.types.is_string(table.columns[column].type)]
    cells = _tidied(pa.chunked_array([table.columns[column] for column in textual], pa.string()))
    rows = len(table.positions)

    def refuse(marked: Bool[np.ndarray, " cell"], reason: str) -> InputError:
        row, column = np.argwhere(marked.reshape(-1, rows).T)[0]
        cell = cells[column * rows + row].as_py()
        return InputError(f"{table.place(row)}: {table.names[textual[column]]} is {cell[:60]!r}, {reason}")

    misfits = {mark: _misfits(cells, mark) for mark in decimal or ".,"}
    readings = [_convert(cells, mark) for mark, misfit in misfits.items() if not misfit.any()]
    if not readings:
        raise refuse(min(misfits.values(), key=np.sum), "not a number. Correct it, or write '.' if missing.")
    differ = np.abs(readings[0] - readings[-1]) > 0
    if differ.any() and (table.delimiter == ";" or pc.any(pc.match_substring(cells, ",")).as_py()):
        raise refuse(differ, "where the mark may set off decimals or thousands. Give decimal='.' or ','.")
    parsed = dict(zip(textual, readings[0].reshape(-1, rows), strict=True))
    return np.stack([parsed[i] if i in parsed else _floats(table.columns[i]) for i in columns])


def _misfits(cells: pa.ChunkedArray, mark: str) -> Bool[np.ndarray, " cell"]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_separators(mark)}]\d{{3}})+)"
    pattern = rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"
    return ~pc.match_substring_regex(cells, pattern).fill_null(True).to_numpy()


def _convert(cells: pa.ChunkedArray, mark: str) -> Float[np.ndarray, " cell"]:
    return _floats(
        pc.replace_substring(pc.replace_substring_regex(cells, f"[{_separators(mark)}]", ""), mark, ".")
    )


def _separators(mark: str) -> str:
    return _SPACERS + ("," if mark == "." else ".")


def _floats(cells: pa.Array | pa.ChunkedArray) -> Float[np.ndarray, " cell"]:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
