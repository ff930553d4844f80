"""The widest gap that each year's curves imply, and how many peaks it can have.

If all rates fell at one pace, the gap would reach theta_max when female life expectancy is a_max.
Whether or not Theorem 1 applies, it has at most turns_at_most peaks and troughs. If that many turns
were counted, count_proved is true: rigorously for Gompertz curves, and numerically for the others.
"""

import argparse

import jaxmort as jm
from jaxmort.cli import options, tables

EXAMPLES = ("jaxmort zenith denmark", "jaxmort zenith denmark --years 2012 --curve graduated")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    options.add_curve(parser)
    options.add_period(parser)
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    data = options.load(args)
    tables.show(
        jm.zeniths(data, args.curve, age=args.age, omega=args.omega, **options.curve_fitting(args)), args.out
    )
