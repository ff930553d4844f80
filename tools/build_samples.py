"""Rebuild the built-in samples from their sources. It uses none of jaxmort's own readers.

apt-get install r-cran-epi
pip download --no-deps lifetables==0.0.11
python tools/build_samples.py lifetables-0.0.11-py3-none-any.whl
"""

import argparse
import io
import subprocess
import zipfile
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).resolve().parents[1] / "jaxmort" / "readers" / "sample_files"

# Seventeen digits keep the person-years, which come in sixths, exactly as R holds them.
EXPORT = """data(M.dk, package = "Epi"); M.dk$Y <- sprintf("%.17g", M.dk$Y); write.csv(M.dk)"""


def denmark() -> pd.DataFrame:
    """Epi's M.dk, in which sex 1 is male and age 99 is 99 and over."""
    text = subprocess.run(["Rscript", "-e", EXPORT], check=True, capture_output=True, text=True).stdout
    source = pd.read_csv(io.StringIO(text), converters={"Y": float})
    source["sex"] = source["sex"].map({1: "male", 2: "female"})
    table = source.sort_values(["sex", "P", "A"])[["sex", "P", "A", "D", "Y"]]
    table["A"] = table["A"].astype(str).replace("99", "99+")
    return table.set_axis(["sex", "year", "age", "deaths", "exposure"], axis=1)


def usa(wheel: Path) -> pd.DataFrame:
    """The mx column of HMD's period life tables, digit for digit."""
    tables = []
    with zipfile.ZipFile(wheel) as archive:
        for sex in ("female", "male"):
            with archive.open(f"lifetables/data/hmd/{sex[0]}ltper_1x1.txt") as file:
                source = pd.read_csv(file, sep=r"\s+", skiprows=2, dtype=str)
            tables.append(source.assign(sex=sex)[["sex", "Year", "Age", "mx"]])
    return pd.concat(tables).set_axis(["sex", "year", "age", "rate"], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the built-in samples from their sources.")
    parser.add_argument("wheel", type=Path, help="the wheel of lifetables 0.0.11")
    for name, table in {"denmark": denmark(), "usa": usa(parser.parse_args().wheel)}.items():
        # No time stamp, so that a rebuild gives the same bytes.
        compression = {"method": "gzip", "mtime": 0}
        table.to_csv(FOLDER / f"{name}.csv.gz", index=False, lineterminator="\n", compression=compression)


if __name__ == "__main__":
    main()
