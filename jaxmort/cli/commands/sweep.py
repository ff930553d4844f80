"""The gap, its zenith or the theorem's verdict over what-if scenarios.

Female mortality is exp(alpha + beta x), male mortality is that times exp(delta_alpha + delta_beta x),
and both fall at the rate rho for t years. Each parameter is V, V,V or FROM:TO:COUNT, and all
combinations are computed. With DATA, the base is each population's last year, or those of --years.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxmort as jm
from jaxmort.analysis.observed.what_if_defaults import DEFAULTS
from jaxmort.cli import options, reducing, tables, values
from jaxmort.messages import InputError

if TYPE_CHECKING:
    from jaxmort.analysis.observed.what_if import Base
    from jaxmort.sweeps.scenarios import Scenarios

EXAMPLES = (
    "jaxmort sweep --beta 0.08:0.12:5 --t 0,50,100",
    "jaxmort sweep denmark --delta-alpha 0.2:1.2:6 --zenith",
    "jaxmort sweep --draws 100000 --seed 1 --beta 0.08:0.12 --delta-beta -0.02:0 --zenith --max a_max",
    "jaxmort sweep --beta 0.08:0.12:1000 --t 0:100:1000 --out my-sweep --resume",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("scenarios")
    for name, default in DEFAULTS.items():
        group.add_argument(_flag(name), type=values.axis, metavar="AXIS", help=f"default: {default:g}")
    group.add_argument("--scenarios", metavar="FILE", help="a table with a column for each parameter varied")
    group.add_argument(
        "--draws", type=values.positive_integer, metavar="N", help="draw N times from each FROM:TO range"
    )
    group.add_argument("--seed", type=int, help="of the draws")
    group.add_argument("--sobol", action="store_true", help="draw a Sobol sequence")
    group = parser.add_argument_group("results (default: the gap and its derivatives in time)")
    group.add_argument("--zenith", action="store_true", help="the widest gap; with --t, the gap too")
    group.add_argument("--theorem", action="store_true", help="Theorem 1, the modes, and turns_at_most")
    group.add_argument("--gradients", action="store_true", help="of theta or theta_max in each parameter")
    reducing.add_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="stream Parquet parts here; or one .csv or .parquet file")
    group.add_argument("--resume", action="store_true", help="compute only what --out lacks")
    group.add_argument("--overwrite", action="store_true", help="replace what --out holds")
    group = parser.add_argument_group("where and how to compute")
    options.add_device(group)
    group.add_argument("--chunk-size", type=values.positive_integer, metavar="N", help="rows in each part")
    group.add_argument("--distributed", action="store_true", help="join the other tasks of srun or mpirun")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="of process 0, without such a launcher")
    group.add_argument("--processes", type=values.positive_integer, metavar="N")
    group.add_argument("--process-id", type=int, metavar="I")
    options.add_data(parser, optional=True, years="the base years")
    options.add_curve(parser)


def run(args: argparse.Namespace) -> None:
    from jaxmort.analysis.observed.what_if import what_if

    file, varied, reduction = _file(args), _varied(args), reducing.chosen(args)
    joining = (args.coordinator, args.processes, args.process_id)
    leading = not (args.distributed or joining != (None, None, None)) or jm.connect(*joining) == 0
    base, first_age = _base(args, [name for scenarios in varied for name in scenarios.names])
    outputs = [name for name in ("zenith", "theorem", "gradients") if getattr(args, name)]
    if not args.zenith or any("t" in scenarios.names for scenarios in varied):
        outputs.append("gap")
    fn, scenarios = what_if(
        base, varied, outputs, age=first_age if args.age is None else args.age, omega=args.omega
    )
    names = ("device", "precision", "chunk_size", *(() if file else ("out", "resume", "overwrite")))
    result = jm.sweep(fn, scenarios, reduce=reduction, **{name: getattr(args, name) for name in names})
    if leading and isinstance(result, Path):
        print(
            f"{result} holds all {scenarios.size:,} rows. Open it with pandas.read_parquet.", file=sys.stderr
        )
    elif leading:
        tables.show(result if reduction is None else reducing.as_table(result, args), file)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _file(args: argparse.Namespace) -> Path | None:
    """`--out`, if it names one file and not a folder."""
    from jaxmort.output import TABLE_SUFFIXES, checked_file

    if args.out is None or (path := Path(args.out)).suffix.lower() not in TABLE_SUFFIXES or path.is_dir():
        return None
    if args.resume:
        raise InputError(f"Only a folder can be resumed. Give --out a name without {path.suffix}.")
    if (path := checked_file(path)).exists() and not args.overwrite:
        raise InputError(f"{path} exists. Give --overwrite to replace it, or another name.")
    return path


def _varied(args: argparse.Namespace) -> list["Scenarios"]:
    from jaxmort.sweeps.scenarios import Listed, Spaced, as_scenarios

    found: list[Scenarios] = [] if args.scenarios is None else [as_scenarios(args.scenarios)]
    ranges: dict[str, Any] = {}
    for name in DEFAULTS:
        if isinstance(axis := getattr(args, name), list):
            found.append(Listed({name: axis}))
        elif axis is not None and axis.size:
            found.append(Spaced(name, *axis))
        elif axis is not None:
            ranges[name] = axis[:2]
    if args.draws is None:
        if ranges:
            raise InputError(f"{_flag(next(iter(ranges)))} needs a count, as in FROM:TO:COUNT, or --draws N.")
        if args.sobol or args.seed is not None:
            raise InputError("--seed and --sobol go with --draws N.")
        return found
    if not ranges or args.seed is None:
        raise InputError("--draws needs --seed S and at least one range, such as --beta 0.08:0.12.")
    return [
        *found,
        jm.draws(args.draws, seed=args.seed, method="sobol" if args.sobol else "random", **ranges),
    ]


def _base(args: argparse.Namespace, varied: list[str]) -> tuple["Base", int]:
    """The base of the scenarios, and its first age."""
    from jaxmort.analysis.observed.what_if import fitted_base, gompertz_base

    if args.data is None:
        selecting = ("populations", "sexes", "years", "ages", "open_age", "between")
        fitted = args.curve != "gompertz" or options.curve_fitting(args) != options.CURVE_FITTING
        if fitted or any(getattr(args, name) is not None for name in selecting):
            raise InputError("Curves, populations, years and ages are chosen from DATA, but none is given.")
        return gompertz_base(), 0
    data = options.load(args)
    base = fitted_base(data, args.curve, varied, last_only=args.years is None, **options.curve_fitting(args))
    return base, int(data.ages[0])
