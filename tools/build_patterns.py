"""Rebuild the built-in patterns of mortality decline from the Human Mortality Database.

python tools/build_patterns.py FOLDER, where FOLDER has each population's Deaths_1x1 and Exposures_1x1.
"""

import argparse
from pathlib import Path

import jaxmort as jm
from jaxmort.readers.publishers.un_tables import Patterns

FOLDER = Path(__file__).resolve().parents[1] / "jaxmort" / "readers" / "publishers" / "pattern_files"
# These overlap with others, and would count some people twice.
REPEATED = ("DEUTNP", "FRACNP", "GBRCENW", "GBR_NP", "NZL_NP")


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the built-in patterns of mortality decline.")
    parser.add_argument("hmd", type=Path, help="a folder of HMD's deaths and exposures")
    data = jm.read(parser.parse_args().hmd)
    data = data.select(populations=[name for name in data.populations if name not in REPEATED])
    found = jm.estimate_patterns(data)
    Patterns(found.female.round(6), found.male.round(6), found.sex_ratio.round(8)).save(FOLDER)
    print(f"Wrote {FOLDER} from {len(data.populations)} populations, {data.years[0]}-{data.years[-1]}.")


if __name__ == "__main__":
    main()
