"""Project death rates by age that meet given life expectancies, as the UN does.

The targets come from --targets, from --gain, or from DATA itself if it is a WPP folder.
They are met under the UN's life-table rules, those of `jaxmort gap --method un`.
"""

import argparse
from typing import TYPE_CHECKING

import jaxmort as jm
from jaxmort.cli import options, tables, values
from jaxmort.messages import InputError

if TYPE_CHECKING:
    import pandas as pd

EXAMPLES = (
    "jaxmort project usa --years 1970:2019 --gain 0.12,0.15 --horizon 30",
    "jaxmort project denmark --years 1975:2009 --period 5 --abridged --method pmd --gain 0.15",
    "jaxmort project usa --years 1950:2019 --period 5 --abridged --gain 0.1 --method mlc1,mlc3 --diagnostics",
)
_PASSED_ON = ("baseline", "smooth", "patterns", "interpolate", "sex_ratio", "blend", "family", "extend")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser, years="start from these years", groups=False)
    options.add_period(parser)
    parser.add_argument("--abridged", action="store_true", help="pool the ages into 0, 1-4, 5-9, ...")
    group = parser.add_argument_group("targets")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--targets",
        metavar="PATH",
        help="a WPP folder, or a table: population, year, e_female, e_male, [path]",
    )
    source.add_argument("--gain", type=_gains, metavar="F[,M]", help="e0 rises by this much a year")
    group.add_argument("--horizon", type=values.positive_integer, help="years of --gain (default: 50)")
    group.add_argument(
        "--level", type=values.number, default=80.0, help="of the bounds over paths (default: 80)"
    )
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        type=values.names,
        default=["mlc1"],
        metavar="M",
        help="mlc1 (default), mlc2, mlc3, pmd or pmd-coherent; several as A,B",
    )
    group.add_argument(
        "--baseline", type=_baseline, metavar="N|all", help="average this many of the last periods"
    )
    group.add_argument("--smooth", action=argparse.BooleanOptionalAction, help="smooth the baseline over age")
    group.add_argument("--patterns", metavar="DIR", help="the UN's patterns of decline (default: built-in)")
    group.add_argument("--interpolate", action="store_true", help="between the patterns' levels of e0")
    group.add_argument("--sex-ratio", choices=["regression", "female"], help="a floor under male rates")
    group.add_argument("--blend", metavar="PATH", help="model life tables to blend towards")
    group.add_argument("--family", metavar="NAME", help="which of those tables, such as CD_West")
    group.add_argument("--extend", action="store_true", help="give Lee-Carter's rates up to 130+")
    group = parser.add_argument_group("in place of the rates")
    shown = group.add_mutually_exclusive_group()
    shown.add_argument(
        "--diagnostics", action="store_true", help="per cent of cells with crossovers and jumps"
    )
    shown.add_argument("--best", action="store_true", help="each population's best method on both counts")
    group.add_argument(
        "--by",
        type=values.names,
        metavar="A,B",
        help="diagnostics by population (default), year, age, e_female, e_male or gap",
    )
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    if args.by and not args.diagnostics:
        raise InputError("--by is for --diagnostics. Add that, or leave it out.")
    if args.horizon and not args.gain:
        raise InputError("--horizon is for --gain. Other targets set their own years.")
    if args.best and len(args.method) < 2:
        raise InputError("--best chooses among methods. Name several, as in --method mlc1,mlc2,mlc3,pmd.")
    data = options.load(args).regroup(ages="abridged" if args.abridged else None)
    targets, chosen = _targets(args, data), {name: getattr(args, name) for name in _PASSED_ON}
    projections = {name: jm.project(data, targets, name, **chosen) for name in args.method}
    one = projections[args.method[0]] if len(projections) == 1 else None
    if args.best:
        table = jm.best_methods(projections)
    elif args.diagnostics:
        table = jm.crossovers_and_jumps(one or projections, args.by or "population")
    elif one:
        table = one.rates(level=args.level)
    else:
        table = pd.concat(
            [each.rates(level=args.level).assign(method=name) for name, each in projections.items()]
        )
    tables.show(table, args.out)


def _targets(args: argparse.Namespace, data: "jm.Mortality") -> "str | pd.DataFrame":
    from jaxmort.analysis.un.project import steady_gain
    from jaxmort.readers.publishers.wpp import has_projections
    from jaxmort.readers.samples import SAMPLES

    if args.gain:
        return steady_gain(data, args.gain[0], args.gain[-1], horizon=args.horizon or 50)
    if args.targets is None and (
        isinstance(args.data, list) or args.data in SAMPLES or not has_projections(args.data)
    ):
        raise InputError(
            f"{args.data} has no projections of life expectancy. Give --targets, a table of population, "
            "year, e_female and e_male, or a steady rise such as --gain 0.15."
        )
    return args.data if args.targets is None else args.targets


def _gains(text: str) -> list[float]:
    if text.count(",") > 1:
        raise argparse.ArgumentTypeError("give one gain, or the female and the male one")
    return [values.number(part) for part in text.split(",")]


def _baseline(text: str) -> int | str:
    return text if text == "all" else values.positive_integer(text)
