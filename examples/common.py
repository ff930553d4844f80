"""What the examples share: their command line, their output folder, and the published tables."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.messages import note
from jaxmort.output import atomically, write_table

HMD_FOLDER = "a folder of Human Mortality Database files: deaths and exposures, 1x1, for each population"


def parser(description: str | None, data: str | None = HMD_FOLDER) -> argparse.ArgumentParser:
    """A command line with `--out` and, unless `data` is None, a path that `data` describes."""
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    if data is not None:
        result.add_argument("data", type=Path, help=data)
    result.add_argument("--out", type=Path, default=Path("figures"), help="where to write (default: figures)")
    return result


def run(main: Callable[[argparse.Namespace], None], command_line: argparse.ArgumentParser) -> None:
    """Call `main` with the arguments. Notes go to standard error, and bad input ends with status 2."""
    arguments = command_line.parse_args()

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"Note: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            main(arguments)
        except (jm.InputError, OSError) as error:
            command_line.exit(2, f"Error: {error}\n")


def read_populations(path: Path, wanted: Iterable[str]) -> jm.Mortality:
    """Those of a paper's populations that the folder holds, with a note if it lacks some."""
    data, names = jm.read(path), list(dict.fromkeys(wanted))
    lacking = [name for name in names if name not in data.populations]
    if len(lacking) == len(names):
        raise jm.InputError(f"{path} holds none of the paper's populations: {', '.join(names)}.")
    if lacking:
        note(f"{path} lacks {', '.join(lacking)}, which the paper has.")
    return data.select(populations=[name for name in names if name in data.populations])


def published(name: str) -> pd.DataFrame:
    """A paper's table, from `published/NAME.csv`."""
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv")


def show(title: str, table: pd.DataFrame, decimals: int = 2) -> None:
    """Print a table under its title."""
    text = table.to_string(index=False, na_rep="-", float_format=lambda value: f"{value:.{decimals}f}")
    print(f"\n{title}\n\n{text}\n")


def save(result: Figure | pd.DataFrame, folder: Path, name: str) -> None:
    """Write a figure as `NAME.png`, or a table as `NAME.csv`, and say so."""
    folder.mkdir(parents=True, exist_ok=True)
    if isinstance(result, pd.DataFrame):
        write_table(result, path := folder / f"{name}.csv")
    else:
        with atomically(path := folder / f"{name}.png") as file:
            result.savefig(file, format="png", dpi=130)
    print(f"Wrote {path}")
