"""The countries and years of Bergeron-Boucher and others (2018), which their examples share."""

from pathlib import Path

import numpy as np

import jaxmort as jm

WHOLE = "AUS AUT BEL CHE DNK ESP FIN FRATNP GBR_NP IRL JPN NLD NOR NZL_NP PRT SWE USA"
GERMANIES = ("DEUTE", "DEUTW")
SHOWN = {"DEU": "Germany", "NLD": "The Netherlands", "PRT": "Portugal", "USA": "United States"}
"""The four countries of the paper's figures."""
FIRST_YEAR, LAST_YEAR, SMOOTH_FROM = 1960, 2013, 95


def countries(path: Path) -> jm.Mortality:
    """The 18 countries in 1960-2013. Germany, `DEU`, is the sum of East and West."""
    data = jm.read(path, populations=[*WHOLE.split(), *GERMANIES]).both_sexes()
    data = data.select(years=range(FIRST_YEAR, LAST_YEAR + 1))
    parts = data.select(populations=WHOLE.split()), data.select(populations=GERMANIES).pool("DEU")
    deaths, exposures = map(np.concatenate, zip(*(part.counts("The design") for part in parts), strict=True))
    labels = {name: getattr(data, name) for name in ("sexes", "years", "ages", "widths")}
    names = (*WHOLE.split(), "DEU")
    whole = jm.Mortality.from_counts(deaths=deaths, exposures=exposures, populations=names, **labels)
    return whole.select(populations=sorted(names))
