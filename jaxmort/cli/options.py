"""The options that several commands share, and the data that they select."""

import argparse
from typing import TYPE_CHECKING, Any

from jaxmort.cli import values
from jaxmort.data.samples import SAMPLES

if TYPE_CHECKING:
    from jaxmort.data.mortality import Mortality

_READING: dict[str, dict[str, Any]] = {
    "last_age_open": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether a last age with no + includes all older ages",
    },
    "table": {
        "choices": ["counts", "rates", "lifetable", "projected"],
        "help": "which of a folder's HMD files to read; of a WPP folder, its projected rates too",
    },
    "grid": {"metavar": "5x1", "help": "which of HMD's grids to read (default: the finest)"},
    "encoding": {"metavar": "NAME", "help": "the code page of a text file"},
    "decimal": {"choices": [".", ","], "metavar": ".|,", "help": "the decimal mark, where it is in doubt"},
    "sheet": {"metavar": "NAME", "help": "the one sheet of a workbook to read"},
    "columns": {"metavar": "ROLE=NAME,...", "help": "columns with other names, as in age=Alter,year=Jahr"},
    "rows": {"metavar": "COLUMN=VALUE,...", "help": "keep only these rows, as in Variant=Medium"},
    "labels": {"metavar": "AXIS=LABEL,...", "help": "a population, sex or year that has no column"},
    "sex_codes": {"metavar": "SEX=CODE,...", "help": "which code is which sex, as in male=1,female=2"},
    "measure": {
        "choices": ["deaths", "exposure", "headcount", "rate", "q"],
        "help": "what a table's numbers are, if it does not say",
    },
    "per": {"type": values.number, "metavar": "N", "help": "rates are per N, such as 1000"},
    "exposure": {
        "choices": ["midyear", "january", "december"],
        "help": "when the population counts that stand for exposure were taken",
    },
    "age_dates": {"action": "store_true", "help": "turn dates such as 4-Jan back into age groups"},
    "duplicates": {"choices": ["first", "last", "sum"], "help": "what to keep of rows with the same labels"},
    "age_gaps": {"choices": ["missing", "zero"], "help": "read ages with no row as missing, or as no deaths"},
    "missing": {"type": values.names, "metavar": "MARK,...", "help": "further marks of a missing value"},
}


def add_data(parser: argparse.ArgumentParser, *, optional: bool = False, years: str = "these years") -> None:
    """DATA, the options that select from it, and those that settle how it is read."""
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs="?" if optional else None,
        help=f"a file, a folder, a zip, or a sample: {', '.join(SAMPLES)}",
    )
    group = parser.add_argument_group("selecting data")
    group.add_argument("--populations", type=values.names, metavar="A,B", help="these populations")
    group.add_argument("--years", type=values.whole_numbers, metavar="FROM:TO", help=f"{years}; or Y,Y")
    group.add_argument("--ages", type=values.whole_numbers, metavar="FROM:TO", help="these ages")
    group.add_argument("--open-age", type=int, metavar="AGE", help="pool this age and all above it")
    group = parser.add_argument_group("reading files")
    for name, settings in _READING.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def add_out(parser: argparse.ArgumentParser) -> None:
    """`--out FILE`, for a command that gives one table."""
    parser.add_argument(
        "--out", type=values.table_file, metavar="FILE", help="write the table to a .csv or .parquet file"
    )


def add_method(parser: argparse.ArgumentParser) -> None:
    """`--method`, the rules of the life table."""
    parser.add_argument(
        "--method",
        choices=["constant", "hmd", "un"],
        default="constant",
        help="a constant hazard in each age group (default), HMD's protocol, or the UN's rules",
    )


def add_period(parser: argparse.ArgumentParser) -> None:
    """`--period`, which `load` applies."""
    parser.add_argument(
        "--period", type=values.positive_integer, metavar="N", help="pool the years into periods of N"
    )


def add_age(parser: argparse.ArgumentParser) -> None:
    """`--age`, at which life expectancy is taken."""
    parser.add_argument("--age", type=int, help="life expectancy at this age (default: the first selected)")


def add_curve(parser: argparse.ArgumentParser) -> None:
    """The options that say which curve is fitted, and over which ages it is integrated."""
    parser.add_argument(
        "--curve",
        choices=["gompertz", "graduated", "makeham", "kannisto"],
        default="gompertz",
        help="the curve fitted to each sex (default: gompertz)",
    )
    parser.add_argument(
        "--fit-ages", type=values.whole_numbers, metavar="FROM:TO", help="fit it here (gompertz: 20:100)"
    )
    parser.add_argument(
        "--omega", type=values.number, default=110.0, help="truncate life expectancy here (default: 110)"
    )
    add_age(parser)


def add_device(parser: Any) -> None:
    """`--device` and `--precision`."""
    parser.add_argument(
        "--device", metavar="NAME", help="cpu, gpu or gpu:N (default: all GPUs, or else the CPU)"
    )
    parser.add_argument("--precision", choices=["float64", "float32"], help="default: float64")


def read(args: argparse.Namespace, **options: Any) -> "Mortality":
    """The populations and ages that the options select, in all years."""
    import jaxmort

    reading = {name: getattr(args, name) for name in ("open_age", *_READING)}
    return jaxmort.read(args.data, args.populations, **reading, **options).select(ages=args.ages)


def load(args: argparse.Namespace) -> "Mortality":
    """The data that the options select."""
    return read(args).select(years=args.years).regroup(period=getattr(args, "period", None))
