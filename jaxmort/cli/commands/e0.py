"""Project life expectancy at birth with the UN's Bayesian model.

All the selected populations are fitted together. DATA may also be HMD's E0per.txt, or a
table with the columns population, year, e_female and e_male. Of a WPP folder, the UN's own
life expectancies are used. `jaxmort project --targets` takes the medians or the paths.
DATA may also be a fit that --save wrote.
"""

import argparse
from typing import Any

import jaxmort as jm
from jaxmort.checks import whole_number
from jaxmort.cli import options, tables, values
from jaxmort.messages import InputError

EXAMPLES = (
    "jaxmort e0 denmark --horizon 20 --save e0.fit",
    "jaxmort e0 e0.fit --horizon 20 --paths 200 --by-path --out e0.csv",
)
_SAMPLING = {
    "chains": "of NUTS (default: 4)",
    "warmup": "each chain's iterations of tuning (default: 300)",
    "draws": "that each chain keeps (default: 1000)",
}
_FITTING = (*_SAMPLING, "since", "gain_cap")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser, years="fit to these years", groups=False)
    add = parser.add_argument_group("sampling").add_argument
    for name, text in _SAMPLING.items():
        add(f"--{name}", type=values.positive_integer, metavar="N", help=text)
    add("--since", type=int, metavar="YEAR", help="fit no period that starts earlier (default: 1870)")
    add(
        "--gain-cap",
        type=values.number,
        metavar="YEARS",
        help="the highest long-run gain of female e0 in five years (default: the UN's 0.653; or try 1.15)",
    )
    add("--seed", type=int, default=0, help="of the draws and the paths (default: 0)")
    add = parser.add_argument_group("projecting").add_argument
    add("--horizon", type=int, default=30, metavar="YEARS", help="years ahead (default: 30)")
    add("--paths", type=values.number, default=1000, metavar="N", help="how many to simulate (default: 1000)")
    add("--level", type=values.number, metavar="PERCENT", help="of the intervals (default: 80; of terms: 95)")
    add(
        "--jump-off",
        choices=["fitted", "observed"],
        default="fitted",
        help="start single years from the mean of the last five (default), or from the last",
    )
    shown = parser.add_mutually_exclusive_group().add_argument
    shown("--by-path", action="store_true", help="show every path, in place of medians and bounds")
    shown("--terms", action="store_true", help="show the parameters, with R-hat and effective sample size")
    options.add_method(parser)
    options.add_period(parser)
    options.add_save(parser, "e0")
    options.add_out(parser)


def run(args: argparse.Namespace) -> None:
    level = (95 if args.terms else 80) if args.level is None else args.level
    if options.is_saved_fit(args, "E0Fit"):
        fit = options.saved_fit(args, dict.fromkeys(_FITTING) | {"method": "constant"})
    else:
        fit = _fit(args, level)
    if args.save is not None:
        fit.save(args.save)
    ahead = {name: getattr(args, name) for name in ("horizon", "paths", "seed", "jump_off")}
    if args.terms:
        tables.show(fit.terms(level=level), args.out)
    elif args.by_path:
        tables.show(fit.life_expectancy_paths(**ahead), args.out)
    else:
        tables.show(fit.life_expectancy(level=level, **ahead), args.out)


def _fit(args: argparse.Namespace, level: float) -> Any:
    from jaxmort.analysis.forecasting.settings import MOST_PATHS, checked_settings
    from jaxmort.readers.e0_history import on_grid, stored_history

    given = {name: value for name in _FITTING if (value := getattr(args, name)) is not None}
    if (history := stored_history(args.data, args.populations)) is None:
        history = options.load(args)
        period = history.period
    elif used := [
        name for name in ("sexes", "ages", "open_age", "period") if getattr(args, name) is not None
    ]:
        raise InputError(f"{args.data} holds life expectancies, so leave out --{used[0].replace('_', '-')}.")
    else:
        period, given["years"] = on_grid(history).period, args.years
    # Before the sampling, not after it.
    checked_settings(args.horizon, period, args.jump_off, 0, level, args.seed, "normal", True)
    whole_number("The number of paths", args.paths, int(args.by_path), MOST_PATHS)
    return jm.fit_e0(history, method=args.method, seed=args.seed, **given)
