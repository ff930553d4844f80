"""The container without its checks, for cells that may be traced."""

from typing import Any

import numpy as np

from jaxmort.data.mortality import Mortality
from jaxmort.numerics.arrays import namespace


class Unchecked(Mortality):
    """Cells that may be JAX's arrays, under known labels. Only the preparation of rates can take them."""

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "spans", ~namespace(self.rates).isnan(self.rates).all(axis=(1, 3)) * self.period
        )

    @classmethod
    def of(cls, deaths: Any, exposures: Any, period: int = 1, **labels: Any) -> "Unchecked":
        """From counts by (population, sex, year, age), in consecutive periods."""
        xp = namespace(deaths, exposures)
        known = (exposures > 0) & ~xp.isnan(deaths)
        rates = xp.where(known, xp.where(known, deaths, 0) / xp.where(known, exposures, 1), np.nan)
        names, years = tuple(map(str, range(len(rates)))), period * np.arange(rates.shape[2])
        cells = {"rates": rates, "deaths": deaths, "exposures": exposures}
        return cls(populations=names, years=years, period=period, **cells, **labels)
