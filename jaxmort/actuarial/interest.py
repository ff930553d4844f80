"""Discounting, at a flat rate or along a curve."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmort.messages import InputError
from jaxmort.numerics.arrays import floats, refuse
from jaxmort.numerics.batching import own_axes, rows
from jaxmort.numerics.display import shows_values


def is_rate(value: Any) -> Any:
    """Whether a yearly rate is a fraction. 1 or more is taken for a percentage given by mistake."""
    return (value > -1) & (value < 1)


def checked_rate(what: str, value: Any) -> Float[Array, "..."]:
    """A yearly rate as an array."""
    refuse(value, lambda i: ~is_rate(i), f"{what} is a fraction between -1 and 1, such as 0.03 for 3%")
    return floats(value)


@shows_values
class YieldCurve(eqx.Module):
    """Yearly effective spot rates: 1 due in t years is worth (1 + rate)^-t. Leading axes are batch.

    The forward rate is constant between two maturities.

    Args:
        maturities: in years; by default 1, 2, 3, ...
        extend: keep the last forward rate for ever. Otherwise payments after the last maturity are an error.
    """

    rates: Float[Array, "*batch maturity"] = eqx.field(metadata=own_axes(1))
    maturities: tuple[float, ...] = eqx.field(static=True)
    extend: bool = eqx.field(static=True)

    def __init__(
        self, rates: Float[ArrayLike, "*batch maturity"], maturities: Any = None, *, extend: bool = False
    ) -> None:
        self.rates, self.extend = rows(rates).values, bool(extend)
        checked_rate("A spot rate", rates)
        count = self.rates.shape[-1]
        years = np.arange(1.0, count + 1) if maturities is None else np.asarray(maturities, float)
        if years.shape != (count,) or not (np.diff(years, prepend=0) > 0).all() or years[-1] > 150:
            raise InputError(f"{count} spot rates need {count} rising maturities, above 0 and to 150 years.")
        self.maturities = tuple(years.tolist())

    def end(self) -> float:
        """The time beyond which the curve is not defined."""
        return np.inf if self.extend else self.maturities[-1]

    def is_valid(self) -> Bool[Array, ""]:
        """For one item, whether its rates are fractions."""
        return is_rate(self.rates).all()

    def force_until(self, t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """For one item, minus the logarithm of the discount factor."""
        knots = jnp.asarray((0, *self.maturities), t.dtype)
        total = knots * jnp.pad(jnp.log1p(self.rates), (1, 0))
        piece = jnp.searchsorted(knots[1:-1], t, side="right", method="compare_all")
        return total[piece] + (jnp.diff(total) / jnp.diff(knots))[piece] * (t - knots[piece])

    def shifted(self, change: Float[Array, ""]) -> "YieldCurve":
        """The curve with `change` added to every spot rate."""
        return eqx.tree_at(lambda curve: curve.rates, self, self.rates + change)


def as_curve(interest: Any) -> YieldCurve:
    """A curve, from itself or from a flat rate or a batch of them."""
    if isinstance(interest, YieldCurve):
        return interest
    return YieldCurve(checked_rate("Interest", interest)[..., None], extend=True)
