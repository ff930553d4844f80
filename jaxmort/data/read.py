"""The one way in for mortality data.

Every source takes the same steps: `files` finds and decodes it, a format (`hmd`, `tidy`) cuts it into a
`Table` and says which columns mean what, `block` puts the rows on a grid, and `assemble` joins the grids.
"""

import difflib
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from jaxmort.data import hmd, hmd_catalog, tidy, wpp
from jaxmort.data.assemble import assemble
from jaxmort.data.block import Block
from jaxmort.data.files import File, files_in
from jaxmort.data.mortality import Mortality
from jaxmort.data.request import Request
from jaxmort.data.samples import SAMPLES, load_sample
from jaxmort.data.table import from_frame
from jaxmort.messages import InputError, listing, note

Location = str | os.PathLike


def read(
    source: Location | Sequence[Location] | pd.DataFrame | Mortality,
    populations: str | Iterable[str] | None = None,
    *,
    last_age_open: bool | None = None,
    table: str | None = None,
    grid: str | None = None,
    cohort: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Mortality:
    """Read Human Mortality Database files, a UN WPP folder, or tidy tables such as `to_frame` gives.

    Args:
        source: a file, a folder (of one population or many), a zip, a list of those, a sample's name,
            a DataFrame or a Mortality. A file of HMD deaths brings the exposures beside it.
        populations: the ones to keep, in this order. The others' files are not parsed.
        last_age_open: whether a last age with no `+` includes all older ages. By default it does
            from age 80 up, with a note.
        table: `"counts"`, `"rates"` or `"lifetable"`, to choose among a folder's HMD files. By default
            the first of these that is there.
        grid: age groups by periods, such as `"5x1"`, to choose likewise. By default the finest.
        cohort: true to choose HMD's cohort files, or to read a tidy table's years as years of birth.
        encoding: of text with no byte-order mark. By default UTF-8, or else Windows-1252 with a note.
        decimal: `"."` or `","`, where numbers such as 1,234 leave it in doubt.

    Raises:
        InputError: with the file, the line, the cause and the remedy.
    """
    names = _names(populations)
    if isinstance(source, str) and source in SAMPLES:
        if os.path.exists(source):
            note(f"{source!r} is read as the built-in sample. For the file or folder, write ./{source}.")
        source = load_sample(source)
    if isinstance(source, Mortality):
        return source if names is None else source.select(populations=names)
    request = Request(
        populations=names,
        table=table,
        grid=grid,
        cohort=cohort,
        encoding=encoding,
        decimal=decimal,
    )
    if isinstance(source, pd.DataFrame):
        block = tidy.read_block(from_frame(source, "The DataFrame"), "data", request)
        blocks = [block] if block else []
    else:
        blocks = _read_paths(_paths(source), request)
    request.check_found()
    return assemble(blocks, last_age_open).select(populations=names)


def read_e0(path: Location, populations: str | Iterable[str] | None = None) -> pd.DataFrame:
    """HMD's published life expectancies at birth: population, year, e_female, e_male, e_total.

    `path` is one such file, or a folder or zip from which each population's `E0per.txt` is taken.
    A year that HMD leaves blank has NaN.
    """
    request = Request(populations=_names(populations))
    with files_in(_paths(path)[0]) as files:
        entries, _ = hmd_catalog.catalog(files, request, ["e0"])
        if len(files) > 1:
            entries = [entry for entry in entries if entry.grid == "1x1" and not entry.cohort]
        frames = {entry.population: hmd.read_e0_table(entry) for entry in entries}
    if len(frames) < len(entries):
        raise InputError(f"{path} has two E0per files for one population. Read their folders separately.")
    if request.offered:
        request.check_found()
    order = request.populations or sorted(frames)
    if not order or not frames.keys() >= set(order):
        whose = listing(name for name in order if name not in frames) or "any population"
        raise InputError(f"{path} has no E0per.txt for {whose}. Download HMD's life expectancy at birth.")
    return pd.concat([frames[name] for name in order], ignore_index=True)


def _names(populations: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if populations is None:
        return None
    return (populations,) if isinstance(populations, str) else tuple(dict.fromkeys(map(str, populations)))


def _paths(source: Location | Sequence[Location]) -> list[Path]:
    locations = list(source) if isinstance(source, list | tuple) else [source]
    paths = []
    for location in locations or [None]:
        if not isinstance(location, str | os.PathLike) or location == "":
            raise InputError(f"Cannot read {location!r:.60}. Give a path, a sample's name or a DataFrame.")
        paths.append(Path(os.path.expanduser(location)))
        if not os.path.exists(paths[-1]):
            near = difflib.get_close_matches(str(location).casefold(), SAMPLES, n=1)
            hint = f"Did you mean the sample {near[0]!r}?" if near else f"The samples are {listing(SAMPLES)}."
            raise InputError(f"There is no file, folder or sample {str(location)!r}. {hint}")
    return paths


def _read_paths(paths: Sequence[Path], request: Request) -> list[Block]:
    with ExitStack() as stack:
        files = [file for path in paths for file in stack.enter_context(files_in(path, request.encoding))]
        if len(paths) == 1 and (prospects := wpp.layout(files)):
            return wpp.read_blocks(prospects, request)
        named = [file for file in files if file.path in paths]
        files = list({f.path: f for f in files + [p for f in named for p in hmd.with_partner(f)]}.values())
        entries, others = hmd_catalog.catalog(files, request, hmd.KINDS)
        blocks = hmd.read_blocks(entries, request) if entries else []
        if request.offered:
            # HMD's downloads are full of other text files: births, population sizes, raw input.
            strays = [file for file in others if file not in named and file.name.suffix.lower() != ".txt"]
            others = [file for file in others if file in named]
            if strays:
                note(f"Tables beside HMD's files are left out: {listing(strays)}. Name one to read it.")
        blocks += _read_tables(others, named, request)
    if request.offered:
        request.check_found()
    found = {name for block in blocks for name in block.populations}
    lacking = [name for name in request.populations or () if name not in found]
    if lacking or not blocks:
        raise InputError(
            f"{listing(paths)} has no mortality data{' for ' + listing(lacking) if lacking else ''}. Give "
            f"HMD's deaths and exposures, death rates or life tables, or a table with {tidy.EXPECTED}."
        )
    return blocks


def _read_tables(files: Sequence[File], named: Sequence[File], request: Request) -> list[Block]:
    """The blocks of tidy files. One that is no such table is an error only if it was asked for by name."""
    blocks, strays = [], []
    for file in files:
        if (table := tidy.load(file)) is not None:
            blocks.append(tidy.read_block(table, file.name.stem, request))
        elif file in named:
            raise InputError(
                f"{file} {hmd_catalog.what_it_is(file.head())}: no line names a year and an age column. "
                f"Give an HMD text file, or CSV, TSV or Parquet with {tidy.EXPECTED}."
            )
        else:
            strays.append(file)
    if blocks and strays:
        note(f"Files with no year and age columns are left out: {listing(strays)}.")
    return [block for block in blocks if block is not None]
