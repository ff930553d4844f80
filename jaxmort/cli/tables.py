"""Giving a table to the user: readable on a terminal, CSV in a pipe, or a file."""

import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 240


def show(frame: "pd.DataFrame", out: Path | None = None) -> None:
    """Write the table to `out`, or else to standard output."""
    from jaxmort.output import write_csv, write_table

    if out is not None:
        write_table(frame, out)
        print(f"Wrote {len(frame):,} rows to {out}", file=sys.stderr)
    elif sys.stdout.isatty():
        print(readable(frame))
    else:
        sys.stdout.flush()
        write_csv(frame, sys.stdout.buffer)


def readable(frame: "pd.DataFrame") -> str:
    """Aligned columns of six digits. A very long table shows its two ends, and says so."""
    import pandas as pd

    cut = len(frame) > _MOST_ROWS
    shown = pd.concat([frame.head(20), frame.tail(20)]) if cut else frame
    # A name from a file could hold a terminal's escape codes.
    shown = shown.map(
        lambda cell: "".join(c if c.isprintable() else "?" for c in cell) if isinstance(cell, str) else cell
    )
    width = shutil.get_terminal_size().columns
    text = shown.to_string(index=False, float_format="{:.6g}".format, na_rep="", line_width=width)
    if not cut:
        return text
    return f"{text}\n\nThe first and last 20 of {len(frame):,} rows. For all, use --out FILE or a pipe."
