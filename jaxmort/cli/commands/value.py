"""Value a table of pensions over simulated paths of mortality, with the mean and quantiles.

The lives have the columns sex, age and amount (a year), and for a spouse's pension spouse_age,
spouse_sex and share. DATA may also be a fit that `jaxmort fit --save` wrote.
"""

import argparse

import jaxmort as jm
from jaxmort.cli import modelling, options, tables, values
from jaxmort.messages import InputError

EXAMPLES = (
    "jaxmort value denmark --lives synthetic --interest 3% --paths 1000",
    "jaxmort value denmark --lives synthetic --paths 1000 --quantiles 75%,99.5% --growth 2%",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser, years="fit to these years")
    modelling.add_models(parser)
    add = parser.add_argument_group("the pensions", "Write a rate or a share as 0.03 or as 3%.").add_argument
    add("--lives", required=True, metavar="FILE", help="their table, or synthetic for 1,000 invented lives")
    add("--year", type=int, help="at whose start they have their ages (default: the first after the data)")
    add(
        "--interest",
        type=_fractions,
        default=[0.03],
        metavar="RATE",
        help="a year (default: 3%%); or R,R,... for the spot rates of 1, 2, ... years",
    )
    add("--extend", action="store_true", help="keep the last forward rate of those for ever")
    add("--growth", type=_fraction, default=0, metavar="RATE", help="of the amounts, each year (default: 0)")
    add("--share", type=_fraction, help="that a spouse gets, where the table gives none")
    add("--per-year", type=values.positive_integer, default=1, metavar="N", help="instalments (default: 1)")
    add("--arrears", action="store_true", help="pay at the end of each period, not at its start")
    add = modelling.add_paths(parser.add_argument_group("forecasting"), 10_000).add_argument
    add(
        "--quantiles",
        type=_fractions,
        default=[0.005, 0.5, 0.995],
        metavar="Q,Q",
        help="of the value (default: 0.5%%,50%%,99.5%%)",
    )
    add("--by-path", action="store_true", help="show each path's value")
    options.add_period(parser)
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    first, *later = args.interest
    interest = jm.YieldCurve(args.interest, extend=args.extend) if later else first
    fit = modelling.fit_or_saved(args)
    period = fit.data.period
    ahead = 1 if args.year is None else -((int(fit.data.years[0]) - args.year) // period)
    if ahead * period > 1000:
        raise InputError(f"The year {args.year} is too far beyond the data.")
    shaping = ("jump_off", "paths", "seed", "errors", "drift_uncertainty")
    forecast = fit.forecast(period * max(ahead, 1), **{name: getattr(args, name) for name in shaping})
    names = ("quantiles", "year", "share", "per_year", "arrears", "growth", "by_path", "decimal")
    table = jm.value_lives(forecast, args.lives, interest, **{name: getattr(args, name) for name in names})
    tables.show(table, args.out)


def _fraction(text: str) -> float:
    return values.number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _fractions(text: str) -> list[float]:
    parts = [part.strip() for part in text.split(",")]
    # 2,5% and 0,03 are one number with a decimal comma, and not two.
    if len({part.endswith("%") for part in parts}) > 1 or (len(parts) == 2 and "".join(parts).isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is in doubt; write 0.025 or 2.5%, or a list as 2%,2.5%")
    return [_fraction(part) for part in parts]
