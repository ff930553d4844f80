"""Female and male life expectancy, and the gap between them."""

import argparse

import jaxmort as jm
from jaxmort.cli import options, tables

EXAMPLES = ("jaxmort gap denmark --years 1990:2012 --level 95", "jaxmort gap usa --age 65 --period 5")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    options.add_method(parser)
    options.add_period(parser)
    options.add_age(parser)
    options.add_level(parser)
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    tables.show(jm.gaps(options.load(args), method=args.method, age=args.age, level=args.level), args.out)
