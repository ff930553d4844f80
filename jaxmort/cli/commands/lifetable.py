"""Period or cohort life tables, with all columns."""

import argparse

import jaxmort as jm
from jaxmort.cli import options, tables, values

EXAMPLES = (
    "jaxmort lifetable denmark --years 2012 --abridged",
    "jaxmort lifetable usa --cohort --years 1900 --ages 65:110",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser, years="these years, or with --cohort years of birth")
    options.add_method(parser)
    options.add_period(parser)
    parser.add_argument("--cohort", action="store_true", help="follow each year of birth through its ages")
    parser.add_argument("--abridged", action="store_true", help="ages 0, 1-4, 5-9 and so on")
    parser.add_argument("--radix", type=values.positive_integer, default=100_000, help="lx at the first age")
    options.add_level(parser)
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    frame = jm.life_tables(
        options.read(args).regroup(period=args.period) if args.cohort else options.load(args),
        method=args.method,
        cohort=args.cohort,
        abridged=args.abridged,
        radix=args.radix,
        years=args.years if args.cohort else None,
        level=args.level,
    )
    tables.show(frame, args.out)
