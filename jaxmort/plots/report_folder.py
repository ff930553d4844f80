"""Putting a report into a folder that may hold other things.

The page lists its own tables in its head. Those, and the page, are all that a later report may replace.
"""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from jaxmort.messages import InputError, listing
from jaxmort.output import atomically, write_csv

PAGE = "index.html"
_OWN_TABLES = re.compile(rb'<meta name="jaxmort-tables" content="((?:[\w-]+\.csv ?)*)">')


def check(folder: Path, tables: Iterable[str] = ()) -> set[str]:
    """The files of the report that is already in `folder`, or an error if another file is in the way."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(
            f"{nearest} is not a folder. The report needs one to write its page and tables into."
        )
    own: set[str] = set()
    if (folder / PAGE).is_file():
        with (folder / PAGE).open("rb") as file:
            if found := _OWN_TABLES.search(file.read(4096)):
                own = {PAGE, *found[1].decode().split()}
    if foreign := [name for name in (PAGE, *tables) if name not in own and os.path.lexists(folder / name)]:
        raise InputError(
            f"The report would overwrite {listing(foreign)} in {folder}, which no earlier report wrote. "
            "Choose another folder, or move what is in the way."
        )
    return own


def write(folder: Path, page: str, tables: Mapping[str, pd.DataFrame]) -> Path:
    """Write the page and its tables. No file takes its name until all are written."""
    earlier = check(folder, tables)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name, frame in tables.items():
            write_csv(frame, file := stack.enter_context(atomically(folder / name)))
            file.flush()
        # The page is renamed first, so that a crash never leaves a table that no page lists.
        stack.enter_context(atomically(folder / PAGE)).write(page.encode(errors="replace"))
    for name in earlier - {PAGE, *tables}:
        (folder / name).unlink(missing_ok=True)
    return folder / PAGE
