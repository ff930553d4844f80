"""Directly standardised death rates, with intervals."""

import argparse
from pathlib import Path
from typing import Any

import jaxmort as jm
from jaxmort.cli import options, tables
from jaxmort.messages import InputError

EXAMPLES = (
    "jaxmort standardise denmark --years 2012",
    "jaxmort standardise denmark --ages 0:74 --standard who",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    parser.add_argument(
        "--standard",
        default="european",
        metavar="NAME|FILE",
        help="european (2013; the default), who, or a table of each group's first age and its weight",
    )
    options.add_period(parser)
    options.add_level(parser, 95)
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    frame = jm.standardised_rates(options.load(args), _standard(args.standard), level=args.level)
    tables.show(frame, args.out)


def _standard(text: str) -> Any:
    from jaxmort.readers.scenario_file import read_scenario_file

    if not Path(text).suffix:
        return text
    table = read_scenario_file(Path(text)).rename(columns=str.lower)
    if table.shape[1] != 2 or "age" not in table:
        raise InputError(f"{text} needs two columns of numbers: age, each group's first, and its weight.")
    return table.set_index("age").iloc[:, 0]
