"""Where compiled programs are kept between runs, and how much room they take.

JAXMORT_CACHE names another folder, or is `off`. JAXMORT_CACHE_MB limits its size (default: 500).
"""

import argparse
import sys

from jaxmort.cli import tables
from jaxmort.messages import note

EXAMPLES = ("jaxmort cache",)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="delete them; they are compiled again as needed")


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from jaxmort.runtime import cache

    if args.clear:
        print(f"Deleted {cache.clear_cache():,} files.", file=sys.stderr)
    if (folder := cache.cache_folder()) is None:
        return note("The cache is turned off, by JAXMORT_CACHE or JAX_ENABLE_COMPILATION_CACHE.")
    sizes = [stat.st_size for stat in cache.entries(folder).values()]
    row = {
        "folder": str(folder),
        "files": len(sizes),
        "mb": sum(sizes) / 1e6,
        "limit_mb": cache.size_limit() / 1e6,
    }
    tables.show(pd.DataFrame([row]))
