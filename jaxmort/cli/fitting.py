"""The options that say how curves are fitted."""

import argparse
from typing import Any

DEFAULTS = {"fit_ages": None, "graduation": "auto", "mid_ages": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Those beside `options.add_curve`."""
    parser.add_argument(
        "--graduation",
        choices=["auto", "paper", "p-spline", "topals"],
        default="auto",
        help="of --curve graduated (default: the paper's, or by Poisson likelihood where deaths are few)",
    )
    parser.add_argument(
        "--mid-ages",
        action="store_true",
        help="fit each rate at the middle of its age interval, not at the whole age as the paper does",
    )


def chosen(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `curves`."""
    return {name: getattr(args, name) for name in DEFAULTS}
