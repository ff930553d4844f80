"""Why the sex gap changed: its ratio effect and its level effect, by age.

The ratio effect comes from changes in male over female death rates, and the level effect from changes that
both sexes share. With --period, the decompositions between successive periods are added up; without it, two
single years are compared directly. --at splits the gap itself.
"""

import argparse

import jaxmort as jm
from jaxmort.cli import options, tables, values
from jaxmort.messages import InputError

EXAMPLES = (
    "jaxmort decompose denmark --from 1974 --to 1990",
    "jaxmort decompose denmark --period 5 --groups 20 --figure denmark.png",
    "jaxmort decompose denmark --from 1980 --to 2005 --period 5 --groups 0 --draws 500",
    "jaxmort decompose denmark --at 2012 --groups 0,1,15,40,65",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    add = parser.add_argument
    add("--from", dest="start", type=int, metavar="YEAR", help="the first date (default: the data's first)")
    add("--to", dest="end", type=int, metavar="YEAR", help="the second date (default: the data's last)")
    add("--at", type=values.whole_numbers, metavar="Y,Y", help="split the gap at these dates, not its change")
    options.add_period(parser)
    add("--chain", action=argparse.BooleanOptionalAction, help="whether to go through the dates in between")
    add("--steps", action="store_true", help="give each pair of successive periods its own rows")
    add("--abridged", action="store_true", help="first pool the ages into 0, 1-4, 5-9 and so on")
    options.add_age(parser)
    add(
        "--groups",
        type=values.whole_numbers,
        metavar="N|A,A",
        help="add up the effects in groups of N years, or in those that start at these ages; 0 for one sum",
    )
    add("--versus", metavar="NAME", help="compare the other populations with this one, not the two sexes")
    add("--compare", action="store_true", help="add Arriaga's, Pollard's and the stepwise decomposition")
    add("--draws", type=values.positive_integer, default=0, metavar="N", help="intervals from N resamples")
    add("--level", type=values.number, default=95, help="of the intervals, in per cent (default: 95)")
    add("--seed", type=int, default=0, help="of the resampling (default: 0)")
    add(
        "--figure",
        type=values.figure_file,
        metavar="FILE",
        help="also draw stacked bars in a .png, .svg or .pdf file",
    )
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    from jaxmort.output import atomically

    if args.at and (args.start is not None or args.end is not None or args.steps or args.chain is not None):
        raise InputError("--at splits the gap at one date, so it takes no --from, --to, --chain or --steps.")
    if args.versus and args.populations and args.versus not in args.populations:
        args.populations.append(args.versus)
    data = options.read(args).select(years=args.years)
    names = ("abridged", "age", "versus", "compare", "draws", "level", "seed")
    shared = {name: getattr(args, name) for name in names}
    is_width = args.groups is not None and len(args.groups) == 1 and args.groups[0] != 0
    shared["groups"] = args.groups[0] if is_width else args.groups
    if args.at:
        table = jm.gap_by_age(data.regroup(period=args.period, origin=args.at[0]), args.at, **shared)
    else:
        way = {"period": args.period, "chain": args.chain, "steps": args.steps}
        table = jm.decompose(data, args.start, args.end, **way, **shared)
    if args.figure:
        figure = jm.plot_decomposition(table)
        with atomically(args.figure) as file:
            figure.savefig(file, format=args.figure.suffix.lower()[1:], dpi=150)
    tables.show(table, args.out)
