"""The options that fold a sweep into one small table."""

import argparse
from typing import TYPE_CHECKING, Any

import jaxmort as jm
from jaxmort.cli import values
from jaxmort.messages import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxmort.sweeps.reductions import Reduction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """One reduction, and what qualifies it."""
    group = parser.add_argument_group("reductions, which keep no rows")
    one = group.add_mutually_exclusive_group()
    one.add_argument("--max", metavar="COLUMN", help="the scenario with the highest value")
    one.add_argument("--min", metavar="COLUMN", help="the scenario with the lowest value")
    one.add_argument("--mean", metavar="COLUMN")
    one.add_argument("--count", action="store_true", help="the number of scenarios")
    one.add_argument("--histogram", type=_bins, metavar="COLUMN=EDGES", help="as in a_max=0:110:23")
    group.add_argument("--top", type=values.positive_integer, metavar="N", help="N rows for --max or --min")
    group.add_argument("--by", type=values.names, metavar="A,B", help="groups for --mean or --count")
    group.add_argument("--where", metavar="TEST", help="only these scenarios, as in 'modes > 1'")


def chosen(args: argparse.Namespace) -> "Reduction | None":
    """The reduction that the options ask for, if any."""
    if args.top and not (args.max or args.min):
        raise InputError("--top goes with --max or --min.")
    if args.by and not (args.mean or args.count):
        raise InputError("--by goes with --mean or --count.")
    if args.max or args.min:
        return (jm.Maximum if args.max else jm.Minimum)(args.max or args.min, args.top or 1, where=args.where)
    if args.mean:
        return jm.Mean(args.mean, by=args.by or (), where=args.where)
    if args.count:
        return jm.Count(args.by or (), where=args.where)
    if args.histogram:
        import numpy as np

        name, edges = args.histogram
        return jm.Histogram(
            where=args.where, **{name: edges if isinstance(edges, list) else np.linspace(*edges)}
        )
    if args.where:
        raise InputError("--where goes with a reduction, such as --count or --max COLUMN.")
    return None


def as_table(result: Any, args: argparse.Namespace) -> "pd.DataFrame":
    """The reduction's result with its index as columns."""
    import pandas as pd

    if args.max or args.min:
        return result.assign(scenario=result.index)
    if args.histogram:
        return pd.DataFrame(
            {"from": result.index.left, "below": result.index.right, "count": result.to_numpy()}
        )
    name = f"mean_{args.mean}" if args.mean else "count"
    return result.rename(name).reset_index() if args.by else pd.DataFrame({name: [result]})


def _bins(text: str) -> tuple[str, list[float] | values.Evenly]:
    name, equals, edges = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=FROM:TO:COUNT or COLUMN=V,V")
    axis = values.axis(edges)
    if isinstance(axis, values.Evenly) and not 0 < axis.size <= 10**6:
        raise argparse.ArgumentTypeError(f"{text!r} needs a COUNT of edges from 1 to a million")
    return name, axis
