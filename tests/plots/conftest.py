import numpy as np
import pytest

import jaxmort as jm
from jaxmort.plots.report import report

AWKWARD = '_<script>alert("x")</script> $\\frac{a$ 東京'


@pytest.fixture(scope="session")
def several(denmark):
    """Synthetic: Denmark's last four years, under awkward names and damaged in different ways."""
    base = denmark.select(years=range(2009, 2013))
    names = (AWKWARD, "=swapped", "../late", "hopeless")
    deaths, exposures = (np.repeat(cells, len(names), axis=0) for cells in (base.deaths, base.exposures))
    deaths[1, 0], exposures[1, 0] = 2 * deaths[1, 1], exposures[1, 1]
    deaths[2, :, -1, 20:] = deaths[3, :, :, 20:] = np.nan
    labels = {name: getattr(base, name) for name in ("sexes", "years", "ages", "widths")}
    return jm.Mortality.from_counts(deaths=deaths, exposures=exposures, populations=names, **labels)


@pytest.fixture(scope="session")
def several_page(several, tmp_path_factory):
    return report(several, tmp_path_factory.mktemp("several"))
