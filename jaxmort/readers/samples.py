"""The real data that comes with jaxmort. NOTICE.md gives each sample's origin and terms."""

from functools import cache
from importlib import resources
from typing import TYPE_CHECKING

from jaxmort.messages import unknown

if TYPE_CHECKING:
    from jaxmort.data.mortality import Mortality

SAMPLES = {
    "denmark": "Denmark 1974-2012, deaths and person-years at ages 0-99+ (Statistics Denmark)",
    "usa": "United States 1933-2022, death rates at ages 0-110+ (Human Mortality Database)",
}
"""Each sample's name, which is also its population's, and what it holds."""


@cache
def load_sample(name: str) -> "Mortality":
    """A built-in sample, for females and males: `denmark` with counts, or `usa` with rates only."""
    from jaxmort.readers.read import read  # Late, so that listing the samples needs no pandas.

    if name not in SAMPLES:
        raise unknown("sample", name, SAMPLES)
    with resources.as_file(resources.files(__package__) / "sample_files" / f"{name}.csv.gz") as path:
        return read(path)
