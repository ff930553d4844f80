"""A surface through tables of death rates, one for each period."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmort.gap.surfaces import AnySurface, Rates, Scalar
from jaxmort.laws.schedule import Tabulated
from jaxmort.lifetable.continuous import Texture
from jaxmort.numerics.arrays import floats, refuse
from jaxmort.numerics.batching import own_axes


class TabulatedSurface(AnySurface):
    """Rates that are constant within age groups, and smooth in time. Get one from `Fit.surface`.

    Between two periods a log rate follows the cubic through their values and slopes. The slope at a period
    is that of the parabola through it and its neighbours, so the surface has a continuous derivative. At
    t = 0 the parabola is that through the next two periods: nothing before 0 bears on anything from 0 on.
    Outside `window` the rates are NaN.

    Attributes:
        log_rates: the females', then the males', at even steps over `window`, of which t = 0 is one.
        edges: the ages at which the groups begin, and the end of the last, which may be infinite.
    """

    log_rates: Float[Array, "*batch 2 time age"] = eqx.field(metadata=own_axes(3))
    omega: Float[Array, "*batch"]
    edges: tuple[float, ...] = eqx.field(static=True)
    window: tuple[float, float] = eqx.field(static=True)

    def rates(self, x: Rates, t: Scalar) -> tuple[Rates, Rates]:
        t, (first, last) = floats(t), self.window
        by_sex = jnp.exp(self._log_rates_at(t)) * jnp.where((t >= first) & (t <= last), 1, jnp.nan)
        female, male = (Tabulated(rates, self.edges).hazard(floats(x)) for rates in by_sex)
        return female, male

    def texture(self) -> Texture:
        return Texture((jnp.asarray(self.edges, self.log_rates.dtype),), None)

    def start(self) -> float:
        return self.edges[0]

    def periods(self) -> int:
        return self.log_rates.shape[-2] - 1

    def checked_time(self, t: ArrayLike) -> Float[Array, "*batch"]:
        first, last = self.window
        rule = (
            "t counts years from the jump-off. To reach further, raise horizon or backcast: "
            f"this surface runs from {first:g} to {last:g}"
        )
        refuse(t, lambda t: ~((t >= first) & (t <= last)), rule)
        return floats(t)

    def _log_rates_at(self, t: Scalar) -> Float[Array, "2 age"]:
        table, count = jnp.asarray(self.log_rates), self.periods()
        period = (self.window[1] - self.window[0]) / count
        origin = int(np.rint(-self.window[0] / period))
        place = jnp.clip(jnp.floor(t / period).astype(jnp.int32) + origin, 0, count - 1)
        u = t / period - (place - origin).astype(t.dtype)

        def slope(k: Array) -> Float[Array, "2 age"]:
            centre = jnp.clip(jnp.where(k == origin, k + 1, k), 1, count - 1)
            before, after = table[:, centre] - table[:, centre - 1], table[:, centre + 1] - table[:, centre]
            return (before + after) / 2 + (k - centre).astype(table.dtype) * (after - before)

        change, left, right = table[:, place + 1] - table[:, place], slope(place), slope(place + 1)
        cubic = left + right - 2 * change
        return table[:, place] + u * (left + u * (change - left - cubic + u * cubic))
